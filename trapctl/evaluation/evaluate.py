"""The whole error of a run, and its causes.

    infidelity = 1 − ⟨target|ρ|target⟩, over the computing modes

Three things keep ρ from the target. The harmonic motion of the computing modes differs from the
gates, on average over any noise. Phonons leak to the other modes. And the cubic and quartic terms
of the potential distort the state. Their fidelities multiply, except that a Kerr shift and a
phase error are both rotations, and add as amplitudes. `compile`, `dry-run`, `budget` and `optimise`
all report this one figure.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import expm1, log1p
from typing import Protocol

from trapctl.evaluation.fidelity import Infidelity, after_phases, infidelity
from trapctl.evaluation.fidelity.leaks import SLIGHT_LEAK, leak_infidelity
from trapctl.evaluation.run import Run
from trapctl.nonlinear.estimate import NonlinearError, nonlinear_error

CONTROL = "tuning, rounding and crosstalk"
"""The name, among the causes, of the harmonic error of the computing modes without noise."""
LEAK = "phonons lost to other modes"

_CERTAIN = 1 - 1e-9
"""A cause that spoils the run by itself counts as this infidelity, whose logarithm is finite."""
_UNRESOLVED = 1e-6
"""The forward model agrees with Newton's equations to about this infidelity. An estimate of a
smaller part does not make the total an estimate."""
_MINOR_SHARE = 0.01
"""Neither does an estimate of less than this share of the total."""


class Infidelities(Protocol):
    """An error of the computing modes that has been found outside this module."""

    @property
    def infidelity(self) -> float:
        """It leaves out the leak to other modes."""

    @property
    def infidelity_after_phases(self) -> float:
        """The `infidelity` after the best rotation of each mode."""


class NoiseAverage(Infidelities, Protocol):
    """The mean harmonic error under the noise of a lab, with the error that is always there."""

    @property
    def exact(self) -> bool:
        """False if it rests on an expansion in the error. A mean of exact samples is exact."""

    @property
    def alone(self) -> Mapping[str, float]:
        """By the name of each source, the infidelity if that were the only error."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The errors of `run`, and the totals that follow from them."""

    run: Run
    control: Infidelity
    """The harmonic error of the computing modes, without noise."""
    leak: float
    """The infidelity from phonons that pass between the computing modes and the others."""
    nonlinear: NonlinearError
    noise: NoiseAverage | None = None
    """The simulator adds this for a lab that states its noise."""
    solved: Infidelities | None = None
    """The error of a wavefunction that was stepped with the nonlinear terms and any noise. The
    simulator may add it, and it then takes the place of the estimate."""

    @property
    def infidelity(self) -> float:
        """The whole error."""
        if self.solved:
            return combined(self.solved.infidelity, self.leak)
        return self.nonlinear.total(self.harmonic_infidelity)

    @property
    def harmonic_infidelity(self) -> float:
        """The whole error of the same run in a potential with no cubic or quartic terms."""
        return combined(self.noise.infidelity if self.noise else self.control.value, self.leak)

    @property
    def infidelity_after_phases(self) -> float:
        """The whole error, after the best rotation of each mode at the end of the run."""
        if self.solved:
            return combined(self.solved.infidelity_after_phases, self.leak)
        turned = combined(self.harmonic_infidelity_after_phases, self.nonlinear.after_phases)
        return min(self.infidelity, turned)

    @property
    def harmonic_infidelity_after_phases(self) -> float:
        """The harmonic error, after the best rotation of each mode at the end of the run."""
        noise = self.noise
        turned = noise.infidelity_after_phases if noise else self._control_after_phases.value
        return min(self.harmonic_infidelity, combined(turned, self.leak))

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The range in which the whole error lies, if `infidelity` may be off by over twofold."""
        low, high = self.nonlinear.bounds(self.harmonic_infidelity)
        unsure = high > 2 * self.infidelity or low < self.infidelity / 2
        return (low, high) if unsure and high > _UNRESOLVED and not self.solved else None

    @property
    def exact(self) -> bool:
        """Whether no notable part of the two infidelities is an estimate."""
        # A leak and a unitary error are independent only if one of them is slight.
        unitary = self.solved.infidelity if self.solved else self.control.value
        if min(self.leak, unitary) >= SLIGHT_LEAK or (self.noise and not self.noise.exact):
            return False
        if self.solved:
            return True
        minor = self.nonlinear.high < max(_UNRESOLVED, _MINOR_SHARE * self.infidelity)
        return minor and self.control.exact and self._control_after_phases.exact

    @property
    def alone(self) -> dict[str, float]:
        """By the name of each cause, the infidelity if that were the only error."""
        noise = self.noise.alone if self.noise else {}
        return {CONTROL: self.control.value, LEAK: self.leak, **self.nonlinear.causes, **noise}

    @property
    def causes(self) -> dict[str, float]:
        """The parts of `infidelity` by cause, largest first. They add up to it."""
        return apportioned(self.infidelity, self.alone)

    @cached_property
    def _control_after_phases(self) -> Infidelity:
        return after_phases(self.run.actual, self.run.target, self.run.states)


def evaluate(run: Run) -> Evaluation:
    """Find the errors of `run` without noise, with an estimate of the nonlinear ones."""
    control, leak = infidelity(run.error, run.states), leak_infidelity(run.channel, run.states)
    if run.played is None:
        return Evaluation(run, control, leak, NonlinearError())
    lab, start = run.played.apparatus, run.schedule.start
    nonlinear = run.nonlinear or nonlinear_error(run.hamiltonian, lab, start, run.states, run.error)
    return Evaluation(run, control, leak, nonlinear)


def combined(*infidelities: float) -> float:
    """The infidelity 1 − Π(1 − ε) that independent errors ε cause together."""
    total = 0.0
    for one in infidelities:
        total += one * (1 - total)
    return float(total)


def apportioned(total: float, alone: Mapping[str, float]) -> dict[str, float]:
    """Share out an infidelity `total` among its causes, largest first.

    Large errors do not add, but the logarithms of independent fidelities do. So a cause that would
    give the infidelity ε `alone` gets a part in proportion to −ln(1 − ε).
    """
    weights = {name: -log1p(-min(value, _CERTAIN)) for name, value in alone.items()}
    scale = total / (sum(weights.values()) or 1.0)
    return {name: scale * weights[name] for name in sorted(weights, key=lambda n: -weights[n])}


def saturated(variance: float) -> float:
    """The infidelity 1 − exp(−Var G) for an error whose second order, Var G, may pass one."""
    return -expm1(-max(variance, 0.0))
