"""The steps `merge` and `split`, which change the ions that share a well.

Wells merge and split along their own line. A place on that line is given by its `z_um`, or by its
`x_um` where the line runs across the chip. Each state stays on its ion.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trapctl.errors import InputError, UnreachableError
from trapctl.files.spec import listed
from trapctl.recipes.context import LayerContext, TrapModel
from trapctl.recipes.step import Frequency, RoutedGate
from trapctl.recipes.transport import Arrival
from trapctl.schedule.collisions import check_one_line, in_line
from trapctl.schedule.wells import MAX_IONS_IN_A_WELL, Configuration, Well, wells_of
from trapctl.steps.transport import Places, TransportStep
from trapctl.units import ANGULAR_MHZ, UM

_WIDE_APART = 60 * UM
"""If the wells of a split are too close to be held, the refusal looks for the narrowest split that
works, and starts from this distance.
"""
_LEAST_SLOPE = 0.1
"""If x or z changes by less than this per unit length of a well's line, it cannot name a place on
that line.
"""
OnePlace = Annotated[Places, Field(max_length=1)]


class Merge(TransportStep):
    """Neighbouring wells become one."""

    gate: Literal["merge"] = "merge"
    z_um: OnePlace | None = None
    """The place of the new well. By default it lies midway between the outer wells."""
    x_um: OnePlace | None = None
    """The place of the new well, if the wells' line runs across the chip."""
    frequency_mhz: Frequency | None = None
    """The new well's memory frequency. By default the mean of the old ones."""

    def _new_wells(self, wells: Sequence[Well]) -> list[Well]:
        named = wells_of(self.ions, wells)
        if len(named) < 2:
            raise InputError("these ions are in one well already. Name ions of two wells.")
        guide = min(named, key=lambda well: well.ions[0])
        named.sort(key=guide.along)
        check_one_line(named)
        first, last = guide.along(named[0]), guide.along(named[-1])
        for well in wells:
            if well not in named and first < guide.along(well) < last and in_line(well, guide):
                raise UnreachableError(
                    f"ion {well.ions[0]} lies between the wells to be merged, at z = "
                    f"{well.z / UM:g} µm. Merge it too, or move it away first."
                )
        # A well that has been turned round lists its ions from the other end.
        members = [
            pair
            for well in named
            for pair in list(zip(well.ions, well.modes, strict=True))[
                :: 1 if well.line @ guide.line > 0 else -1
            ]
        ]
        if len(members) > MAX_IONS_IN_A_WELL:
            raise InputError(
                f"a well may hold {MAX_IONS_IN_A_WELL} ions, and this would have more."
            )
        ions, modes = zip(*members, strict=True)
        axial = min((well.axial for well in named if well.axial), default=None)
        (place,) = _places_along(guide, self.x_um, self.z_um) or [(first + last) / 2]
        return [replace(_carried(guide, place), ions=ions, modes=modes, axial=axial)]

    def _arrival(self, gate: RoutedGate, context: LayerContext) -> Arrival:
        (well,) = gate.wells
        if self.frequency_mhz:
            omega = self.frequency_mhz * ANGULAR_MHZ
        else:
            omega = _inherited_omega(well, context.start, context.trap)
        middle = np.mean([well.along(old) for old in wells_of(well.ions, context.start.wells)])
        return Arrival(gate, [omega], [_carried(well, float(middle))])


