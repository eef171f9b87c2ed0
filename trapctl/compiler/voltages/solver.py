"""Electrode voltages that give wells in fixed places exactly the frequencies asked for.

The least voltages that meet each well's eight linear constraints are checked on the full model.
For crystals, and where the setup allows ranges, that model corrects the constraints until the check
holds.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.constraints import CURVATURE_UNIT, NAMES, SECOND, Constraints
from trapctl.compiler.voltages.correctable import correctable_trap, leaves_errors
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.compiler.voltages.linear import LinearSystem
from trapctl.compiler.voltages.obstacles import obstacle, reachable
from trapctl.errors import UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal, why_lost
from trapctl.trap.response import Response
from trapctl.units import NM

_IN_TUNE = 4e-9
"""The largest error in ω², as a share of the RF's confinement: 0.01 Hz in the reference trap."""
_IN_PLACE = 5 * NM
"""How far a crystal's centre may lie off its well. A single code moves it about as far."""
_MAX_ITERATIONS = 30
"""Correcting the constraints gains a digit in each round, unless no voltages exist."""
_STIFFENINGS, _STIFFENING = 3, 0.5
"""A crystal that is not held at first is tried again so often, with this share more axial ω²."""
_SLOPE_STEP = 1e-4
"""The share of ω² over which the voltages' derivative is taken. They are all but linear in it."""
_DEGREE, _NODES_A_TERM = 4, 2
"""Along a ramp, the correction is a polynomial of this degree in each ω², fitted to so many samples
for each of its terms."""
_BEYOND_REACH = 1.2
"""The most that a well can have is only estimated, so up to this multiple of it is tried."""


