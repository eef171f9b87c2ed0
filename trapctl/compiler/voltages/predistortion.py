"""Pre-distortion: the samples that come out of the filters as the voltages that are wanted."""

from math import ceil, log, tau

import numpy as np
from scipy import fft

from trapctl.arrays import Complexes, Floats
from trapctl.model.electronics import Electronics, SignalPath
from trapctl.ramps.profiles import smooth_step

_WEAKEST_GAIN = 0.02
"""What a filter passes less of than this is given up, and not driven fifty times as hard."""
_ALIKE = 1.5
"""Filters whose settling times lie within this factor were meant to be the same."""
_NEGLIGIBLE = 1e-5
"""A change of this share of a ramp's swing is less than a code."""
_BATCH_VALUES = 2**18
"""Channels are transformed in batches of so many samples, which bounds the memory."""


def predistort(electronics: Electronics, volts: Floats) -> Floats:
    """The samples (T, C) that come out of the filters of `electronics` as `volts` (T, C).

    The voltages must be flat at both ends. Each is the value in the middle of its tick.
    """
    result, size = volts.copy(), max(1, _BATCH_VALUES // len(volts))
    for path, inverse in _inverses(electronics, _frequencies(electronics, len(volts))).items():
        channels = electronics.paths[path]
        for batch in np.split(channels, range(size, len(channels), size)):
            result[:, batch] = _inverted(inverse, electronics, volts[:, batch])
    return result


def passed(electronics: Electronics, omega: float) -> Floats:
    """The share (C,) of a tone at `omega` that reaches each electrode, in spite of `predistort`."""
    shares, frequency = np.ones(len(electronics.wiring.lines)), np.array([omega / tau])
    for path, inverse in _inverses(electronics, frequency).items():
        gain = _gain(path, frequency, electronics.wiring.tick)
        shares[electronics.paths[path]] = (gain * inverse).real
    return shares


def margins(electronics: Electronics, ramp: float) -> tuple[float, float]:
    """How long, in seconds, the pre-distortion of a `ramp` of this length leads and trails it."""
    tick, rest = electronics.wiring.tick, 2 * electronics.settling_ticks + 2
    times = np.arange(-rest, ceil(ramp / tick) + rest) * tick
    probe = smooth_step(times / ramp)[:, None]
    before = after = tick
    for path, inverse in _inverses(electronics, _frequencies(electronics, len(probe))).items():
        felt = times[np.abs(_inverted(inverse, electronics, probe) - probe)[:, 0] > _NEGLIGIBLE]
        before = max(before, path.delay + tick, tick - felt.min(initial=0))
        after = max(after, tick + felt.max(initial=ramp) - ramp)
    return before, after


def _gain(path: SignalPath, frequency: Floats, tick: float) -> Complexes:
    """The complex gain at each `frequency` of a `path`, and of holding each sample for a `tick`."""
    return np.asarray(path.transfer(frequency) * np.sinc(frequency * tick))


def _inverses(electronics: Electronics, frequency: Floats) -> dict[SignalPath, Complexes]:
    """1/gain of each path at each `frequency`, but fading to zero where the gain is too weak.

    Of a gain g, Tikhonov's way passes the share g²/(g² + `_WEAKEST_GAIN`²). Filters that are nearly
    alike all get the share of the weakest among them. With shares of their own, a few per cent
    between their cut-offs would keep the channels' fields from cancelling during a quick ramp.
    """
    paths = list(electronics.paths)
    gains = np.array([_gain(path, frequency, electronics.wiring.tick) for path in paths])
    powers = np.square(np.abs(gains))
    slowness = np.log([path.filter.lag().x[-1] for path in paths])
    inverses = {}
    for path, gain, power, own in zip(paths, gains, powers, slowness, strict=True):
        weakest = powers[np.abs(slowness - own) < log(_ALIKE)].min(axis=0)
        ratio = np.divide(weakest, power, out=np.ones_like(power), where=power > 0)
        inverses[path] = gain.conj() * ratio * (1 + _WEAKEST_GAIN**2) / (weakest + _WEAKEST_GAIN**2)
    return inverses


def _padded_size(electronics: Electronics, samples: int) -> int:
    """The length of the transform of so many `samples`, with room for the filters on both sides."""
    return fft.next_fast_len(samples + 4 * electronics.settling_ticks + 8, real=True)


def _frequencies(electronics: Electronics, samples: int) -> Floats:
    """The frequencies, in Hz, at which so many `samples` are pre-distorted."""
    return fft.rfftfreq(_padded_size(electronics, samples), electronics.wiring.tick)


def _inverted(inverse: Complexes, electronics: Electronics, volts: Floats) -> Floats:
    """Pre-distort `volts` (T, n) with the `inverse` gain of their path at its `_frequencies`.

    The increments are transformed rather than the voltages, since they vanish at both ends.
    """
    size = _padded_size(electronics, len(volts))
    lead = (size - len(volts)) // 2
    increments = np.zeros((volts.shape[1], size))
    increments[:, lead + 1 : lead + len(volts)] = np.diff(volts, axis=0).T
    spectrum = fft.rfft(increments)
    spectrum *= inverse
    sums = fft.irfft(spectrum, size)[:, : lead + len(volts)].cumsum(axis=1)
    return np.asarray(volts[0] + sums[:, lead:].T)