class Split(TransportStep):
    """A well's ions go, in order, to the places listed. Those with one place share a well."""

    gate: Literal["split"] = "split"
    z_um: Places | None = None
    """The place to which each ion goes."""
    x_um: Places | None = None
    """The place to which each ion goes, if the wells' line runs across the chip."""
    frequency_mhz: Annotated[tuple[Frequency, ...], BeforeValidator(listed)] | None = None
    """The memory frequency at each place. By default the one that each ion started with."""

    @model_validator(mode="after")
    def _has_a_place_for_each(self) -> Self:
        for key in ("z_um", "x_um", "frequency_mhz"):
            if len(getattr(self, key) or self.ions) != len(self.ions):
                raise ValueError(f"{key} needs an entry for each of the {len(self.ions)} ions")
        if max(len(set(places or ())) for places in (self.z_um, self.x_um)) < 2:
            raise ValueError("a split needs at least two different places in z_um or x_um")
        return self

    def _new_wells(self, wells: Sequence[Well]) -> list[Well]:
        whole, *others = wells_of(self.ions, wells)
        if others:
            raise InputError(
                f"ions {whole.ions[0]} and {others[0].ions[0]} are in different wells. To carry "
                'wells apart, use gate = "move".'
            )
        if missing := sorted(set(whole.ions) - set(self.ions)):
            raise InputError(f"ion {missing[0]} is in that well too. List it, with its place.")
        places = dict(zip(self.ions, _places_along(whole, self.x_um, self.z_um), strict=True))
        for first, second in pairwise(whole.ions):
            if places[first] > places[second]:
                axis = int(np.abs(whole.line).argmax())
                side = "lower" if whole.line[axis] > 0 else "higher"
                raise UnreachableError(
                    f"ions {first} and {second} would collide, since they cannot pass each other. "
                    f"Give ion {first} the {side} {'xz'[axis]}_um."
                )
        modes = dict(zip(whole.ions, whole.modes, strict=True))
        groups = ((place, tuple(ions)) for place, ions in groupby(whole.ions, places.__getitem__))
        return [
            replace(_carried(whole, place), ions=ions, modes=tuple(modes[ion] for ion in ions))
            for place, ions in groups
        ]

    def _arrival(self, gate: RoutedGate, context: LayerContext) -> Arrival:
        if self.frequency_mhz:
            given = dict(zip(self.ions, self.frequency_mhz, strict=True))
            means = (np.mean([given[ion] for ion in well.ions]) for well in gate.wells)
            omega = [float(mean) * ANGULAR_MHZ for mean in means]
        else:
            omega = [_inherited_omega(one, context.trap.start, context.trap) for one in gate.wells]
        (whole,) = wells_of(self.ions, context.start.wells)
        asked = np.array([whole.along(well) for well in gate.wells])
        wide = (asked - asked.mean()) * _WIDE_APART / np.diff(asked).min()
        easy = [_carried(one, by) for one, by in zip(gate.wells, wide - asked, strict=True)]
        return Arrival(gate, omega, easy)


def _places_along(
    well: Well, x_um: Sequence[float] | None, z_um: Sequence[float] | None
) -> list[float]:
    """Convert places that are given by `x_um` or `z_um` into distances along the line of `well`."""
    keys = zip((x_um, z_um), (well.x, well.z), well.line, strict=True)
    given = [(places, own, slope) for places, own, slope in keys if places]
    if not given:
        return []
    places, own, slope = max(given, key=lambda key: abs(key[2]))
    if abs(slope) < _LEAST_SLOPE:
        axis = "x" if z_um else "z"
        raise InputError(
            f"the well of ion {well.ions[0]} lies along {axis}. Give the places as {axis}_um."
        )
    return [float((place * UM - own) / slope) for place in places]


def _carried(well: Well, distance: float) -> Well:
    """Move `well` along its line by `distance`, and round its place to a femtometre.

    The rounding lets a well that comes back to a place that the user has named compare equal.
    """
    x, z = (np.array([well.x, well.z]) + distance * well.line) / UM
    return replace(well, x=round(float(x), 9) * UM, z=round(float(z), 9) * UM)


def _inherited_omega(well: Well, source: Configuration, trap: TrapModel) -> float:
    """The mean ω that the ions of a new `well` have in the configuration `source`.

    In a crystal of mixed species only the heaviest ions count, since a potential that holds them
    also holds the lighter ones.
    """
    heaviest = max(trap.masses[ion] for ion in well.ions)
    homes = wells_of([ion for ion in well.ions if trap.masses[ion] == heaviest], source.wells)
    omega = [trap.carried_omega(home, source.omega[home.modes[0]], well.ions) for home in homes]
    return float(np.mean(omega))
