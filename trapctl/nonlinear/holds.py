"""The nonlinear couplings of ions at rest in their wells, for choosing frequencies and voltages.

These figures need no codes and take a few milliseconds. They rank plans, and `estimate` has the
last word on a waveform.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.model.modes import mode_order
from trapctl.model.states import fock_amplitudes
from trapctl.nonlinear.couplings import Anharmonicity
from trapctl.nonlinear.local_modes import LocalModes, frequencies, hopping_rates
from trapctl.nonlinear.perturbation import slow_share
from trapctl.nonlinear.saturation import PhononNumbers
from trapctl.nonlinear.terms import NO_MODE, NonlinearTerms, Occupation, is_cubic, slow_terms
from trapctl.program.states import VACUUM, Coherent, State
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_KHZ

_NEIGHBOUR_HOPPING = 1 * ANGULAR_KHZ
"""Wells whose fastest hopping is slower have a cross-Kerr term below 1e-4 Hz between them."""


@dataclass(frozen=True, eq=False)
class HoldCouplings:
    """The couplings of the M computing modes to all 3N modes, in rad/s and in `mode_order`.

    Computing mode a has the energy ħ[K n(n − 1) + δ n + Σ_b χ_ab n n_b] beyond the harmonic one.
    """

    omega: Floats
    """(3N,)."""
    kerr: Floats
    """K (M,)."""
    vacuum_shift: Floats
    """δ (M,): the effect of the zero-point motion of all modes."""
    cross_kerr: Floats
    """χ (M, 3N). A mode's entry for itself is zero."""
    triads: Ints
    """(T, 3): the modes a, c and d of each term g (a† c d + its conjugate), resonant or not."""
    rates: Floats
    """(T,): their |g|."""
    hopping: Floats
    """(M, M): the rates |κ| between the computing modes."""

    @classmethod
    def of(
        cls, crystal: Crystal, configuration: Configuration, modes: Sequence[int] | None = None
    ) -> Self:
        """The couplings in a `crystal` that rests in the wells of `configuration`.

        Given some computing `modes`, only the couplings that involve one of those are complete.
        """
        order, count = mode_order(configuration), len(configuration.omega)
        found = crystal.modes(configuration.groups, configuration.ion_frames)
        stiffness = crystal.joint_stiffness
        omega, wells = frequencies(found.omega_squared.ravel()), configuration.groups
        clusters = tuple(np.sort(ions) for ions in wells)
        is_computing = np.isin(np.arange(len(order)), order[list(modes or range(count))])
        terms = slow_terms(
            Anharmonicity.of(crystal),
            LocalModes(clusters, omega, found.vectors, found.vectors),
            omega[None],
            Occupation(tuple(is_computing.tolist()), (True,) * len(order)),
            hopping_rates(stiffness, 3) > _NEIGHBOUR_HOPPING,
            spans=0.0,
        )
        terms = NonlinearTerms(np.append(np.argsort(order), NO_MODE)[terms.modes], terms.rates)

        # The terms that keep every phonon number, with a last column for those of one mode.
        shifts = np.zeros((len(order), len(order) + 1))
        diagonal = terms.only((terms.modes[:, :2] == terms.modes[:, 2:]).all(axis=1))
        shifts[*diagonal.modes[:, :2].T] = diagonal.rates[0]
        cross = (shifts[:, :-1] + shifts[:, :-1].T) * (1 - np.eye(len(order)))
        cubic, vectors = terms.only(is_cubic(terms.modes)), found.vectors[:, order[:count]]
        coupling = np.abs(vectors.T @ stiffness @ vectors) * (1 - np.eye(count))
        return cls(
            omega[order],
            np.diag(shifts)[:count],
            shifts[:count, -1],
            cross[:count],
            cubic.modes[:, [0, 2, 3]],
            np.abs(cubic.rates[0]) / 2,
            coupling / omega[order[:count]],
        )

    def exchanges(self, duration: float, omega: Floats | None = None) -> Floats:
        """|∫ g exp(iΔt) dt|² (..., T) for each triad over `duration`, smoothed over its zeros.

        `omega` (..., 3N) are other frequencies to try in place of the modes' own.
        """
        detuning = (self.omega if omega is None else omega)[..., self.triads] @ [1, -1, -1]
        resonant = np.square(self.rates * slow_share(detuning) * duration)
        return np.asarray(resonant / (1 + np.square(detuning * duration) / 2))

    def kerr_variance(self, states: Sequence[State], duration: float) -> float:
        """The variance, in rad², of the Kerr phases that `states` gather over `duration`."""
        total = 0.0
        for state, kerr, shift in zip(states, self.kerr, self.vacuum_shift, strict=True):
            phonons = _phonon_numbers(state)
            total += phonons.variance_of((kerr * (phonons.numbers - 1) + shift) * phonons.numbers)
        return float(total * duration**2)

    def resonant_loss(self, states: Sequence[State], duration: float) -> float:
        """About the chance that a phonon of `states` joins another, or splits, in `duration`."""
        count = len(states)
        numbers = [_phonon_numbers(state) for state in states]
        single, squares = (np.array([one.moment(power) for one in numbers]) for power in (1, 2))
        # Modes that exchange within the hold share their phonons, as in Hong-Ou-Mandel.
        gaps = np.abs(self.omega[:count, None] - self.omega[:count])
        shared = (self.hopping * duration > 1 + gaps * duration) | np.eye(count, dtype=bool)
        sharing, phonons = shared.sum(axis=1), shared @ single
        pairs = shared @ (squares - single - single**2) + phonons**2
        n, pairs = (
            np.pad(moment, (0, len(self.omega) - count))
            for moment in (phonons / sharing, 2 * pairs / (sharing * (sharing + 1)))
        )
        a, c, d = self.triads.T
        joining = np.where(c == d, pairs[c], n[c] * n[d])
        splitting = np.where(c == d, pairs[c] + 4 * n[c] + 2, (n[c] + 1) * (n[d] + 1))
        return float(self.exchanges(duration) @ (joining * (n[a] + 1) + splitting * n[a]))


