"""GKP states as qubits: their stabilisers, and what an ideal decoder would read.

The decoder rounds x and p to multiples of √π. It reads Z as the sign of cos √π x, and X as the sign
of cos √π p. Those square waves are Fourier series of displacements, so every decoded Pauli value is
a sum of χ over the lattice √π m. The fidelity of q decoded qubits with the ideal outcome is

    F = 2^−q Σ_m χ_ideal(m)* χ(√π m) Π_i sinc(π m_i/2).

That sum is taken for each group of one or two qubits that the circuit entangles. A larger group has
too many terms, and is judged by the Gaussian shifts of its peaks instead: see `gkp_shifts`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil, log, pi, sqrt

import numpy as np
from scipy.sparse.csgraph import connected_components

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.errors import InputError
from trapctl.evaluation.run import Run
from trapctl.files.spec import TYPED_DIGITS
from trapctl.gaussian.maps import AffineMap, quadratures
from trapctl.program.states import Gkp
from trapctl_sim.outcomes.gkp_shifts import IdealQubits, shift_infidelity
from trapctl_sim.outcomes.mixture import Mixture
from trapctl_sim.outcomes.state import MotionalState

_ROOT_PI = sqrt(pi)
_FAINTEST = 1e-11
"""Terms of a lattice sum that the peaks' width damps below this are left out."""
_MOST_POINTS = 3e6
"""The most points of the lattice among which the terms of one sum are sought."""
_CLASSES = {"I": (0, 0), "Z": (1, 0), "X": (0, 1), "Y": (1, 1)}
"""For each Pauli operator, whether its displacements have an odd m_x and an odd m_p."""


@dataclass(frozen=True)
class GkpQubit:
    """One computing mode that ends with a GKP qubit."""

    mode: int
    ions: tuple[int, ...]
    """The ions in the well whose mode holds the qubit."""
    stabilisers: tuple[float, float]
    """The real parts of ⟨exp(−2i√π p)⟩ and of ⟨exp(2i√π x)⟩: S_X and S_Z."""
    paulis: tuple[float, float, float]
    """⟨X⟩, ⟨Y⟩ and ⟨Z⟩ after ideal decoding."""


@dataclass(frozen=True, eq=False)
class GkpReport:
    """The GKP qubits at the end of a run."""

    qubits: tuple[GkpQubit, ...]
    infidelity: float | None
    """The infidelity of all decoded qubits together, if the gates are a logical operation."""
    exact: bool
    """False if three or more qubits are entangled, and judged by the shifts of their peaks."""
    state: MotionalState
    peaks: Floats
    """(2M, 2M): the covariance of a peak of the Wigner function after perfect gates."""

    def pauli(self, word: str) -> float:
        """The decoded value of a product of Pauli operators, on one or two qubits.

        Args:
            word: One of I, X, Y and Z for each of `qubits`, such as "XZ".
        """
        if len(word) != len(self.qubits) or not set(word) <= set(_CLASSES):
            raise InputError(
                f"give one of I, X, Y and Z for each of {len(self.qubits)} qubits, not {word!r}."
            )
        acting = {
            q.mode: letter for q, letter in zip(self.qubits, word, strict=True) if letter != "I"
        }
        return _pauli(self.state, self.peaks, acting) if acting else 1.0


def gkp_report(run: Run, state: MotionalState) -> GkpReport | None:
    """Decode the modes to which the gates of `run` take its GKP inputs, if there are any."""
    inputs = {mode: one for mode, one in enumerate(run.states) if isinstance(one, Gkp)}
    if not inputs or run.entangled is not None:
        return None
    count = len(run.states)
    target = AffineMap.rotation(-run.schedule.frames[-1]) @ run.target
    links = np.abs(target.matrix).reshape(2, count, 2, count).max(axis=(0, 2)) > TYPED_DIGITS
    outputs = np.flatnonzero(~np.delete(links, list(inputs), axis=1).any(axis=1)).tolist()
    # An input's peaks have the variance Δ²/2 in x, and its envelope gives them ε²/2 in p.
    widths = np.ones((2, count))
    widths[:, list(inputs)] = np.transpose([(one.delta, one.epsilon) for one in inputs.values()])
    peaks = target.matrix * np.square(widths).ravel() / 2 @ target.matrix.T
    qubits = tuple(_qubit(state, peaks, mode) for mode in outputs)

    rows = quadratures(outputs, count)
    steps = np.c_[target.matrix[rows], target.shift[rows] / _ROOT_PI]
    if len(outputs) < len(inputs) or np.abs(steps - steps.round()).max() > TYPED_DIGITS:
        return GkpReport(qubits, None, True, state, peaks) if qubits else None
    ideal = IdealQubits(inputs, target)
    labels = connected_components(links[outputs] @ links[outputs].T, directed=False)[1]
    groups = [np.array(outputs)[labels == label].tolist() for label in np.unique(labels)]
    lattices = [_lattice(peaks, group) for group in groups]
    summed = [(g, m) for g, m in zip(groups, lattices, strict=True) if m is not None]
    large = [mode for g, m in zip(groups, lattices, strict=True) if m is None for mode in g]
    fidelity = _fidelity(state, ideal, summed)
    if large:
        source = state.source
        if not isinstance(source, Mixture):
            unwound = AffineMap.rotation(-run.schedule.frames[-1]) @ run.actual
            source = Mixture.after(unwound, run.states, source.noise)
        fidelity *= 1 - shift_infidelity(source, ideal, large)
    return GkpReport(qubits, float(np.clip(1 - fidelity, 0, 1)), not large, state, peaks)


