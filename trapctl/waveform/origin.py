"""What a waveform was made for: the chip, drive, wiring, stray field, confinement and table.

A waveform records the keys of its setup that decide its voltages, so that a device can name each
one in which its own setup differs. Limits, noise, data sheets, addresses and the names of files are
left out, since the same codes stay right when those change.
"""

import hashlib
import json
import re
from collections.abc import Collection
from typing import Any

from pydantic import AwareDatetime, JsonValue

from trapctl.files.spec import Spec, Vector
from trapctl.files.text import read_bytes
from trapctl.hardware.converters import DataSheet
from trapctl.hardware.wiring import Channel, playing
from trapctl.model.assembly import reference_layout, rf_amplitude
from trapctl.program.program import Program
from trapctl.setup.chips import GdsTrap
from trapctl.setup.setup import Setup, Stray, by_content
from trapctl.setup.table import Table
from trapctl.setup.traps import ReferenceTrap
from trapctl.units import MHZ, UM

Keys = dict[str, JsonValue]

_LONGEST_VALUE = 63
"""The longest value, in characters of JSON, that is recorded as it is.

A longer one, such as a list of polygons or the hash of a file, is recorded as a digest.
"""
_DIGEST = "digest "
_LAYOUT_DECIMALS = 6
"""The reference trap's layout is recorded to a picometre, which hides the rounding of floats."""
_GDS_DATES = re.compile(rb"\x00\x1c[\x01\x05]\x02.{24}(?=..[\x02\x06]\x06)", re.DOTALL)
"""The records BGNLIB and BGNSTR, each before a name. They hold only the times of the last save."""
_INSTRUMENT_KEYS = ("model", "gain", "piece_ticks", "interpolation")


class TableUsed(Spec):
    """The calibration table that corrected the model."""

    file: str
    """The name that the table's file had, for people to read. It is never compared."""
    date: AwareDatetime
    digest: str
    simulated: bool
    """Whether it was measured on a practice lab."""

    def __str__(self) -> str:
        practice = ", practice" if self.simulated else ""
        return f"{self.file} ({self.date:%Y-%m-%d %H:%M %Z}, {self.digest[:8]}{practice})"


class Origin(Spec):
    """The lab that a waveform was made for."""

    keys: dict[str, Keys]
    """The setup's keys by table, as in `keys["[rf]"]["amplitude_v"]`, with defaults filled in."""
    table: TableUsed | None = None
    trial: str | None = None
    """If a calibration made the waveform in order to measure: the digest of the program that was
    being calibrated. A trial suits any table."""

    def differences(self, lab: "Origin") -> list[str]:
        """Name each way in which `lab` differs from what the waveform was made for.

        A key that only one of the two knows is passed over, so that a waveform stays playable when
        a later release adds a key to the setup.
        """
        found = []
        for heading in dict.fromkeys([*self.keys, *lab.keys]):
            ours, theirs = self._under(heading), lab._under(heading)
            found += [
                _difference(f"{heading} {key}".strip(), value, theirs[key])
                for key, value in ours.items()
                if theirs.get(key, value) != value
            ]
        our_table, their_table = (one and one.digest for one in (self.table, lab.table))
        if our_table != their_table and not self.trial:
            found.append(
                f"the calibration table is {self.table or 'none'} in the waveform, "
                f"and {lab.table or 'none'} in the setup"
            )
        return found

    def _under(self, heading: str) -> Keys:
        """The keys under `heading`. An electrode with no `[[channel]]` has the default ones."""
        if heading.startswith("channel ") and heading not in self.keys:
            return _channel_keys(Channel(electrodes=(heading.removeprefix("channel "),)))
        return self.keys.get(heading, {})


