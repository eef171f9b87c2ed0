"""The calibration table: a JSON file with its results, its data, its date and its setup.

The file is a `Table`, key for key, and keys without a value are left out. Version 2 adds `holds`,
`journeys`, `points_z_m` and `reference_chip` to the `Model`, and `steps_lsb` and `along_axis` to
its `Deviation`.
"""

import json
from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from trapctl.display import Display, Displayed
from trapctl.errors import InputError, located
from trapctl.files.atomic import write_text
from trapctl.files.spec import Count, Document, NonNegative, Positive, Real, Spec, Vector
from trapctl.files.text import read_text
from trapctl.setup.table_summary import entry_rows, table_display

FORMAT = "trapctl calibration"
VERSION = 2
"""A table that knows nothing of uneven DAC steps or of travel is written as version 1."""
Observable = Literal["frequency", "position", "micromotion_x", "micromotion_y"]
Rows = tuple[tuple[Real, ...], ...]


class Reading(Spec):
    """One measured value: a frequency in Hz, or a position or micromotion amplitude in metres."""

    ion: Count
    observable: Observable = "frequency"
    point: Count = 0
    """The operating point from which the offsets count. Point 0 is where the ions idle."""
    offsets_v: dict[str, Real] = Field(default_factory=dict)
    value: Real
    sigma: Positive | None = None
    time_s: Real | None = None
    source: str = ""
    residual: Real | None = None
    """The value minus the fit."""
    outlier: bool = False


class Entry(Spec):
    """How an ion's frequency changes with one electrode, at the operating point."""

    ion: Count
    electrode: str
    hz_per_v: Real | None = None
    sigma_hz_per_v: NonNegative | None = None
    determined: bool
    """If not, the data leave it open, and any value leans on the model."""
    model_hz_per_v: Real | None = None
    """What the setup alone predicts."""


class Mode(Spec):
    """An ion's frequency at the operating point, at the time of the last reading."""

    ion: Count
    frequency_hz: Real | None = None
    sigma_hz: NonNegative | None = None
    drift_hz_per_h: Real | None = None


class AlongAxis(Spec):
    """Errors that hold all along a chip. They take the place of those at each ion."""

    shifts_m: tuple[Vector, ...]
    """(C, 3): how far each channel's electrodes lie from where the model has them."""
    charges_at_m: tuple[Vector, ...]
    """(K, 3): the places of point charges that make the stray field near the ions' path."""
    charges_v_m: tuple[Real, ...]
    """(K,): each one's q/4πε₀."""


class Deviation(Spec):
    """How a trap differs from its setup, along each ion's own axes."""

    rf: Real
    """The relative error of the RF amplitude."""
    gain: tuple[Real, ...]
    """(C,): the relative error of each channel's gain."""
    offset_v: tuple[Real, ...]
    field_v_per_m: Rows
    """(N, 3): the stray field at each ion."""
    curvature_v_per_m2: Rows
    """(N, 5): the stray curvatures xx, zz, xy, xz and yz. Laplace's equation fixes yy."""
    shift_m: Rows
    """(N, 3): how far the DC electrodes under each ion lie from where the model has them."""
    shapes: tuple[dict[str, tuple[Real, Real, Real, Real]], ...]
    """For each ion, by electrode: what is left to add to its field and xx curvature per volt."""
    steps_lsb: dict[str, tuple[Real, ...]] | None = None
    """By electrode, for DACs with uneven steps: the size of each source of their `Ladder`. Those
    are the binary elements from the lowest up, 15 segments, and two bows."""
    along_axis: AlongAxis | None = None


class Hold(Spec):
    """A row of codes whose frequencies were measured, and which is therefore played as it is."""

    frequencies_hz: tuple[Positive, ...]
    """(N,): those that it stands for."""
    codes: tuple[int, ...]
    z_m: tuple[Real, ...] | None = None
    """(N,): where the ions are, if not where they start."""


class Trim(Spec):
    """What the gate between two ions does beyond the corrected model. See `GateTrim`."""

    ions: tuple[Count, Count]
    gate_frequency_hz: Positive
    offsets_hz: tuple[Real, Real] = (0.0, 0.0)
    hopping_ratio: Positive = 1.0
    phase_before: Real = 0.0
    phases_after: tuple[Real, Real] = (0.0, 0.0)
    z_m: tuple[Real, Real] | None = None
    """Where the two meet, if not where they start."""


class Journey(Spec):
    """The motion that a move, merge or split leaves beyond the model. See `JourneyTrim`."""

    from_m: tuple[Real, ...]
    to_m: tuple[Real, ...]
    durations_s: tuple[NonNegative, ...]
    kicks: tuple[tuple[Real, Real], ...]
    """The real and the imaginary part of every mode's α on arrival, the computing modes first."""


class Model(Spec):
    """The part of a table that the compiler uses, and the setup that it belongs to."""

    setup_fingerprint: str
    species: str
    sites_m: tuple[Vector, ...]
    directions: tuple[Vector, ...]
    electrodes: tuple[str, ...]
    points_v: Rows
    """(P, C): the operating points, with the table's own first."""
    measured_v: Rows
    """(2, C): the lowest and the highest voltage at which anything was measured."""
    deviation: Deviation
    trims: tuple[Trim, ...] = ()
    holds: tuple[Hold, ...] | None = None
    journeys: tuple[Journey, ...] | None = None
    points_z_m: Rows | None = None
    """(P, N): where the ions were at each operating point, if they travelled."""
    reference_chip: str | None = None
    """The reference trap's layout, if they did. It then depends on where they go."""

    @property
    def version(self) -> Literal[1, 2]:
        """The first version of the format that has all of its keys."""
        deviation = self.deviation
        return 2 if self.holds or deviation.steps_lsb or deviation.along_axis else 1

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        ions, channels, deviation = len(self.sites_m), len(self.electrodes), self.deviation
        holds, places = self.holds or (), self.points_z_m or ()
        sizes: list[tuple[Rows, int, int]] = [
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
            (places, len(places) and len(self.points_v), ions),
        ]
        if along := deviation.along_axis:
            sizes.append((along.shifts_m, channels, 3))
            sizes.append((along.charges_at_m, len(along.charges_v_m), 3))
        for one in self.journeys or ():
            sizes.append(((one.to_m, one.durations_s), 2, len(one.from_m)))
        named = set(deviation.steps_lsb or ()).union(*deviation.shapes)
        if (
            any([len(row) for row in rows] != [width] * count for rows, count, width in sizes)
            or len(deviation.shapes) != ions
            or any(max(trim.ions) >= ions for trim in self.trims)
            or not named <= set(self.electrodes)
        ):
            raise ValueError(f"its lists do not fit {ions} ions and {channels} electrodes")
        return self


class Table(Document, Displayed):
    """Hz per volt for every ion and electrode."""

    format: Literal["trapctl calibration"] = "trapctl calibration"
    version: Literal[1, 2] = 1
    date: AwareDatetime
    source: str = ""
    """The files or the lab that the readings came from."""
    simulated: bool = False
    shots: Count | None = None
    warnings: tuple[str, ...] = ()
    modes: tuple[Mode, ...]
    entries: tuple[Entry, ...]
    model: Model | None = None
    """A table that was fitted without a setup has none."""
    readings: tuple[Reading, ...]

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a table.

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

    def display(self) -> Display:
        return table_display(self, entry_rows(self))

    def save(self, path: str | Path) -> None:
        """Write the table, all or nothing.

        Args:
            path: The JSON file.
        """
        write_text(path, json.dumps(self.to_dict(), indent=1, ensure_ascii=False) + "\n")
