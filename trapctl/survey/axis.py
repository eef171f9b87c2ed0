"""Where along the trap's axis a well can be held."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.constraints import Constraints
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.errors import InputError, UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.trap.crystal import crystal_at
from trapctl.trap.null import find_on_line, length_scale

_STEPS_PER_HEIGHT = 4
_MOST_STEPS = 60
"""In each direction."""
_MOST_FAILURES = 6
"""The scan gives up after so many places in a row that hold no well."""


@dataclass(frozen=True, eq=False)
class AxisScan:
    """One well by itself, at K places along the RF null."""

    z: Floats
    """(K,), rising."""
    peak_volts: Floats
    """(K,): the largest voltage that it takes, or NaN where none within the limits will do."""

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The first and the last z of each unbroken run of places that hold it."""
        runs = groupby(range(len(self.z)), key=np.isfinite(self.peak_volts).__getitem__)
        held = [list(places) for holds, places in runs if holds]
        return [(float(self.z[run[0]]), float(self.z[run[-1]])) for run in held]


def scan_axis(apparatus: Apparatus) -> AxisScan:
    """The first well of `apparatus` at its own frequencies, with no other well to be held.

    The scan goes in quarters of the ions' height, and up to 15 heights each way.
    """
    solver = VoltageSolver(apparatus)
    step = float(length_scale(apparatus.electrodes, apparatus.sites[0])) / _STEPS_PER_HEIGHT
    found = dict(place for side in (-step, step) for place in _outwards(solver, side))
    return AxisScan(*np.array(sorted(found.items())).T)


def _outwards(solver: VoltageSolver, step: float) -> Iterator[tuple[float, float]]:
    lab, failures = solver.apparatus, 0
    site = lab.sites[:1]
    for z in (site[0, 2] + step * np.arange(_MOST_STEPS + 1)).tolist():
        try:
            site = find_on_line(lab.electrodes, np.array([[site[0, 0], 0, z]]), lab.free_x[:1])
            peak = _peak_volts(solver, site)
        except (InputError, UnreachableError):  # The null ends, or the trap's source does.
            yield z, np.nan
            return
        yield z, peak
        failures = 0 if np.isfinite(peak) else failures + 1
        if failures == _MOST_FAILURES:
            return


def _peak_volts(solver: VoltageSolver, site: Floats) -> float:
    lab, well = solver.apparatus, solver.idle.wells[0]
    trap = lab.lumped_trap([well.ions], site)
    constraints = Constraints.of(trap, (well,), lab.confinement)
    system = solver.system_for(constraints, solver.system.envelope)
    volts = system.solve(constraints.targets(solver.idle_squared[None, :1]))
    if volts is None:
        return np.nan
    stiffness = crystal_at(trap, trap.potential(volts[0]), 0 * site).stiffness
    return float(np.abs(volts).max()) if np.linalg.eigvalsh(stiffness).min() > 0 else np.nan
