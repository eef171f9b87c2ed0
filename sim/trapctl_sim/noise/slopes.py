"""How the computing modes answer a slow change of a voltage or of the RF amplitude."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Floats
from trapctl.evaluation.run import Run
from trapctl.gaussian.interval import block_diagonal
from trapctl.model.mode_functions import Pairs
from trapctl.model.modes import computing_vectors
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.trap.response import Response, trap_slopes

_RF_STEP = 1e-5
"""The relative change of the RF amplitude for a finite difference, which is then good to 1e-5."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The slopes of M computing modes, for C channels. Each array may have leading axes.

    Over a period of the motion, a change of the trap adds H/ħ = Σ_jk h_jk a_j† a_k. The R = M + P
    rates that are kept are the M detunings h_jj, and then the hopping h_jk of P pairs of modes.
    """

    per_volt: Floats
    """(R, C): ∂h/∂V, with the ions' move into another curvature and towards each other."""
    per_gain: Floats
    """(R,): ∂h/∂ln V, if all voltages grow together."""
    per_rf: Floats
    """(R,): ∂h/∂ln(RF amplitude)."""
    push: Floats
    """(M, C): a voltage V drives each mode as dα/dt = i · push · V."""
    rf_push: Floats
    """(M,): the same for a relative change of the RF amplitude. It is zero on an RF null."""

    @classmethod
    def of(
        cls,
        crystal: Crystal,
        volts: Floats,
        run: Run,
        pairs: Pairs,
        mixing: Floats | None = None,
    ) -> Self:
        """The slopes of the ions `crystal` under `volts` (..., C).

        The modes are the `coordinates` of a `run`, or the combinations of those in the columns of
        `mixing` (M, M).
        """
        count = len(run.states)
        mixing = np.eye(count) if mixing is None else mixing
        entries = [*((mode, mode) for mode in range(count)), *pairs]
        rows, columns = np.transpose(entries)

        vectors = coordinates(crystal, run) @ mixing

        def stiffness(ions: Crystal) -> Floats:
            # The vectors stay as they are. Where two modes cross, any change would swing them.
            whole = block_diagonal(ions.secular.stiffness) + ions.mutual
            products = vectors[..., rows] * (whole @ vectors)[..., columns]
            return np.asarray(products.sum(axis=-2))

        nominal = stiffness(crystal)
        omega = np.sqrt(np.abs(nominal[..., :count]))
        to_rate = 1 / (2 * np.sqrt(omega[..., rows] * omega[..., columns]))
        force, by_volt = trap_slopes(crystal, vectors, entries)
        per_force = np.sqrt(crystal.trap.masses[0] / (2 * hbar * omega))
        per_volt = by_volt * to_rate[..., None]
        return cls(
            per_volt,
            np.vecdot(per_volt, volts[..., None, :]),
            (stiffness(_with_stronger_rf(crystal, volts)) - nominal) / _RF_STEP * to_rate,
            force * per_force[..., None],
            rf_force(crystal, volts, vectors) * per_force,
        )

    def __getitem__(self, moment: int) -> Self:
        return type(self)(*(getattr(self, field.name)[moment] for field in fields(self)))

    def weighted(self, weights: Floats) -> Self:
        """These slopes, with each of the R rates multiplied by its one of `weights`."""
        return replace(
            self,
            per_volt=self.per_volt * weights[:, None],
            per_gain=self.per_gain * weights,
            per_rf=self.per_rf * weights,
        )


def coordinates(crystal: Crystal, run: Run) -> Floats:
    """The vectors (..., 3N, M) in `crystal` of the computing coordinates of a `run`."""
    frames = run.turning.frames_at(crystal.positions)
    return computing_vectors(crystal.secular.stiffness, crystal.mutual, run.schedule.start, frames)


def rf_force(crystal: Crystal, volts: Floats, vectors: Floats) -> Floats:
    """∂/∂ln(RF amplitude) of the acceleration (..., M) of modes with these `vectors` (..., 3N, M).

    On a slope of the pseudopotential Φ, a static force holds the ion against −∇Φ, which goes as the
    square of the amplitude. So noise at a mode's frequency pushes with 2∇Φ, and heats that mode at
    the rate (∇Φ)² S(ω)/mħω. `crystal` holds the ions under `volts` (..., C).
    """
    trap = replace(crystal.trap, rf=crystal.trap.rf * (1 + _RF_STEP))
    pushed = crystal_at(trap, trap.potential(volts), crystal.offsets).gradient - crystal.gradient
    each = np.vecdot(Response(crystal).force_by_gradient, pushed[..., None, :]) / _RF_STEP
    return np.asarray(np.vecdot(vectors.mT, each.reshape(*each.shape[:-2], 1, -1)))


def _with_stronger_rf(crystal: Crystal, volts: Floats) -> Crystal:
    """The ions under an RF amplitude that is larger by `_RF_STEP`, moved by the force of that."""
    trap = replace(crystal.trap, rf=crystal.trap.rf * (1 + _RF_STEP))
    potential = trap.potential(volts)
    pushed = crystal_at(trap, potential, crystal.offsets).gradient - crystal.gradient
    moved = np.linalg.solve(crystal.hessian, -pushed.reshape(*pushed.shape[:-2], -1, 1))
    return crystal_at(trap, potential, crystal.offsets + moved.reshape(pushed.shape))
