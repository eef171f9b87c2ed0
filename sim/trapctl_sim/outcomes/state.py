"""The state of the computing modes at the end of a run, with all the noise of the lab."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.errors import InputError
from trapctl.evaluation.fidelity.mode_state import ModeState
from trapctl.evaluation.fidelity.polynomials import TooCostlyError
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.setup.noise import Noise
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.outcomes.clusters import clusters_of
from trapctl_sim.outcomes.distribution import Distribution, exact_distribution
from trapctl_sim.outcomes.draws import Draws
from trapctl_sim.outcomes.fock_basis import Characteristic, diagonals, wavenumbers
from trapctl_sim.outcomes.mixture import Mixture
from trapctl_sim.outcomes.sampling import exact_shots
from trapctl_sim.outcomes.semiclassical import semiclassical_shots
from trapctl_sim.outcomes.stepped import Stepped
from trapctl_sim.tdse.solver import Solution

Method = Literal["exact", "sampled", "approximate"]

MAX_SHOTS = 10_000_000
"""The most phonon numbers, over all shots and modes, that are drawn at once. They fill 80 MB."""
MAX_LEVELS = 1000
"""The most Fock levels of one mode's populations or density matrix."""
_LISTING_SHOTS = 2000
"""The shots that stand in for too large a distribution. They give a chance of 1 % to a fifth."""
_FEWEST_LISTING_SHOTS, _LISTING_WORK = 100, 2e5
"""A state with many terms gets fewer of them, so that terms times shots stay near that work."""
_COMPLETE = 1e-5
"""A list of levels or of outcomes that misses less of the state than this is complete."""
_FEW_LEVELS = 16
"""So few levels of a state without noise are cheap enough to be found to eight digits."""
_PILOT_DRAWS = 4
"""The draws on which the grid of an integral over χ is chosen."""


