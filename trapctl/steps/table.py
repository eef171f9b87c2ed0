"""The step `table`: the user's own ω(t) or b(t), judged by what it would do to a lone ion."""

from itertools import pairwise
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from trapctl.errors import InputError
from trapctl.files.spec import TYPED_DIGITS, Positive, Real, SheetSpec
from trapctl.ramps.profiles import FrequencyTable, Profile, ScaleTable
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import FollowProfile, Recipe
from trapctl.recipes.step import MAX_RAMP_US, Frequency, IonStep, RoutedGate
from trapctl.units import ANGULAR_MHZ, MHZ, US


class Table(IonStep, SheetSpec):
    """Play your own ω(t)/2π or b(t), given as lists or as a `file` with those columns."""

    gate: Literal["table"] = "table"
    time_us: tuple[Real, ...] = Field(min_length=2)
    """The times of the table's rows."""
    frequency_mhz: tuple[Frequency, ...] | None = None
    """The frequency at each time, starting from the ion's present one."""
    b: tuple[Positive, ...] | None = None
    """In place of frequencies, the width of the wave packet at each time, starting from 1."""

    frame_harmonic = 2
    too_fast_advice = "Make the table gentler."

    @classmethod
    def _keys_from(cls, path: Path, names: object) -> dict[str, list[float]]:
        from trapctl.files.columns import read_columns  # late, since few files name a sheet

        columns = read_columns(path, {"time": "s"}, {"frequency": "Hz", "b": ""}, names)
        if len(columns) != 2:
            raise ValueError(f"{path} needs either a column 'frequency (MHz)' or a column 'b'")
        keys = {"time": ("time_us", US), "frequency": ("frequency_mhz", MHZ), "b": ("b", 1.0)}
        return {keys[name][0]: list(column / keys[name][1]) for name, column in columns.items()}

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        values = self.frequency_mhz or self.b
        if values is None or (self.frequency_mhz and self.b):
            raise ValueError("give either frequency_mhz or b beside time_us")
        if len(values) != len(self.time_us):
            raise ValueError(f"there are {len(self.time_us)} times but {len(values)} values")
        if any(later <= earlier for earlier, later in pairwise(self.time_us)):
            raise ValueError("time_us must increase from each entry to the next")
        if self.time_us[-1] - self.time_us[0] > MAX_RAMP_US:
            raise ValueError(f"a table may last {MAX_RAMP_US:g} µs at most")
        return self

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        profile = self._profile(context.start.omega[gate.modes[0]])
        return FollowProfile(gate, context.timing.opening, None, profile)

    def _profile(self, omega: float) -> Profile:
        """The table as a profile that starts exactly at the mode's frequency `omega`."""
        times = tuple((time - self.time_us[0]) * US for time in self.time_us)
        if self.frequency_mhz:
            first, *rest = (frequency * ANGULAR_MHZ for frequency in self.frequency_mhz)
            if abs(first / omega - 1) > TYPED_DIGITS:
                raise InputError(
                    f"the table starts at {first / ANGULAR_MHZ:g} MHz, but the ion idles at "
                    f"{omega / ANGULAR_MHZ:g} MHz. Start the table there."
                )
            return FrequencyTable(times, (omega, *rest))
        first, *rest = self.b or ()
        if abs(first - 1) > TYPED_DIGITS:
            raise InputError(
                f"b is relative to the start, so it must begin at 1, not at {first:g}."
            )
        return ScaleTable(omega, omega / rest[-1] ** 2, times[-1], times, (1.0, *rest))