class VoltageSolver:
    """Holds the ions of `apparatus` in the wells of `idle`, at any frequencies asked for.

    By default those are the wells at the start. Static channels keep the voltages that they have
    in `idle`, unless an `envelope` has them pinned already.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        idle: Configuration | None = None,
        envelope: Envelope | None = None,
    ) -> None:
        self.apparatus, self.idle = apparatus, idle or apparatus.start
        self.idle_squared = np.square(self.idle.well_omega)
        wells = self.idle.wells
        frames = np.array([well.frame for well in wells])
        self.trap = correctable_trap(apparatus, self.idle.groups, apparatus.centres(wells), frames)
        self.constraints = Constraints.of(self.trap, wells, apparatus.confinement)
        self.system = self.system_for(self.constraints, envelope or Envelope.of(apparatus.wiring))
        self.last_loss = ""
        """Why the last attempt did not hold the ions, if it got that far."""
        self._linear_at: dict[LinearSystem, set[tuple[float, ...]]] = defaultdict(set)
        """The rows of ω² at which a system's linear constraints have been found exact."""
        if envelope is None and (static := apparatus.wiring.static).any():
            pinned = self.system.envelope.pinned(static, self.solve(self.idle_squared[None])[0])
            self.system = self.system_for(self.constraints, pinned)

    def solve(self, omega_squared: Floats) -> Floats:
        """The least voltages (T, C) within the limits, for the wells' `omega_squared` (T, W)."""
        volts = self.attempt(omega_squared)
        if volts is None:
            raise UnreachableError(obstacle(self, omega_squared))
        return volts

    def attempt(self, omega_squared: Floats) -> Floats | None:
        """The least voltages (T, C) for the wells' `omega_squared` (T, W), or None if none exist.

        The linear constraints are exact for lone ions on the RF null with every curvature held. The
        full model checks that at the extremes, and otherwise corrects them.
        """
        constraints, self.last_loss = self.constraints, ""
        if not ((omega_squared > 0) & (omega_squared < _BEYOND_REACH * constraints.top)).all():
            return None
        targets, powers = constraints.targets(omega_squared), _powers(omega_squared)
        ranged = constraints.slack.any()
        if not ranged:
            widest = omega_squared[:, np.argsort(-np.ptp(omega_squared, axis=0))[:4]]
            extremes = np.union1d(widest.argmin(axis=0), widest.argmax(axis=0))
            unchecked = {tuple(row) for row in omega_squared[extremes].tolist()}
            unchecked -= self._linear_at[self.system]
            excess = self._excess(np.array(sorted(unchecked))) if unchecked else np.zeros(0)
            if excess is None:
                return None
            if not excess.any():
                self._linear_at[self.system] |= unchecked
                return self.system.solve(targets)
        if ranged or len(powers) < 2 * _NODES_A_TERM * powers.shape[1]:
            excess = self._excess(omega_squared)
            return None if excess is None else self.system.solve(targets - excess)
        # What a ramp's targets lack is smooth in ω², so a polynomial through some samples has it.
        swept = np.append(0, np.abs(np.diff(omega_squared, axis=0)).max(axis=1).cumsum())
        evenly = np.linspace(0, swept[-1], _NODES_A_TERM * powers.shape[1])
        nodes = np.unique(np.searchsorted(swept, evenly))
        excess = self._excess(omega_squared[nodes])
        if excess is None:
            return None
        return self.system.solve(targets - powers @ np.linalg.lstsq(powers[nodes], excess, 1e-7)[0])

    def crystal(self, omega_squared: Floats) -> Crystal:
        """The ions at rest under the voltages for one row of `omega_squared` (W,)."""
        return self.apparatus.settled(self.solve(omega_squared[None])[0], self._places)

    def tuning_volts(self, well: int, omega_squared: Floats) -> Floats:
        """dV/dω² (C,) for one `well` alone, while all have `omega_squared` (W,)."""
        step = _SLOPE_STEP * omega_squared * (np.arange(len(omega_squared)) == well)
        lower, upper = self.solve(omega_squared + np.array([-step, step]))
        return np.asarray((upper - lower) / (2 * step[well]))

    def pushing_volts(self, well: int, omega_squared: Floats) -> Floats:
        """The voltages (C,) that give the computing mode of one `well` a unit of acceleration."""
        field = np.eye(len(self.constraints.slack))[[0, well * len(NAMES)]] * [[0], [1]]
        still, pushed = self.system.nearest(field)
        crystal, ion = self.crystal(omega_squared), self.idle.wells[well].ions[0]
        mode = crystal.modes(self.idle.groups, self.idle.ion_frames).vectors[:, [3 * ion]]
        return np.asarray((pushed - still) / (Response(crystal).force(mode)[0] @ (pushed - still)))

    def reachable(self, well: int) -> tuple[float, float]:
        """The lowest and highest ω of one `well` while the others idle."""
        self.solve(self.idle_squared[None])
        return reachable(self, well)

    @staticmethod
    def system_for(constraints: Constraints, envelope: Envelope) -> LinearSystem:
        """The linear problem of meeting `constraints` within `envelope`."""
        return LinearSystem(constraints.rows, constraints.slack, envelope)

    def _excess(self, omega_squared: Floats) -> Floats | None:
        """By how much (T, K) the linear targets are too high, or None if no voltages will do."""
        constraints, near = self.constraints, self._places
        targets = constraints.targets(omega_squared)
        excess, last = np.zeros_like(targets), None
        stiffenings = _STIFFENINGS * any(len(well.ions) > 1 for well in constraints.wells)
        for _ in range(_MAX_ITERATIONS):
            volts = self.system.solve(targets - excess)
            if volts is None:
                return None
            crystal, held = self.apparatus.try_settling(volts, near)
            if not held.all() and last is None and stiffenings:
                # A negative quartic term can pull a crystal apart that a firmer well keeps.
                stiffenings -= 1
                firmer = constraints.reach.second_squared(omega_squared) / CURVATURE_UNIT
                excess[:, SECOND :: len(NAMES)] -= _STIFFENING * firmer * ~held[:, None]
                continue
            if not held.all():
                self.last_loss = why_lost(crystal, (held.argmin(),))
                return None
            offsets, squares = constraints.residuals(crystal, omega_squared)
            if leaves_errors(self.apparatus):
                # A well may lie a little off the RF null, so only its place along the null counts.
                offsets = self._lines * np.vecdot(offsets, self._lines)[..., None]
            in_tune = np.abs(squares) < _IN_TUNE * constraints.reach.ceiling[:, None]
            if in_tune.all() and np.abs(offsets).max() < _IN_PLACE:
                return excess
            step = constraints.excess(crystal, offsets, squares)
            if last is None:
                # The search sets out from here from now on. An ion midway between two expansions of
                # the trap would otherwise change from one to the other, and its ω by a hertz.
                near = crystal.positions
            excess, last = _accelerated(excess, step, last), (excess, step)
        return None

    @cached_property
    def _lines(self) -> Floats:
        """(W, 3): each well's own axis that runs along the RF null."""
        axes = self.trap.axes
        return np.where(self.constraints.reach.axial[:, None], axes[:, 0], axes[:, 2])

    @cached_property
    def _places(self) -> Floats:
        """(N, 3): about where the ions rest."""
        return self.apparatus.places(self.idle)


def _accelerated(excess: Floats, step: Floats, last: tuple[Floats, Floats] | None) -> Floats:
    """The next `excess` (T, K), given its plain `step`, and the `last` excess with its step.

    In an anharmonic well plain steps overshoot, and settle slowly. This is the secant method for
    many unknowns, which is known as Anderson's acceleration.
    """
    if last is None:
        return excess + step
    change = step - last[1]
    share = np.vecdot(step, change) / np.maximum(np.vecdot(change, change), np.finfo(float).tiny)
    return np.asarray(excess + step - share.clip(-1, 1)[:, None] * (excess - last[0] + change))


def _powers(omega_squared: Floats) -> Floats:
    """(T, terms): one, and the Chebyshev polynomials of each ω² (T, W) that changes."""
    spans = np.ptp(omega_squared, axis=0)
    scaled = 2 * (omega_squared - omega_squared.min(axis=0))[:, spans > 0] / spans[spans > 0] - 1
    powers = np.polynomial.chebyshev.chebvander(scaled, _DEGREE)[..., 1:]
    return np.hstack([np.ones((len(scaled), 1)), powers.reshape(len(scaled), -1)])