def resonance_chances(
    crystal: Crystal,
    configuration: Configuration,
    modes: Sequence[int],
    candidates: Floats,
    duration: float,
) -> Floats:
    """The chance (F,) that a pair of phonons is lost to a resonance, at each of F frequencies.

    It does not depend on the states, so that a gate keeps its frequency whatever it acts on.

    Args:
        crystal: The ions at rest, with `modes` at a frequency near the `candidates`.
        configuration: The wells that hold them.
        modes: The computing modes that would be tuned.
        candidates: (F,): the angular frequencies to which they would all be tuned.
        duration: How long they would stay there, in seconds.
    """
    couplings = HoldCouplings.of(crystal, configuration, modes)
    squares = np.tile(np.square(couplings.omega), (len(candidates), 1))
    for mode in modes:
        change = np.square(candidates) - couplings.omega[mode] ** 2
        squares += np.outer(change, _tuning_slopes(crystal, configuration, mode))
    involved = np.isin(couplings.triads, modes).any(axis=1)
    return np.asarray(2 * couplings.exchanges(duration, frequencies(squares)) @ involved)


def _tuning_slopes(crystal: Crystal, configuration: Configuration, mode: int) -> Floats:
    """How each ω² (3N,), in `mode_order`, follows that of a computing `mode` while it is tuned.

    By Laplace's equation the three curvatures of a well keep their sum. The axial one, which the
    RF confines least, is held, unless it is the one being tuned.
    """
    ions = list(configuration.mode_wells[mode].ions)
    axes = configuration.mode_wells[mode].frame
    axial = np.linalg.norm(axes @ crystal.driven[ions[0]], axis=1).argmin()
    slopes = np.zeros((len(crystal.positions), 3))
    slopes[ions] = [(1, -0.5, -0.5), (1, 0, -1), (1, -1, 0)][axial]
    return np.asarray(slopes.ravel()[mode_order(configuration)])


def _phonon_numbers(state: State) -> PhononNumbers:
    if isinstance(state, Coherent):
        return PhononNumbers.of(fock_amplitudes(VACUUM), state.coherent)
    return PhononNumbers.of(fock_amplitudes(state))
