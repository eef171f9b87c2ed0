"""The `[[ion]]` and `[[well]]` tables of a program.

z runs along the chain, x across it in the chip's plane, and y away from the chip.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from trapctl.arrays import Floats
from trapctl.files.spec import Count, Spec, Vector, listed
from trapctl.program.species import find_species
from trapctl.program.states import VACUUM, State
from trapctl.recipes.step import Frequency, Place
from trapctl.schedule.wells import ACROSS, MAX_IONS_IN_A_WELL, mode_axes
from trapctl.units import UM


def _points_somewhere(direction: Vector) -> Vector:
    if not any(direction):
        raise ValueError("a direction cannot be zero")
    return direction


SpeciesName = Annotated[str, AfterValidator(lambda name: find_species(name).name)]
Direction = Annotated[Vector, AfterValidator(_points_somewhere)]


class Ion(Spec):
    """One ion. If it is listed in a well, the well gives all but its species."""

    z_um: Place | None = None
    """The place of the ion along the chain. It is needed unless a `[[well]]` lists the ion."""
    x_um: Place | None = None
    """The place across the chain, which a two-dimensional array or a junction's arm needs. By
    default the ion sits on the RF null. Its height always comes from the trap."""
    frequency_mhz: Frequency | None = None
    """The memory frequency of the computing mode, with the Coulomb shift included. It is needed
    unless a `[[well]]` lists the ion."""
    direction: Direction = ACROSS
    """The direction [x, y, z] in which the computing mode swings. [0, 0, 1] is the axial mode."""
    state: State = VACUUM
    """The state in which the computing mode starts a dry-run."""
    species: SpeciesName | None = None
    """The isotope of this ion, if it is not that of the program."""


class StartingWell(Spec):
    """Ions that start together, in order along z. The computing mode is their in-phase mode."""

    ions: Annotated[
        tuple[Count, ...],
        Field(min_length=1, max_length=MAX_IONS_IN_A_WELL),
        BeforeValidator(listed),
    ]
    """The numbers of the ions, in their order along z."""
    z_um: Place
    """The place of the well along the chain."""
    x_um: Place | None = None
    """The place across the chain. By default the well sits on the RF null."""
    frequency_mhz: Frequency
    """The memory frequency of the computing mode."""
    axial_mhz: Frequency | None = None
    """The frequency of the lowest axial mode, unless that is the computing mode. By default it is
    that of the setup's `[confinement]`."""
    direction: Direction = ACROSS
    """The direction [x, y, z] in which the computing mode swings."""
    state: State = VACUUM
    """The state in which the computing mode starts a dry-run."""

    @property
    def position(self) -> Floats:
        """The point (3,) on the chip below the well, in metres."""
        return np.array([(self.x_um or 0.0) * UM, 0.0, self.z_um * UM])

    @property
    def axes(self) -> Floats:
        """The well's own x, y and z, as unit rows (3, 3).

        The first is the direction of the computing mode, and the last lies in the chip's plane.
        """
        return mode_axes(self.direction)


def complete_wells(ions: Sequence[Ion], wells: Sequence[StartingWell]) -> tuple[StartingWell, ...]:
    """Add a well for each of `ions` that is in none of `wells`, and sort all by their first ion."""
    together = {number for well in wells for number in well.ions}
    lone = [
        StartingWell.model_construct(
            ions=(number,), **{key: value for key, value in ion if key != "species"}
        )
        for number, ion in enumerate(ions)
        if number not in together
    ]
    directed = [well.model_copy(update={"direction": _direction(well, ions)}) for well in wells]
    return tuple(sorted([*directed, *lone], key=lambda well: well.ions[0]))


def check_wells(ions: Sequence[Ion], wells: Sequence[StartingWell]) -> None:
    """Raise `ValueError` unless each of `ions` has a place of its own or is in one of `wells`."""
    owners: dict[int, int] = {}
    for count, well in enumerate(wells, 1):
        for number in well.ions:
            if number >= len(ions):
                raise ValueError(
                    f"well {count}: there is no ion {number}. Each ion needs an [[ion]] table, "
                    f"even an empty one, and they are numbered 0 to {len(ions) - 1}"
                )
            if number in owners:
                raise ValueError(f"well {count}: ion {number} is already in well {owners[number]}")
            owners[number] = count
            _check_member(ions[number], number, count, _direction(well, ions))
        along_z = not any(_direction(well, ions)[:2])
        if along_z and well.axial_mhz not in (None, well.frequency_mhz):
            raise ValueError(
                f"well {count}: its computing mode is the axial one, which frequency_mhz sets. "
                "Remove axial_mhz"
            )
    for number, ion in enumerate(ions):
        missing = [key for key in ("z_um", "frequency_mhz") if getattr(ion, key) is None]
        if missing and number not in owners:
            raise ValueError(
                f"ion {number}: the key {missing[0]!r} is missing. Only an ion in a [[well]] "
                "goes without it"
            )


def _check_member(ion: Ion, number: int, well: int, direction: Vector) -> None:
    given = [key for key in ("z_um", "x_um", "frequency_mhz") if getattr(ion, key) is not None]
    given += ["state"] * (ion.state != VACUUM)
    given += ["direction"] * (ion.direction not in (ACROSS, direction))
    if given:
        raise ValueError(f"ion {number} is in well {well}, so its {given[0]} belongs to that well")


def _direction(well: StartingWell, ions: Sequence[Ion]) -> Vector:
    """The direction of the computing mode of `well`, which any of its `ions` may also state."""
    given = [well.direction, *(ions[n].direction for n in well.ions if n < len(ions))]
    return next((direction for direction in given if direction != ACROSS), ACROSS)
