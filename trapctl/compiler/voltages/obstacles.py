"""What stands in the way of frequencies that no voltages make, and what would work instead."""

from itertools import combinations
from typing import Protocol

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.constraints import Constraints
from trapctl.compiler.voltages.linear import LinearSystem
from trapctl.units import ANGULAR_MHZ

_USABLE = 0.985
"""Beyond this share of the RF's confinement, the third mode is too soft to survive any rounding."""
_INSIDE = 2e-3
"""Advice keeps this share of ω² away from the edge, since rounding and tuning need room."""
_ANCHORS = 0.4, 0.25, 0.6, 0.1, 0.8, 0.03
"""Shares of the RF's confinement at which frequencies that work are looked for."""
_SUSPECTS = 8
"""Only so many wells, those that are asked to change the most, are tried as the one at fault."""
_MOST_WELLS_TO_RELAX = 16
"""With more wells than this, trying looser constraints would make a refusal slow."""
_BISECTIONS = 16
"""So many find the edge of what works to 2e-5 of ω², which is finer than a message shows it."""
_OTHER_PLACES = (
    " Place the ions further apart, and within the range of z in which `trapctl trap` says that a "
    "well is held."
)
"""The remedy where no frequency and no looser constraint would help."""
_CROSS_KEYS = {"xy": "xy_mhz2", "xz": "xz_mhz2", "yz": "yz_mhz2"}


class Solver(Protocol):
    """The part of a `VoltageSolver` that is needed to explain its failures."""

    constraints: Constraints
    system: LinearSystem
    idle_squared: Floats
    last_loss: str

    def attempt(self, omega_squared: Floats) -> Floats | None: ...


def obstacle(solver: Solver, omega_squared: Floats) -> str:
    """Why `solver` cannot make some row of `omega_squared` (T, W), and what it could make."""
    constraints, idle = solver.constraints, solver.idle_squared
    farthest = np.argsort(-np.abs(omega_squared - idle).max(axis=1))
    probes = omega_squared[farthest[np.unique(np.geomspace(1, len(farthest), 12).astype(int)) - 1]]
    row = next((row for row in probes if not _works(solver, row)), omega_squared[farthest[0]])
    cause, relaxation = _cause(solver, row), _relaxation(solver, row)
    # Near the edge of stability, only nearly equal radial frequencies leave both modes stable.
    anchors = [
        idle,
        *(share * constraints.top for share in _ANCHORS),
        constraints.reach.ceiling / 2,
    ]
    anchor = next((anchor for anchor in anchors if _works(solver, anchor)), None)
    if anchor is None:
        return f"the trap cannot hold these ions: {cause}.{relaxation or _OTHER_PLACES}"

    # Blame the well that is out of reach on its own, or else the one that is asked the most.
    suspects = np.argsort(-np.abs(row - anchor))[:_SUSPECTS]
    spared = (_with(row, well, anchor[well]) for well in suspects)
    if (others := next((one for one in spared if _works(solver, one)), None)) is not None:
        anchor, culprit = others, row
    else:
        alone = (_with(anchor, well, row[well]) for well in suspects)
        culprit = next((request for request in alone if not _works(solver, request)), row)
    well = int(np.abs(culprit - anchor).argmax())
    edge = _edge(solver, anchor, culprit)[well]
    rising = row[well] > edge
    edge = min(edge * (1 - _INSIDE if rising else 1 + _INSIDE), _USABLE * constraints.top[well])
    asked, advised = np.sqrt(np.abs([row[well], edge])) / ANGULAR_MHZ
    side, rounded = ("highest", np.floor) if rising else ("lowest", np.ceil)
    return (
        f"ion {constraints.wells[well].ions[0]} cannot reach {asked:.3f} MHz: {cause}. The {side} "
        f"reachable frequency is {rounded(advised * 1000) / 1000:.3f} MHz.{relaxation}"
    )


def reachable(solver: Solver, well: int) -> tuple[float, float]:
    """The lowest and highest ω that `solver` can give one `well` while the others idle."""
    idle, ends = solver.idle_squared, (0.0, 1.2 * solver.constraints.top[well])
    low, high = (_edge(solver, idle, _with(idle, well, end))[well] for end in ends)
    return float(np.sqrt(low)), float(np.sqrt(high))


def _with(row: Floats, well: int, value: float) -> Floats:
    """A `row` of ω² (W,) with that of one `well` set to `value`."""
    return np.where(np.arange(len(row)) == well, value, row)


def _works(solver: Solver, row: Floats) -> bool:
    """Whether `solver` finds voltages for a `row` of ω² (W,)."""
    return solver.attempt(row[None]) is not None


def _edge(solver: Solver, working: Floats, failing: Floats) -> Floats:
    """The last ω² (W,) that works on the line from a `working` row to a `failing` one."""
    for _ in range(_BISECTIONS):
        middle = (working + failing) / 2
        working, failing = (middle, failing) if _works(solver, middle) else (working, middle)
    return working


def _cause(solver: Solver, row: Floats) -> str:
    """Why `solver` finds no voltages for a `row` of ω² (W,), as a clause."""
    constraints = solver.constraints
    if (row >= constraints.reach.ceiling).any():
        left_to_the_rf = np.isnan(constraints.reach.second[np.argmax(row / constraints.top), 0])
        return (
            f"the RF would no longer confine the {'radial modes' if left_to_the_rf else 'y mode'}"
        )
    if (row >= 1.2 * constraints.top).any():
        return "no mode is stable beyond half the RF frequency"
    volts = solver.system.unlimited(constraints.targets(row[None]))
    if volts is None:
        return "too few electrodes can change to set every field and curvature"
    if not _works(solver, row) and solver.last_loss:
        lost = solver.last_loss.rstrip(".")
        return "another mode would not be confined" if " is lost" in lost else lost
    if constraints.slack.any():
        return "no voltages within the limits keep to the ranges under [confinement]"
    in_range = solver.system.envelope.range_margin(volts)
    return "no voltages within the limits make it" if in_range.is_kept else in_range.cause[:-1]


def _relaxation(solver: Solver, row: Floats) -> str:
    """The fewest of the lesser constraints that are in the way, as a sentence."""
    constraints = solver.constraints
    if len(row) > _MOST_WELLS_TO_RELAX or (row >= constraints.top).any():
        return ""
    if _works(solver, row) or solver.last_loss:
        return ""
    second = "radial" if constraints.reach.axial.all() else "axial"
    keys = _CROSS_KEYS | {"zz": f"a range for {second}_mhz"}
    shown = {name: name for name in _CROSS_KEYS} | {"zz": second}
    held, system = constraints, solver.system
    try:
        for count in range(1, len(keys) + 1):
            for names in combinations(keys, count):
                solver.constraints = looser = held.without(*names)
                solver.system = LinearSystem(looser.rows, looser.slack, system.envelope)
                if _works(solver, row):
                    return (
                        f" Holding the {' and '.join(shown[name] for name in names)} curvature is "
                        "in the way: under [confinement], allow more with "
                        f"{', '.join(keys[name] for name in names)}."
                    )
    finally:
        solver.constraints, solver.system = held, system
    return ""
