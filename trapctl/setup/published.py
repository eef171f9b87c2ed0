"""Fill in the published noise of a rack's instruments wherever a setup states none itself."""

from collections.abc import Sequence
from typing import Any

from trapctl.hardware.instruments import Instrument
from trapctl.hardware.published import PUBLISHED, Published
from trapctl.hardware.wiring import Channel
from trapctl.setup.noise import ChannelNoise, Noise

_BROADBAND = {"white_nv_per_rthz", "spectrum"}
"""These keys describe the same noise, so a setup that states either replaces both published ones.
"""


def with_published(
    noise: Noise, channels: Sequence[Channel], instruments: Sequence[Instrument]
) -> Noise:
    """Add an entry to `noise` for each channel of an instrument with `published = true`.

    Args:
        noise: The `[noise]` table. Its keys replace the published ones.
        channels: The channels of the rack.
        instruments: Its instruments.
    """
    by_name = {one.name: one for one in instruments if one.published}
    entries = []
    for channel in channels:
        if instrument := by_name.get(channel.instrument or ""):
            keys = _amplified(PUBLISHED[instrument.model], abs(instrument.gain * channel.gain))
            if kept := {key: keys[key] for key in keys.keys() - _stated(noise, channel)}:
                entries.append(ChannelNoise(electrodes=channel.electrodes, **kept))
    return noise.model_copy(update={"channels": (*entries, *noise.channels)})


def _amplified(published: Published, gain: float) -> dict[str, Any]:
    """The keys of a channel whose instrument has the `published` noise, behind this `gain`."""
    keys: dict[str, Any] = {key: gain * level for key, level in published.noise.items()}
    if published.spectrum:
        densities = [gain * density for density in published.spectrum.values()]
        keys["spectrum"] = {"frequency_hz": list(published.spectrum), "density": densities}
    return keys


def _stated(noise: Noise, channel: Channel) -> set[str]:
    """The keys that `noise` states for `channel`. The zeros of a saved setup state nothing."""
    keys = {key for key, level in noise.voltage if level}
    for entry in noise.channels:
        if set(entry.electrodes) & set(channel.electrodes):
            keys |= {key for key, level in entry if level is not None}
    return keys | _BROADBAND if keys & _BROADBAND else keys
