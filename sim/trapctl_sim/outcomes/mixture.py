"""The noisy state after harmonic motion: a mixture of Gaussian maps on a product of input states.

Each draw of the noise is a Gaussian unitary r → S r + d, followed by a random displacement with the
covariance Y. So for any modes, however many others there are,

    χ(k) = mean over the draws of exp(i k·d − k Y k/2) Π_j χ_j((Sᵀk)_j).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import log2
from typing import Self

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.evaluation.fidelity.mode_state import ModeState
from trapctl.gaussian.channel import nearest_symplectic
from trapctl.gaussian.maps import AffineMap, quadratures
from trapctl.model.moments import Spread
from trapctl.model.states import Comb, closed_form
from trapctl.program.states import VACUUM, Coherent, Squeezed, State
from trapctl_sim.outcomes.draws import Draws

_NOTABLE_LEAK = 1e-3
"""Another mode that exchanges less amplitude with the computing modes, 1e-6 of a phonon, is left
out of the state."""
_FAINT = 5e-3
"""An input that passes less than this share of its amplitude to a mode counts by its mean and
covariance alone. Its higher moments enter with the cube of that share."""
_EVALUATIONS = 3e7
"""The peaks or Fock levels of inputs at which one request may evaluate χ, about a second. Larger
requests use fewer draws."""
_FEWEST_DRAWS = 32
"""With fewer, a picture of a dephased state would show the single draws."""
_BATCH = 2**15
"""χ is evaluated at so many points at once, which stay in the cache."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """K draws on N modes. The first `count` are the computing modes, and the rest is traced out."""

    states: tuple[State, ...]
    count: int
    matrices: Floats
    """The symplectic matrix (K, 2N, 2N) of each draw."""
    shifts: Floats
    """The displacement (K, 2N) of each draw."""
    blurs: Floats
    """(K, 2N, 2N): the covariance of the random displacement at the end."""
    kicks: Floats
    """(K′, 2N): unit normal numbers, for where that displacement has to be drawn too."""

    @classmethod
    def after(cls, whole: AffineMap, states: Sequence[State], draws: Draws | None = None) -> Self:
        """The computing modes' `states` after the noise of `draws` and then the map `whole`.

        Any further modes of `whole` start in the vacuum.
        """
        count, draws = len(states), draws or Draws.none(len(states))
        inflow = np.square(whole.matrix[quadratures(range(count), whole.modes)]).sum(axis=0)
        others = np.flatnonzero(inflow.reshape(2, -1).mean(axis=0)[count:] > _NOTABLE_LEAK**2)
        kept = nearest_symplectic(whole.block([*range(count), *(count + others).tolist()]))
        own = quadratures(range(count), kept.modes)
        played = kept.matrix[:, own]
        matrices = np.repeat(kept.matrix[None], len(draws.errors), axis=0)
        matrices[:, :, own] = played @ draws.errors[..., :-1]
        # A displacement of the modes that are traced out changes nothing for the others.
        counted = np.isin(np.arange(2 * kept.modes), own)
        shifts = (draws.errors[..., -1] @ played.T + kept.shift) * counted
        # Forces act all along the run, so half of their blur comes before a draw and half after.
        early, late = matrices[:, :, own], played @ draws.covariance @ played.T
        blurs = (early @ draws.covariance @ early.mT + late) / 2 * np.outer(counted, counted)
        kicks = np.zeros((len(draws.kicks), 2 * kept.modes))
        kicks[:, own] = draws.kicks
        return cls((*states, *[VACUUM] * len(others)), count, matrices, shifts, blurs, kicks)

    @property
    def draws(self) -> int:
        return len(self.matrices)

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.states)

    @cached_property
    def gains(self) -> Floats:
        """(N, N): the root-mean-square amplitude that each mode receives from each input."""
        modes = len(self.states)
        squares = np.square(self.matrices).mean(axis=0).reshape(2, modes, 2, modes)
        return np.asarray(np.sqrt(squares.sum(axis=(0, 2)) / 2))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance (2, count) of the x and p of each computing mode."""
        means = self.matrices @ self.spread.mean + self.shifts
        variances = np.vecdot(self.matrices @ self.spread.covariance, self.matrices)
        variances += np.diagonal(self.blurs, axis1=1, axis2=2)
        mean, variance = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
        return mean.reshape(2, -1)[:, : self.count], variance.reshape(2, -1)[:, : self.count]

    def blur(self, mode: int) -> Floats:
        """(K, 2, 2): the covariance of one mode's random displacement in each draw."""
        rows = quadratures([mode], len(self.states))
        return self.blurs[:, rows][:, :, rows]

    def radius(self, mode: int) -> float:
        """How far from its mean the Wigner function of one mode reaches."""
        rows = quadratures([mode], len(self.states))
        blocks = self.matrices[:, rows].reshape(self.draws, 2, 2, -1).transpose(0, 3, 1, 2)
        reaches = np.linalg.norm(blocks, 2, axis=(2, 3)) * [_alone(s).radius for s in self.states]
        # A Gaussian has fallen below 1e-9 at six and a half standard deviations.
        blurred = (
            np.square(reaches).sum(axis=1) + 6.5**2 * np.linalg.eigvalsh(self.blur(mode))[:, 1]
        )
        centres = self.matrices[:, rows] @ self.spread.mean + self.shifts[:, rows]
        return float((np.sqrt(blurred) + np.hypot(*(centres - centres.mean(axis=0)).T)).max())

    def affordable_draws(self, points: int, modes: Sequence[int]) -> int:
        """How many draws `characteristics` can take at so many `points` in about a second."""
        forms = [closed_form(self.states[source]) for source in self._strong(modes)]
        size = sum(2 * len(form.centres) if isinstance(form, Comb) else len(form) for form in forms)
        most = _EVALUATIONS / max(1, points * size)
        return min(self.draws, int(2 ** int(log2(max(_FEWEST_DRAWS, most)))))

    def characteristics(self, k: Floats, modes: Sequence[int], draws: int) -> Complexes:
        """(draws, P): χ of each of the first `draws`, at the points `k` (P, 2m) of `modes`."""
        total, strong = len(self.states), self._strong(modes)
        rows = quadratures(modes, total)
        matrices = self.matrices[:draws, rows]
        faint = matrices * ~np.tile(np.isin(np.arange(total), strong), 2)
        means = self.shifts[:draws, rows] + faint @ self.spread.mean
        covariances = (
            self.blurs[:draws, rows][:, :, rows] + faint @ self.spread.covariance @ faint.mT
        )
        values = np.empty((len(matrices), len(k)), complex)
        step = max(1, _BATCH // len(matrices))
        for start in range(0, len(k), step):
            part = k[start : start + step]
            squares = (part[:, :, None] * part[:, None]).reshape(len(part), -1)
            blurred = covariances.reshape(len(matrices), -1) @ squares.T
            found = np.exp(1j * (means @ part.T) - blurred / 2)
            for source in strong:
                own = part @ matrices[:, :, [source, total + source]]
                found *= _alone(self.states[source]).characteristic(own)
            values[:, start : start + step] = found
        return values

    def _strong(self, modes: Sequence[int]) -> list[int]:
        """The inputs of which `modes` need more than the mean and the covariance."""
        reaching = np.flatnonzero(self.gains[list(modes)].max(axis=0) > _FAINT).tolist()
        return [source for source in reaching if not _is_gaussian(self.states[source])]


def _is_gaussian(state: State) -> bool:
    return state == VACUUM or isinstance(state, Coherent | Squeezed)


@lru_cache(maxsize=1024)
def _alone(state: State) -> ModeState:
    return ModeState.after(AffineMap.identity(1), [state], Spread.of([state]), 0)
