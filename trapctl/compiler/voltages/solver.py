"""From each ion's ω² to electrode voltages. A request that is missed is an error."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.compiler.voltages.constraints import Constraints
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.compiler.voltages.linear import LinearSystem
from trapctl.errors import UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.trap.crystal import Crystal, IonsLostError, find_crystal
from trapctl.units import ANGULAR_MHZ, NM

_IN_TUNE = 4e-9
"""The largest miss in ω², as a share of the RF's confinement: 0.01 Hz in the reference trap."""
_IN_PLACE = 5 * NM
_USABLE = 0.985
"""Beyond this share of the RF's confinement, the y mode is too soft to survive any rounding."""
_MAX_ITERATIONS = 30
_RELAXED_BY = {"xy": "xy_mhz2", "xz": "xz_mhz2", "yz": "yz_mhz2", "zz": "a range for axial_mhz"}

Solve = Callable[[Floats], Floats | None]


class VoltageSolver:
    """Holds the ions at their sites, with their computing modes at any frequencies asked for.

    Static channels keep the voltages that they have when the ions idle at `idle_omega` (N,).
    """

    def __init__(self, apparatus: Apparatus, idle_omega: Floats) -> None:
        self.trap, self._idle = apparatus.local_trap(), np.square(idle_omega)
        self.constraints = Constraints.of(self.trap, apparatus.confinement)
        self.system = self._system(self.constraints, Envelope.of(apparatus.wiring))
        if (static := apparatus.wiring.static).any():
            envelope = self.system.envelope.pinned(static, self.solve(self._idle[None])[0])
            self.system = self._system(self.constraints, envelope)

    def solve(self, omega_squared: Floats) -> Floats:
        """The least voltages (T, C) for ω² (T, N), each within its limits."""
        volts = self.attempt(omega_squared)
        if volts is None:
            raise UnreachableError(self._obstacle(omega_squared))
        return volts

    def attempt(self, omega_squared: Floats, solve: Solve | None = None) -> Floats | None:
        """The same, or None. `solve` turns targets into voltages, if not the solver's own system.

        The linear constraints are exact for ions on the RF null with every curvature held. The full
        model checks that at the extremes, and otherwise corrects each sample.
        """
        if not ((omega_squared > 0) & (omega_squared < 1.2 * self.constraints.ceiling)).all():
            return None
        solve, targets = solve or self.system.solve, self.constraints.targets(omega_squared)
        checked: slice | Ints = slice(None)
        if not self.constraints.slack.any():
            checked = np.union1d(omega_squared.argmin(axis=0), omega_squared.argmax(axis=0))
        for _ in range(_MAX_ITERATIONS):
            volts = solve(targets)
            wells = None if volts is None else self._wells(volts[checked])
            if wells is None:
                return None
            miss = np.abs(wells.omega_squared - omega_squared[checked]) / self.constraints.ceiling
            if miss.max() < _IN_TUNE and np.abs(wells.offsets).max() < _IN_PLACE:
                return volts
            if isinstance(checked, slice):
                targets = targets - self.constraints.excess(wells, omega_squared)
            checked = slice(None)
        return None

    def reachable(self, ion: int, omega: Floats) -> tuple[float, float]:
        """The lowest and highest ω of one ion while the others stay at `omega` (N,)."""
        start = np.square(omega)
        self.solve(start[None])
        ends = 0.0, 1.2 * self.constraints.ceiling[ion]
        low, high = (self._edge(start, np.where(self._ions == ion, end, start)) for end in ends)
        return float(np.sqrt(low[ion])), float(np.sqrt(high[ion]))

    @cached_property
    def _ions(self) -> Ints:
        return np.arange(len(self._idle))

    def _wells(self, volts: Floats) -> Crystal | None:
        try:
            wells = find_crystal(self.trap, volts)
        except IonsLostError:
            return None
        return wells if np.isfinite(wells.omega_squared).all() else None

    def _works(self, omega_squared: Floats) -> bool:
        return self.attempt(omega_squared[None]) is not None

    def _edge(self, working: Floats, failing: Floats) -> Floats:
        """The last ω² (N,) that works on the way from one to the other."""
        for _ in range(16):
            middle = (working + failing) / 2
            working, failing = (middle, failing) if self._works(middle) else (working, middle)
        return working

    def _obstacle(self, omega_squared: Floats) -> str:
        """What stands in the way of some row of ω² (T, N), and what would be reachable."""
        farthest = np.argsort(-np.abs(omega_squared - self._idle).max(axis=1))
        row = next((r for r in omega_squared[farthest] if not self._works(r)), omega_squared[0])
        cause = self._cause(row)
        shares = 0.4, 0.25, 0.6, 0.1, 0.8
        anchors = [self._idle, *(share * self.constraints.ceiling for share in shares)]
        anchor = next(filter(self._works, anchors), None)
        if anchor is None:
            return f"the trap cannot hold these ions: {cause}.{self._relaxation(row)}"

        # Blame the ion that is out of reach on its own, or else the one that is asked the most.
        suspects = np.argsort(-np.abs(row - anchor))
        alone = (np.where(self._ions == ion, row, anchor) for ion in suspects[:8])
        culprit = next((request for request in alone if not self._works(request)), row)
        ion = int(np.abs(culprit - anchor).argmax())
        nearest = np.minimum(self._edge(anchor, culprit), _USABLE * self.constraints.ceiling)
        asked, edge = np.sqrt(np.abs([row, nearest]))[:, ion] / ANGULAR_MHZ
        side, rounded = ("lowest", np.ceil) if asked < edge else ("highest", np.floor)
        return (
            f"ion {ion} cannot reach {asked:.3f} MHz: {cause}. The {side} reachable frequency is "
            f"{rounded(edge * 1000) / 1000:.3f} MHz.{self._relaxation(row)}"
        )

    def _cause(self, row: Floats) -> str:
        if (row >= self.constraints.ceiling).any():
            return "the RF would no longer confine the y mode"
        volts = self.system.unlimited(self.constraints.targets(row[None]))
        if volts is None:
            return "too few electrodes can change to set every field and curvature"
        ranges = "no voltages within the limits keep to the ranges under [confinement]"
        unconfined = (
            ranges if self.constraints.slack.any() else "another mode would not be confined"
        )
        return self.system.envelope.too_high(volts) or unconfined

    def _relaxation(self, row: Floats) -> str:
        """The fewest of the lesser constraints that are in the way, as a sentence."""
        if len(row) > 16 or (row >= self.constraints.ceiling).any():
            return ""
        targets = self.constraints.targets(row[None])
        for count in range(1, len(_RELAXED_BY) + 1):
            for names in combinations(_RELAXED_BY, count):
                looser = self._system(self.constraints.without(*names), self.system.envelope)
                if looser.solve(targets) is not None:
                    keys = ", ".join(_RELAXED_BY[name] for name in names)
                    return (
                        f" Holding the {' and '.join(names)} curvature is in the way: "
                        f"under [confinement], allow more with {keys}."
                    )
        return ""

    @staticmethod
    def _system(constraints: Constraints, envelope: Envelope) -> LinearSystem:
        return LinearSystem(constraints.rows, constraints.slack, envelope)
