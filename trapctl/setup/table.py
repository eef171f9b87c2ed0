"""The calibration table: a JSON file with its results, its readings, its date and its setup.

The file is a `Table`, key for key, and keys without a value are left out. In the shapes below, N
counts the wells, C the channels and P the operating points. A well is measured on its first ion.

Version 2 of the format adds `holds`, `journeys`, `points_z_m` and `reference_chip` to the model,
and `steps_lsb` and `along_axis` to its deviation. Version 3 adds `chip_reading` to the model.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from trapctl.display import Display, Displayed
from trapctl.errors import InputError, located
from trapctl.files.spec import Count, Document, NonNegative, Positive, Real, Spec, Vector
from trapctl.files.text import read_text
from trapctl.setup.history import HistoryEntry, Tracking
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl.setup.table_files import FORMAT, write_table
from trapctl.setup.table_summary import entry_rows, table_display
from trapctl.setup.trim import GateTrim, Route, TransportTrim
from trapctl.units import ANGULAR_HZ

VERSION = 3
Observable = Literal["frequency", "position", "micromotion_x", "micromotion_y"]
ChipReading = Literal[1, 2]
"""The defaults with which a chip's drawing became potentials: 1 grounds gaps, and 2 shares them."""
Matrix = tuple[tuple[Real, ...], ...]


class Reading(Spec):
    """One measured value: a frequency in Hz, or a position or micromotion amplitude in metres."""

    ion: Count
    observable: Observable = "frequency"
    point: Count = 0
    """The operating point from which the offsets count. Point 0 is where the ions idle."""
    offsets_v: dict[str, Real] = Field(default_factory=dict)
    """The voltage that was added to the operating point, by electrode."""
    value: Real
    sigma: Positive | None = None
    time_s: Real | None = None
    source: str = ""
    """The file and the line, or the number of the reading in a run."""
    residual: Real | None = None
    """The value minus the fit."""
    outlier: bool = False
    """Whether the fit has left the reading out."""


class Entry(Spec):
    """How an ion's frequency changes with one electrode, at the operating point."""

    ion: Count
    electrode: str
    hz_per_v: Real | None = None
    sigma_hz_per_v: NonNegative | None = None
    determined: bool
    """Whether the readings fix the value. If they do not, any value leans on the model."""
    model_hz_per_v: Real | None = None
    """What the setup alone predicts."""


class ModeFrequency(Spec):
    """An ion's frequency at the operating point, at the time of the last reading."""

    ion: Count
    frequency_hz: Real | None = None
    sigma_hz: NonNegative | None = None
    drift_hz_per_h: Real | None = None


class AlongAxis(Spec):
    """Errors that hold all along a chip. They take the place of the errors at each well."""

    shifts_m: tuple[Vector, ...]
    """(C, 3): how far each channel's electrodes lie from where the model has them."""
    charges_at_m: tuple[Vector, ...]
    """(K, 3): the positions of point charges that make the stray field near the ions' path."""
    charges_v_m: tuple[Real, ...]
    """(K,): the q/4πε₀ of each charge."""


class Deviation(Spec):
    """How a trap differs from its setup. Errors at a well are given along that well's own axes."""

    rf: Real
    """The relative error of the RF amplitude."""
    gain: tuple[Real, ...]
    """(C,): the relative error of each channel's gain."""
    offset_v: tuple[Real, ...]
    """(C,): the voltage that each channel adds."""
    field_v_per_m: Matrix
    """(N, 3): the stray field at each well."""
    curvature_v_per_m2: Matrix
    """(N, 5): the stray curvatures xx, zz, xy, xz and yz. Laplace's equation fixes yy."""
    shift_m: Matrix
    """(N, 3): how far the DC electrodes under each well lie from where the model has them."""
    shapes: tuple[dict[str, tuple[Real, Real, Real, Real]], ...]
    """For each well, by electrode: what is left to add to its field and xx curvature per volt."""
    steps_lsb: dict[str, tuple[Real, ...]] | None = None
    """By electrode, for DACs with uneven steps: the error of each element of the converter. The
    elements are the binary ones from the lowest up, 15 segments, and two bows."""
    along_axis: AlongAxis | None = None
    signal_paths: SignalPathErrors | None = None
    """By electrode: the errors of the filter and of the delay, if they were measured."""


class MeasuredHold(Spec):
    """A row of codes whose frequencies were measured, and which is therefore played as it is."""

    frequencies_hz: tuple[Positive, ...]
    """(N,): the frequencies that the row was chosen for."""
    codes: tuple[int, ...]
    z_m: tuple[Real, ...] | None = None
    """(N,): where the wells are, if not where they start."""
    x_and_heading: Matrix | None = None
    """(N, 2): each well's x in metres and heading in rad, if those differ from the start."""


