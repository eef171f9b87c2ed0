"""What an exported array holds, as its name and its unit show."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap.sources.samples import LENGTHS, UNNAMED, Samples

REMEDY = "Export the electrode's potential at 1 V, or all three components of its field."
_VOLTS = {"": 1.0, "V": 1.0, "mV": 1e-3, "kV": 1e3, "volts": 1.0, "Volts": 1.0}
_POTENTIAL = re.compile(r"(\w+\.)?((electric[_ ]?)?potential|phi|v|u|voltage)", re.IGNORECASE)
_COMPONENT = re.compile(r"(?:.*[^A-Za-z])?(?:E_?|e|[Ff]ield_?)([xyzXYZ])(?:[^A-Za-z].*)?")
_OTHERS = (
    (r"pseudo|pond(ero|pot)|(?<![a-z])pond(?![a-z])", "a pseudopotential"),
    (
        r"norm_?e(?![a-z])|mag(_|\(|nitude)|abs[_(]?e(?![a-z])|\|e\||(?<![a-z])e_?(norm|mag|abs)",
        "the magnitude of a field",
    ),
    (r"^scalar[xyz]\(", "one component of a field"),
    (r"energy|charge|density", "an energy or a charge"),
)


@dataclass(frozen=True, eq=False)
class Array:
    """One exported quantity, with its values (M,) and with its unit if the file gives one."""

    name: str
    values: Floats
    unit: str = ""

    @property
    def is_generic(self) -> bool:
        """Whether it is named for what it holds, as `phi` is, and not for an electrode."""
        return _POTENTIAL.fullmatch(self.name) is not None

    @property
    def other_meaning(self) -> str | None:
        """What the array holds, such as "a pseudopotential", or None if it may be a potential."""
        for pattern, meaning in _OTHERS:
            if re.search(pattern, self.name, re.IGNORECASE):
                return meaning
        if _COMPONENT.fullmatch(self.name):
            return "one component of a field"
        return None if self.unit in _VOLTS else f"a quantity in {self.unit}"

    @property
    def volts(self) -> Floats:
        return self.values * _VOLTS[self.unit]

    @property
    def objection(self) -> str:
        return f"{self.name!r} is {self.other_meaning}, and no potential"


def named_samples(points: Floats, arrays: Sequence[Array]) -> Samples:
    """Make samples at `points` (M, 3) of the potentials among `arrays`, or else of the field."""
    potentials = potentials_among(arrays)
    if not potentials:
        return Samples(points, {UNNAMED: field_among(arrays, None)}, field_in_si=True)
    if len(potentials) == 1 and potentials[0].is_generic:
        return Samples(points, {UNNAMED: potentials[0].volts})
    columns = {array.name: array.volts for array in potentials}
    return Samples(points, columns, others=objections_to(arrays))


def potentials_among(arrays: Sequence[Array]) -> list[Array]:
    """Pick the `arrays` that may be potentials, by their names and units."""
    return [array for array in arrays if array.other_meaning is None]


def objections_to(arrays: Sequence[Array]) -> dict[str, str]:
    """For each of `arrays` that is no potential, a clause that says what it is."""
    return {array.name: array.objection for array in arrays if array.other_meaning}


def field_among(arrays: Sequence[Array], length_unit: float | None) -> Floats:
    """The field (M, 3) in V/m, from a file that has its three components but no potential.

    Args:
        arrays: They must hold Ex, Ey and Ez. If not, the error says what they hold instead.
        length_unit: That of the points, in metres, if it is known.
    """
    named = ((_COMPONENT.fullmatch(array.name), array) for array in arrays)
    components = [(found[1].lower(), array) for found, array in named if found]
    if sorted(axis for axis, _ in components) != ["x", "y", "z"]:
        raise InputError(f"{arrays[0].objection}. {REMEDY}")
    ordered = [dict(components)[axis] for axis in "xyz"]
    return np.column_stack([a.values * _volts_per_metre(a, length_unit) for a in ordered])


def _volts_per_metre(component: Array, length_unit: float | None) -> float:
    volts, _, length = component.unit.partition("/")
    if volts in _VOLTS and length in LENGTHS:
        return _VOLTS[volts] / LENGTHS[length]
    if not component.unit and length_unit == 1:
        return 1.0
    raise InputError(
        f"the field {component.name!r} may be in V/m, or in volts per length unit of the points. "
        f"Name it '{component.name} (V/m)', with its own unit, or export the potential."
    )


def titled(title: str, values: Floats) -> Array:
    """The array of `values` under a `title` such as `V`, `Ex (V/m)` or `x [mm]`."""
    found = re.fullmatch(r"(.+?)(?: \((.*)\)| ?\[(.*)]|\(([kmµu]?[Vm](?:/\w+)?)\))", title.strip())
    if found is None:
        return Array(title.strip(), values)
    return Array(found[1], values, found[2] or found[3] or found[4] or "")