@dataclass(frozen=True, eq=False)
class MotionalState:
    """The computing modes at the end of a run, in the frame that rotates with each.

    An ion's number stands for the computing mode of its well. Quadratures have no unit:
    a = (x + ip)/√2. Joint phonon numbers have one entry for each computing mode.
    """

    source: Mixture | Stepped = field(repr=False)
    """The draws of the noise, applied to the inputs or to a stepped wavefunction."""
    ion_modes: tuple[int, ...]
    """The computing mode of each ion."""

    @property
    def mean_phonons(self) -> Floats:
        """The mean phonon number of each computing mode."""
        mean, variance = self.source.moments
        return np.asarray(np.maximum((mean**2 + variance).sum(axis=0) - 1, 0) / 2)

    @property
    def joint_populations(self) -> dict[tuple[int, ...], float]:
        """The chances of the likeliest joint Fock states, in descending order."""
        return self._joint[0].likeliest()

    @property
    def joint_method(self) -> Method:
        """Whether those chances are computed, counted in exact shots, or counted in rough ones."""
        return self._joint[1]

    def populations(self, ion: int, levels: int | None = None) -> Floats:
        """The chances of 0, 1, 2, … phonons on one ion.

        Args:
            ion: Its number.
            levels: How many to give. By default as many as hold all but 1e-5 of the state.
        """
        return self._resolved(ion, levels, full=False)[:, 0].real.clip(0, 1)

    def density_matrix(self, ion: int, levels: int | None = None) -> Complexes:
        """One ion's reduced density matrix in the Fock basis, which `to_qutip` takes.

        Args:
            ion: Its number.
            levels: The size of the matrix. By default it holds all but 1e-5 of the state.
        """
        size = len(self.populations(ion)) if levels is None else levels
        lower = self._resolved(ion, size, full=True)
        row, column = np.indices(lower.shape)
        entries = lower[np.minimum(row, column), abs(row - column)]
        return np.asarray(entries.real + 1j * np.sign(row - column) * entries.imag, complex)

    def wigner(self, ion: int, x: ArrayLike, p: ArrayLike) -> Floats:
        """One ion's Wigner function, as an array (len(p), len(x)). It integrates to one.

        Args:
            ion: Its number.
            x: The positions of the grid.
            p: Its momenta.
        """
        return self.mode_state(self.mode_of(ion)).wigner(
            np.array(x, float, ndmin=1), np.array(p, float, ndmin=1)
        )

    def characteristic(self, ions: int | Sequence[int], beta: ArrayLike) -> Complexes:
        """The characteristic function χ(β) = ⟨exp(β a† − β* a)⟩ of one ion, or of several jointly.

        Args:
            ions: An ion's number, or a list of them.
            beta: The points, in any shape. For a list of ions, the last axis has a β for each.
        """
        points = np.asarray(beta, complex)
        if isinstance(ions, Integral | int):
            ions, points = [ions], points[..., None]
        modes = [self.mode_of(ion) for ion in ions]
        if points.shape[-1:] != (len(modes),) or len(set(modes)) < len(modes):
            raise InputError(
                "give ions in different wells, and one β for each along the last axis."
            )
        k = wavenumbers(points).swapaxes(-1, -2).reshape(*points.shape[:-1], -1)
        return self._averaged(modes)(k)

    def sample(self, shots: int, seed: int | np.random.Generator | None = None) -> Ints:
        """Joint phonon numbers, with a row for each shot and a column for each computing mode.

        Args:
            shots: How many times the run is repeated.
            seed: The same seed gives the same shots. By default they differ each time.
        """
        most = MAX_SHOTS // self.source.count
        if not isinstance(shots, Integral) or not 1 <= shots <= most:
            raise InputError(f"the number of shots must be from 1 to {most:,}, not {shots}.")
        if isinstance(seed, Integral) and seed < 0:
            raise InputError(f"a seed is a whole number from 0, not {seed}.")
        rng, (known, method) = np.random.default_rng(seed), self._joint
        total = known.chances.sum()
        if isinstance(self.source, Stepped) or (method == "exact" and total > 1 - _COMPLETE):
            return np.asarray(rng.choice(known.outcomes, shots, p=known.chances / total))
        return self._shots(self.source, shots, rng, exact=method != "approximate")[0]

    def counts(
        self, shots: int, seed: int | np.random.Generator | None = None
    ) -> dict[tuple[int, ...], int]:
        """How often each joint Fock state is found, commonest first.

        Args:
            shots: How many times the run is repeated.
            seed: As for `sample`.
        """
        return dict(Counter(map(tuple, self.sample(shots, seed).tolist())).most_common())

    def mode_of(self, ion: int) -> int:
        """The number of an ion's computing mode.

        Args:
            ion: Its number.
        """
        if not isinstance(ion, Integral) or not 0 <= ion < len(self.ion_modes):
            raise InputError(
                f"there is no ion {ion}. The ions are numbered 0 to {len(self.ion_modes) - 1}."
            )
        return self.ion_modes[ion]

    def mode_state(self, mode: int) -> ModeState:
        """One computing mode by itself, with its Wigner function and its marginal.

        Args:
            mode: Its number.
        """
        centre = self.source.moments[0][:, mode]
        return ModeState(self._averaged([mode]), centre, self.source.radius(mode))

    def lowest_populations(self, mode: int, levels: int) -> tuple[float, ...]:
        """P(0) … P(levels − 1) of a computing mode. Empty if it spreads over thousands of levels.

        Args:
            mode: Its number.
            levels: How many to give.
        """
        found = self._diagonals(mode, (levels, 1))
        return () if found is None else tuple(found[:, 0].real.clip(0, 1).round(9).tolist())

    @cached_property
    def _joint(self) -> tuple[Distribution, Method]:
        if isinstance(self.source, Stepped):
            return self.source.distribution, "exact"
        with suppress(TooCostlyError):
            return exact_distribution(self.source), "exact"
        shots, method = self._shots(self.source, None, np.random.default_rng(0), exact=True)
        outcomes, counts = np.unique(shots, axis=0, return_counts=True)
        return Distribution(outcomes, counts / len(shots)), method

    def _shots(
        self, mixture: Mixture, shots: int | None, rng: np.random.Generator, *, exact: bool
    ) -> tuple[Ints, Method]:
        """Draw the `shots`, or by default enough of them to stand in for the distribution."""
        if exact:
            with suppress(TooCostlyError):
                return exact_shots(mixture, shots or _listing_shots(mixture), rng), "sampled"
        levels = self._all_populations
        return semiclassical_shots(mixture, levels, shots or _LISTING_SHOTS, rng), "approximate"

    @cached_property
    def _all_populations(self) -> list[Floats | None]:
        return [self._whole_diagonal(mode) for mode in range(self.source.count)]

    def _averaged(self, modes: Sequence[int], draws: int | None = None) -> Characteristic:
        """χ of `modes` as the mean over so many `draws`, by default all that are affordable."""

        def characteristic(k: Floats) -> Complexes:
            points = k.reshape(-1, k.shape[-1])
            used = draws or self.source.affordable_draws(len(points), modes)
            values = self.source.characteristics(points, modes, used)
            return np.asarray(values.mean(axis=0).reshape(k.shape[:-1]))

        return characteristic

    def _diagonals(self, mode: int, shape: tuple[int, int]) -> Complexes | None:
        source = self.source
        if isinstance(source, Stepped) and not source.blur(mode).any():
            return source.unblurred_diagonals(mode, shape)
        distance = float(np.hypot(*source.moments[0][:, mode]))
        if distance > (clear := sqrt(2 * shape[0]) + 3) and distance > source.radius(mode) + clear:
            return np.zeros(shape, complex)
        # A blur with the least variance σ² damps χ by exp(−σ²|ξ|²), which is 1e-10 at this reach.
        reach = sqrt(23 / max(np.linalg.eigvalsh(source.blur(mode)).min(), 1e-9))
        whole = self._averaged([mode])
        if source.draws == 1:
            tolerance = _COMPLETE / (1000 if shape[0] <= _FEW_LEVELS else 10)
            return diagonals(whole, whole, shape, reach, tolerance)
        return diagonals(whole, self._averaged([mode], _PILOT_DRAWS), shape, reach, _COMPLETE / 10)

    def _whole_diagonal(self, mode: int) -> Floats | None:
        """One mode's populations up to where they are complete, if `MAX_LEVELS` are enough."""
        # A thermal tail reaches twelve times the mean, but no state passes its radius.
        reach = self.source.radius(mode) + np.hypot(*self.source.moments[0][:, mode])
        levels = int(min(16 + 12 * self.mean_phonons[mode], reach**2 / 2))
        while self.mean_phonons[mode] < MAX_LEVELS / 2:
            if (found := self._diagonals(mode, (min(levels, MAX_LEVELS), 1))) is None:
                break
            totals = found[:, 0].real.cumsum()
            if totals[-1] > 1 - _COMPLETE:
                return found[: 1 + np.argmax(totals > totals[-1] - _COMPLETE / 100), 0].real
            if levels >= MAX_LEVELS:
                break
            levels *= 2
        return None

    def _resolved(self, ion: int, levels: int | None, *, full: bool) -> Complexes:
        """The main diagonal of an ion's density matrix, or if `full` all that lie below it too."""
        mode = self.mode_of(ion)
        found: Complexes | None
        if levels is None:
            diagonal = self._whole_diagonal(mode)
            found = None if diagonal is None else diagonal[:, None] + 0j
        elif not isinstance(levels, Integral) or not 1 <= levels <= MAX_LEVELS:
            raise InputError(f"the number of levels must be from 1 to {MAX_LEVELS}, not {levels}.")
        elif full and levels > MAX_LEVELS // 4:
            raise InputError(f"a density matrix may have {MAX_LEVELS // 4} levels, not {levels}.")
        else:
            found = self._diagonals(mode, (levels, levels if full else 1))
        if found is None:
            raise InputError(
                f"ion {ion} ends with about {self.mean_phonons[mode]:.4g} phonons, spread over "
                f"more than {MAX_LEVELS} Fock levels. Its characteristic function is still at hand."
            )
        return found


def final_state(
    run: Run, ensemble: Ensemble | None = None, solution: Solution | None = None
) -> MotionalState:
    """The state at the end of `run`, under the noise of `ensemble`.

    If there is a `solution` of the Schrödinger equation, the noise acts on its wavefunction. Noise
    that heats beyond any affordable basis also hides the nonlinear terms, and acts on the inputs.
    """
    count, frames = len(run.states), run.schedule.frames[-1]
    draws = Draws.of(ensemble, run.played.noise if run.played else Noise(), count)
    unwind, ion_modes = AffineMap.rotation(-frames), tuple(run.schedule.end.ion_modes)
    if solution:
        stepped = Stepped(solution.final, unwind @ run.actual, draws)
        if stepped.has_room or run.entangled is not None:
            return MotionalState(stepped, ion_modes)
    whole = unwind.embedded(range(count), run.whole.modes) @ run.whole
    return MotionalState(Mixture.after(whole, run.states, draws), ion_modes)


def _listing_shots(mixture: Mixture) -> int:
    terms = sum(len(cluster.terms.weights) for cluster in clusters_of(mixture))
    return int(np.clip(_LISTING_WORK / terms, _FEWEST_LISTING_SHOTS, _LISTING_SHOTS))