def origin_of(setup: Setup, program: Program, *, trial: bool = False) -> Origin:
    """Record the lab that `setup` describes for the ions of `program`.

    Args:
        setup: The lab. Its chip's files and its table are read as they are now.
        program: The ions, which decide the reference trap's layout and the default RF amplitude.
        trial: Make the record for a calibration's trial waveforms, which use no table.
    """
    rate = setup.dac.rate(playing(setup.instruments, setup.channels))
    keys = {
        "[trap]": chip_keys(setup, program),
        "[rf]": _keys(setup.rf) | {"amplitude_v": rf_amplitude(setup, program.isotope)},
        "[stray]": _keys(setup.stray) | {"shim_v_per_m": list(setup.stray.shim_v_per_m)},
        "[confinement]": _keys(setup.confinement),
        "[dac]": _keys(setup.dac, leave_out=DataSheet.model_fields) | {"rate_msps": rate / MHZ},
        "": {"grounded": _shortened(sorted(set(setup.grounded)))},
    }
    for instrument in setup.instruments:
        stated = {key: getattr(instrument, key) for key in _INSTRUMENT_KEYS}
        keys[f"instrument {instrument.name}"] = stated | {"span_v": instrument.span}
    for channel in setup.channels:
        keys[f"channel {channel.electrodes[0]}"] = _channel_keys(channel)
    if trial:
        return Origin(keys=keys, trial=program_digest(program))
    return Origin(keys=keys, table=_table_used(setup))


def program_digest(program: Program) -> str:
    """Eight hexadecimal digits that stand for all the keys of `program`."""
    return hashlib.sha256(program.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:8]


def chip_keys(setup: Setup, program: Program) -> Keys:
    """The keys of `[trap]`. Those of the reference trap give its layout under `program`."""
    if isinstance(setup.trap, GdsTrap):
        undated = _GDS_DATES.sub(b"", read_bytes(setup.trap.file))
        return _keys(setup.trap) | {"file": _shortened(hashlib.sha256(undated).hexdigest())}
    if not isinstance(setup.trap, ReferenceTrap):
        return _keys(setup.trap)
    sites, *lengths = reference_layout(setup.trap, program, setup.zones)
    pitch_um, first_um = (round(length / UM, _LAYOUT_DECIMALS) for length in lengths)
    return _keys(ReferenceTrap(sites=sites, pitch_um=pitch_um, first_um=first_um))


def with_layout_of(origin: Origin, setup: Setup) -> Setup:
    """Fill in what `setup` leaves open of the reference trap's layout, as `origin` records it.

    A calibration's trial waveforms hold the ions at places along their way. They are all for the
    chip that was laid out under the whole program, and not for one under those places.
    """
    recorded = origin.keys.get("[trap]", {})
    if not isinstance(setup.trap, ReferenceTrap) or recorded.get("kind") != "reference":
        return setup
    stated = setup.trap.model_dump(exclude_none=True)
    return setup.model_copy(update={"trap": ReferenceTrap.model_validate(recorded | stated)})


def compiled_shim(origin: Origin | None) -> Vector:
    """The shim in V/m that a waveform with this `origin` has in its codes."""
    recorded = origin.keys.get("[stray]", {}).get("shim_v_per_m") if origin else None
    return Stray.model_validate({"shim_v_per_m": recorded or (0, 0, 0)}).shim_v_per_m


def with_shim(setup: Setup, shim: Vector) -> Setup:
    """A copy of `setup` in which the voltages add the field `shim`, in V/m, at the ions."""
    return setup.model_copy(update={"stray": setup.stray.model_copy(update={"shim_v_per_m": shim})})


def _table_used(setup: Setup) -> TableUsed | None:
    if setup.calibration is None:
        return None
    table = Table.load(setup.calibration)
    return TableUsed(
        file=setup.calibration.name,
        date=table.date,
        digest=table.digest,
        simulated=table.simulated,
    )


def _channel_keys(channel: Channel) -> Keys:
    return _keys(channel, leave_out={*DataSheet.model_fields, "min_v", "max_v", "slew_v_per_us"})


def _keys(table: Spec, leave_out: Collection[str] = ()) -> Keys:
    """Every key of one `table` of a setup, with None for those that are not set."""
    names = table.model_dump(exclude=set(leave_out))
    values = by_content(table, exclude_none=True)
    return {name: _shortened(values.get(name)) for name in names}


def _shortened(value: Any) -> Any:
    text = json.dumps(value, sort_keys=True)
    if len(text) <= _LONGEST_VALUE:
        return value
    return _DIGEST + hashlib.sha256(text.encode()).hexdigest()[:16]


def _difference(key: str, ours: JsonValue, theirs: JsonValue) -> str:
    if any(str(value).startswith(_DIGEST) for value in (ours, theirs)):
        return f"{key} has another content in the waveform than in the setup"
    return f"{key} is {_shown(ours)} in the waveform, and {_shown(theirs)} in the setup"


def _shown(value: JsonValue) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
