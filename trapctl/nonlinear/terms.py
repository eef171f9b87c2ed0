"""The anharmonic terms that oscillate slowly enough to change a state.

They are products of the ladder operators A of `LocalModes`, with all raising operators on the left:

    A_a† A_b† A_c A_d    the Kerr and cross-Kerr effects, and the exchange of phonon pairs
    A_a† A_c A_d         a 2:1 or sum resonance, ω_a ≈ ω_c + ω_d
    A_a† A_a             the shift of a frequency by the zero-point motion of all modes

Terms that join two clusters come from a cluster expansion: the terms of the two together, less
those of each by itself. The work therefore grows in proportion to the length of a chain.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Bools, Floats, Ints
from trapctl.nonlinear.couplings import Anharmonicity, ModeCouplings
from trapctl.nonlinear.local_modes import LocalModes, by_size, coordinates
from trapctl.nonlinear.perturbation import SLOW_LIMIT

NO_MODE = -1
"""Stands for a factor of one, in a term with fewer than four operators."""


@dataclass(frozen=True, eq=False)
class NonlinearTerms:
    """H/ħ is the Hermitian part of Σ rate · A_a† A_b† A_c A_d."""

    modes: Ints
    """(T, 4): a, b, c and d. A cubic term has no b, and a quadratic one has no d either."""
    rates: Floats
    """(K, T) in rad/s, at K times."""

    def detunings(self, omega: Floats) -> Floats:
        """ω_a + ω_b − ω_c − ω_d (..., T), for the frequencies `omega` (..., D)."""
        padded = np.concatenate([omega, np.zeros_like(omega[..., :1])], axis=-1)
        return np.asarray(padded[..., self.modes] @ [1, 1, -1, -1])

    def only(self, kept: Bools) -> "NonlinearTerms":
        """The terms for which `kept` (T,) is true."""
        return NonlinearTerms(self.modes[kept], self.rates[:, kept])


@dataclass(frozen=True)
class Occupation:
    """Which of D modes hold something. Terms among empty modes do nothing, and are left out."""

    states: tuple[bool, ...]
    """The modes that hold part of a state which is being followed."""
    swinging: tuple[bool, ...]
    """The modes that swing coherently, as after a kick."""


def is_cubic(modes: Ints) -> Bools:
    """Which of the terms with these `modes` (T, 4) have three operators."""
    return np.asarray((modes[:, 1] == NO_MODE) & (modes[:, 3] != NO_MODE))


def slow_terms(
    anharmonicity: Anharmonicity,
    modes: LocalModes,
    omega: Floats,
    occupation: Occupation,
    neighbours: Bools,
    spans: Floats | float,
) -> NonlinearTerms:
    """The terms that come within `SLOW_LIMIT` of resonance, at K times.

    Args:
        anharmonicity: The potential at those times, along its first axis. For K = 1 it needs none.
        modes: The D modes.
        omega: (K, D): their frequencies at those times.
        occupation: The modes that hold something.
        neighbours: (N, N): the pairs of ions whose nonlinear coupling counts.
        spans: (D,) in seconds, as in `Couplings.of_modes`.
    """
    held, swinging = np.array(occupation.states), np.array(occupation.swinging)
    spans, found = np.broadcast_to(spans, held.shape), []
    counts = _cluster_expansion(modes, neighbours)
    for ions in by_size([np.array(ions) for ions in counts]):
        places = coordinates(ions, modes.axes)
        busy = held[places].any(axis=1)
        if not busy.any():
            continue
        ions, places = ions[busy], places[busy]
        shapes = modes.vectors[places[:, :, None], places[:, None]]
        # Each set's occupied modes, filled up with others to the same number for all sets.
        chosen = np.argsort(~held[places], kind="stable")[:, : held[places].sum(axis=1).max()]
        sites = anharmonicity.between(ions, shapes, omega[:, places])
        count = np.array([counts[tuple(row)] for row in ions.tolist()])
        for sets, factors, rates in _terms(
            sites.of_modes(chosen, spans[places]), held[places], swinging[places]
        ):
            named = np.where(factors == NO_MODE, NO_MODE, places[sets[:, None], factors])
            found.append(NonlinearTerms(named, rates * count[sets]))
    return _added(found, len(held), len(omega))


def may_resonate(terms: NonlinearTerms, omega: Floats) -> Bools:
    """Which `terms` could be slow while the frequencies run through the rows of `omega` (G, D)."""
    middle, reach = (omega.max(axis=0) + omega.min(axis=0)) / 2, np.ptp(omega, axis=0) / 2
    slack = np.append(reach, 0.0)[terms.modes].sum(axis=1)
    return np.asarray(np.abs(terms.detunings(middle)) < SLOW_LIMIT + slack)


def _cluster_expansion(modes: LocalModes, neighbours: Bools) -> dict[tuple[int, ...], int]:
    """Sets of ions, each with the number of times that its terms count."""
    clusters = [tuple(ions.tolist()) for ions in modes.clusters]
    home = {ion: cluster for cluster in clusters for ion in cluster}
    counts = dict.fromkeys(clusters, 1)
    for one, other in np.argwhere(neighbours).tolist():
        both = tuple(sorted({*home[one], *home[other]}))
        if both not in counts:
            counts[both] = 1
            counts[home[one]] -= 1
            counts[home[other]] -= 1
    return {ions: count for ions, count in counts.items() if count}


def _terms(
    couplings: ModeCouplings, held: Bools, swinging: Bools
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """For each kind of term: its sets (T,), its modes (T, 4) within those sets, and its rates.

    `held` and `swinging` (B, D) are those of `Occupation`. Each product of operators is listed
    once, so a term with two equal operators gets half the rate.
    """
    chosen, every = couplings.chosen, np.arange(held.shape[1])
    is_held = np.take_along_axis(held, chosen, axis=1)

    pairs = is_held[:, :, None] & is_held[:, None] & (chosen[:, :, None] <= chosen[:, None])
    sets, a, b, c, d = np.nonzero(pairs[..., None, None] & pairs[:, None, None])
    rates = couplings.four_wave[:, sets, a, b, c, d] / ((1 + (a == b)) * (1 + (c == d)))
    yield sets, chosen[sets[:, None], np.column_stack([a, b, c, d])], rates

    sets, a, b = np.nonzero(is_held[:, :, None] & (swinging & ~held)[:, None])
    yield sets, _rows(chosen[sets, a], b, chosen[sets, a], b), couplings.cross_kerr[:, sets, a, b]

    sets, a = np.nonzero(is_held)
    own = chosen[sets, a]
    yield sets, _rows(own, NO_MODE, own, NO_MODE), couplings.vacuum_shift[:, sets, a]

    # The factor 2 stands for each cubic term's conjugate. First an occupied mode splits in two.
    sets, a, c, d = np.nonzero(is_held[..., None, None] & (every[:, None] <= every))
    rates = 2 * couplings.cubic[:, sets, a, c, d] / (1 + (c == d))
    yield sets, _rows(chosen[sets, a], NO_MODE, c, d), rates

    # Then an occupied mode and any other join in an empty one.
    partners = is_held[..., None] & (~held[:, None] | (chosen[..., None] <= every))
    sets, c, d, a = np.nonzero(partners[..., None] & ~held[:, None, None])
    own = chosen[sets, c]
    rates = 2 * couplings.cubic[:, sets, c, d, a] / (1 + (own == d))
    yield sets, _rows(a, NO_MODE, np.minimum(own, d), np.maximum(own, d)), rates


def _rows(*columns: Ints | int) -> Ints:
    return np.column_stack(np.broadcast_arrays(*columns))


def _added(parts: list[NonlinearTerms], modes: int, times: int) -> NonlinearTerms:
    """One list from `parts`, in which the rates of equal products are summed."""
    named = np.concatenate([np.empty((0, 4), int), *(part.modes for part in parts)])
    rates = np.concatenate([np.empty((times, 0)), *(part.rates for part in parts)], axis=1)
    keys = np.ravel_multi_index(tuple(named.T + 1), (modes + 1,) * 4)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return NonlinearTerms(
        named[first], np.array([np.bincount(places, row, len(first)) for row in rates])
    )