def _qubit(state: MotionalState, peaks: Floats, mode: int) -> GkpQubit:
    k = 2 * _ROOT_PI * np.array([[0.0, -1.0], [1.0, 0.0]])
    by_p, by_x = state.mode_state(mode).characteristic(k).real.tolist()
    x, y, z = (_pauli(state, peaks, {mode: letter}) for letter in "XYZ")
    ions = tuple(ion for ion, own in enumerate(state.ion_modes) if own == mode)
    return GkpQubit(mode, ions, (by_p, by_x), (x, y, z))


def _pauli(state: MotionalState, peaks: Floats, acting: dict[int, str]) -> float:
    """The decoded value of the product of the Pauli operators that are `acting` on some modes."""
    modes = list(acting)
    if (m := _lattice(peaks, modes)) is None:
        raise InputError(f"a Pauli product on these {len(modes)} qubits has too many terms to sum.")
    m = m[(m % 2 == np.ravel([_CLASSES[letter] for letter in acting.values()], "F")).all(axis=1)]
    # Z^a X^b = i^(−ab) exp i√π(a x + b p), and Y = −i Z X.
    a, b = np.split(m, 2, axis=1)
    signs = (1j ** ((-a * b - a * b % 2) % 4)).prod(axis=1).real
    draws = state.source.affordable_draws(len(m), modes)
    values = state.source.characteristics(_ROOT_PI * m, modes, draws).mean(axis=0)
    return float(np.clip(values.real @ (signs * _weights(m)), -1, 1))


def _fidelity(
    state: MotionalState, ideal: IdealQubits, groups: Sequence[tuple[list[int], Ints]]
) -> float:
    """The fidelity of all `groups` of modes, each with its lattice. They share each draw."""
    sums = []
    for modes, m in groups:
        wanted: Complexes = ideal.characteristic(m, modes)
        kept = np.abs(wanted) > _FAINTEST
        sums.append((modes, m[kept], wanted[kept].conj() * _weights(m[kept]) / 2 ** len(modes)))
    if not sums:
        return 1.0
    source = state.source
    draws = min(source.affordable_draws(len(m), modes) for modes, m, _ in sums)
    each = [source.characteristics(_ROOT_PI * m, modes, draws) @ w for modes, m, w in sums]
    return float(reduce(np.multiply, [values.real for values in each]).mean())


def _lattice(peaks: Floats, modes: Sequence[int]) -> Ints | None:
    """The points m (P, 2q) that matter, one of each pair ±m, or None if they are too many."""
    rows = quadratures(modes, len(peaks) // 2)
    covariance = peaks[np.ix_(rows, rows)]
    # χ(√π m) falls as exp(−π m·covariance·m/2), and this is how far that reaches along each axis.
    reaches = np.sqrt(-2 * log(_FAINTEST) / pi * np.diag(np.linalg.inv(covariance)))
    odd = [np.arange(1, ceil(reach) + 2, 2, dtype=np.int16) for reach in reaches]
    if len(modes) > 2 or np.prod([2.0 * len(one) + 1 for one in odd]) > _MOST_POINTS:
        return None
    axes = [np.concatenate([-one[::-1], [0], one]) for one in odd]
    m = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(rows))
    m = m[len(m) // 2 :]
    sizes = np.exp(-pi * np.vecdot(m @ covariance, m) / 2) / np.abs(m).clip(1).prod(axis=1)
    return np.asarray(m[sizes > _FAINTEST], int)


def _weights(m: Ints) -> Floats:
    """The square waves' Fourier coefficients, doubled for each point that stands for −m too."""
    return np.asarray(np.sinc(m / 2).prod(axis=1) * (1 + m.any(axis=1)))