class GateTrimRecord(Spec):
    """What the gate between two ions does beyond the corrected model, in the file's units."""

    ions: tuple[Count, Count]
    gate_frequency_hz: Positive
    offsets_hz: tuple[Real, Real] = (0.0, 0.0)
    """How far above the model each ion's frequency lies during the hold."""
    hopping_ratio: Positive = 1.0
    """The true hopping rate over the model's."""
    phase_before: Real = 0.0
    """The first ion undergoes a further exp(−iφn) before the gate."""
    phases_after: tuple[Real, Real] = (0.0, 0.0)
    """Each ion undergoes a further exp(−iφn) after the gate."""
    z_m: tuple[Real, Real] | None = None
    """Where the two ions meet, if not where they start."""

    @classmethod
    def of(cls, trim: GateTrim) -> Self:
        """The record of a `trim`."""
        return cls(
            ions=trim.ions,
            gate_frequency_hz=round(trim.gate_omega / ANGULAR_HZ),
            offsets_hz=[offset / ANGULAR_HZ for offset in trim.offsets],
            hopping_ratio=trim.hopping_ratio,
            phase_before=trim.phase_before,
            phases_after=trim.phases_after,
            z_m=trim.z,
        )

    def to_trim(self) -> GateTrim:
        """The trim with angular frequencies, as the compiler takes it."""
        first, second = self.offsets_hz
        return GateTrim(
            self.ions,
            self.gate_frequency_hz * ANGULAR_HZ,
            (first * ANGULAR_HZ, second * ANGULAR_HZ),
            self.hopping_ratio,
            self.phase_before,
            self.phases_after,
            self.z_m,
        )


class TransportTrimRecord(Spec):
    """The motion that a move, merge or split leaves beyond the model, in the file's units."""

    from_m: tuple[Real, ...]
    """The z at which each computing mode sets out."""
    to_m: tuple[Real, ...]
    durations_s: tuple[NonNegative, ...]
    kicks: tuple[tuple[Real, Real], ...]
    """The real and the imaginary part of every mode's α on arrival, the computing modes first."""
    x_and_turns: Matrix | None = None
    """How far each mode goes along x in metres, and turns in rad, if any does."""

    @classmethod
    def of(cls, trim: TransportTrim) -> Self:
        """The record of a `trim`."""
        route = trim.route
        return cls(
            from_m=route.start,
            to_m=route.end,
            durations_s=route.durations,
            kicks=[(kick.real, kick.imag) for kick in trim.kicks],
            x_and_turns=route.sideways or None,
        )

    def to_trim(self) -> TransportTrim:
        """The trim with complex kicks, as the compiler takes it."""
        route = Route(self.from_m, self.to_m, self.durations_s, self.x_and_turns or ())
        return TransportTrim(route, tuple(complex(*kick) for kick in self.kicks))


class FittedModel(Spec):
    """The part of a table that the compiler uses, and the setup that it belongs to."""

    setup_fingerprint: str
    chip_reading: ChipReading
    """The errors were fitted against this reading of the chip, and hold for no other."""
    corrects_every_error: bool | None = None
    """Whether the voltages undo even harmless errors that cost many volts. The trims were measured
    with those voltages, and hold for no others."""
    species: str
    sites_m: tuple[Vector, ...]
    """(N, 3): the centres of the wells at the start."""
    directions: tuple[Vector, ...]
    """(N, 3): the direction of each well's computing mode."""
    electrodes: tuple[str, ...]
    """(C,): the name of each channel."""
    points_v: Matrix
    """(P, C): the operating points, with the table's own first."""
    measured_v: Matrix
    """(2, C): the lowest and the highest voltage at which anything was measured."""
    deviation: Deviation
    trims: tuple[GateTrimRecord, ...] = ()
    holds: tuple[MeasuredHold, ...] | None = None
    journeys: tuple[TransportTrimRecord, ...] | None = None
    """The trims of moves, merges and splits."""
    points_z_m: Matrix | None = None
    """(P, N): where the wells were at each operating point, if the ions travelled."""
    points_x_and_heading: tuple[Matrix, ...] | None = None
    """(P, N, 2): each well's x in metres and heading in rad there, if either ever changed."""
    reference_chip: str | None = None
    """The reference trap's layout, if the ions travelled, since it depends on where they go."""

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        ions, channels, deviation = len(self.sites_m), len(self.electrodes), self.deviation
        holds, points_z = self.holds or (), self.points_z_m or ()
        # Each matrix, with the numbers of rows and of columns that it should have.
        sizes: list[tuple[Matrix, int, int]] = [
            (self.directions, ions, 3),
            (self.points_v, len(self.points_v) or 1, channels),
            (self.measured_v, 2, channels),
            ((deviation.gain, deviation.offset_v), 2, channels),
            (deviation.field_v_per_m, ions, 3),
            (deviation.curvature_v_per_m2, ions, 5),
            (deviation.shift_m, ions, 3),
            (tuple(hold.frequencies_hz for hold in holds), len(holds), ions),
            (tuple(hold.codes for hold in holds), len(holds), channels),
            (tuple(hold.z_m or hold.frequencies_hz for hold in holds), len(holds), ions),
            (points_z, len(self.points_v) if points_z else 0, ions),
        ]
        if (sideways := self.points_x_and_heading) is not None:
            sizes.append((points_z, len(sideways), ions))
        for rows in [*(sideways or ()), *(hold.x_and_heading for hold in holds)]:
            sizes += [(rows, ions, 2)] if rows is not None else []
        if along_axis := deviation.along_axis:
            sizes.append((along_axis.shifts_m, channels, 3))
            sizes.append((along_axis.charges_at_m, len(along_axis.charges_v_m), 3))
        for trim in self.journeys or ():
            sizes.append(((trim.to_m, trim.durations_s), 2, len(trim.from_m)))
        named = set(deviation.steps_lsb or ()).union(
            *deviation.shapes, deviation.signal_paths or ()
        )
        if (
            any([len(row) for row in rows] != [width] * count for rows, count, width in sizes)
            or len(deviation.shapes) != ions
            or any(max(trim.ions) >= ions for trim in self.trims)
            or not named <= set(self.electrodes)
        ):
            raise ValueError(f"its lists do not fit {ions} ions and {channels} electrodes")
        return self


class Table(Document, Displayed):
    """Hz per volt for every ion and electrode, with the readings and the model behind them."""

    format: Literal["trapctl calibration"] = "trapctl calibration"
    version: Literal[3] = 3
    date: AwareDatetime
    source: str = ""
    """The files or the lab that the readings came from."""
    simulated: bool = False
    """Whether the readings came from a practice lab."""
    shots: Count | None = None
    warnings: tuple[str, ...] = ()
    modes: tuple[ModeFrequency, ...]
    entries: tuple[Entry, ...]
    model: FittedModel | None = None
    """A table that was fitted without a setup has none."""
    readings: tuple[Reading, ...]
    history: tuple[HistoryEntry, ...] | None = None
    """The runs, trims and tracking steps that have led to this table, the oldest first."""
    tracking: Tracking | None = None
    """What undoes the drift since the table was made, once `calibrate track` has followed it."""

    @model_validator(mode="after")
    def _tracking_fits(self) -> Self:
        if self.tracking:
            channels = len(self.model.electrodes) if self.model else 0
            self.tracking.check_sizes(channels, len(self.readings))
        return self

    @model_validator(mode="before")
    @classmethod
    def _from_earlier_versions(cls, data: Any) -> Any:
        """Versions 1 and 2 used the first reading of chips, and corrected every error."""
        if not isinstance(data, Mapping) or data.get("version") not in (1, 2):
            return data
        upgraded = {**data, "version": VERSION}
        if isinstance(data.get("model"), Mapping):
            upgraded["model"] = {"chip_reading": 1, "corrects_every_error": True, **data["model"]}
        return upgraded

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a table of any version.

        Args:
            path: The JSON file.
        """
        with located(path):
            try:
                data = json.loads(read_text(Path(path), wanted="a calibration table (JSON)"))
            except (json.JSONDecodeError, RecursionError):
                data = None
            if not isinstance(data, dict) or data.get("format") != FORMAT:
                raise InputError(
                    "this is not a calibration table, or it is cut short. "
                    "`trapctl calibrate fit` and `trapctl calibrate run` write one."
                )
            if data.get("version") not in range(1, VERSION + 1):
                raise InputError(
                    f"the table has version {data.get('version')}, and this trapctl reads "
                    f"up to version {VERSION}. Update trapctl."
                )
            return cls.from_dict(data)

    @property
    def digest(self) -> str:
        """A checksum of the model and the trims, whatever the table's file is called.

        Tracking leaves it as it is, so a device plays all waveforms of a tracked day.
        """
        model = self.model.model_dump(mode="json", exclude_defaults=True) if self.model else None
        return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()[:16]

    def display(self) -> Display:
        return table_display(self, entry_rows(self))

    def save(self, path: str | Path) -> None:
        """Write the table, all or nothing.

        An earlier table at `path` is kept beside it, with its date in its name. A simulated table
        is refused in the place of a measured one.

        Args:
            path: The JSON file.
        """
        write_table(Path(path), self.to_dict())
