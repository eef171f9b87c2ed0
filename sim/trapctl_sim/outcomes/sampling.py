"""Exact samples of joint phonon numbers, with no table of all outcomes.

A shot first draws a coherent state β for every mode, as a heterodyne measurement would. Then, one
mode at a time, it forgets that mode's β and draws a phonon number in its place, given the outcomes
on all other modes. Each step needs only amplitudes of a pure state, and leaves an exact sample. The
idea is that of Bulmer et al., "The boundary for quantum advantage in Gaussian boson sampling".

The first β are found in the same way. They are independent for the inputs, a passive map only
turns them, and after each squeezer of the Bloch-Messiah form one mode is drawn anew.
"""

from dataclasses import dataclass, replace
from math import pi, prod, sqrt

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.special import gammaln, xlogy

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.evaluation.fidelity.polynomials import TooCostlyError
from trapctl.gaussian.bloch_messiah import BlochMessiah
from trapctl.gaussian.maps import AffineMap
from trapctl_sim.outcomes.clusters import (
    CoherentSum,
    Kernels,
    ModeCluster,
    clusters_of,
    displacements,
)
from trapctl_sim.outcomes.mixture import Mixture

_SLIGHT_SQUEEZE = 2e-3
"""A smaller squeeze makes a pair of phonons in one shot of a million, and is left out."""
_MOST_DRAWS = 1024
"""The draws of the noise among which shots choose. It takes 10⁶ shots to tell that from all."""
_MOST_LEVELS = 1200
"""The amplitudes of a wider state would overflow."""
_MOST_AMPLITUDES = 2**19
"""The most amplitudes that one shot may need for one level. It then takes a tenth of a second."""
_RARE_SHOT = 16
"""The largest of many shots needs about so many times the amplitudes of the average one."""
_BATCH = 2**16
"""Shots are worked in batches of this many amplitudes, 1 MB, which stay in the cache."""
_TAIL = 1e-9
"""Levels are added until none of a shot's terms has more than this share of its probability."""
_ANGLES_A_LEVEL = 8
"""The phase of β is drawn on a grid that is so many times finer than its fastest fringe."""


def exact_shots(mixture: Mixture, shots: int, rng: np.random.Generator) -> Ints:
    """(shots, count): phonon numbers of the computing modes. It may raise `TooCostlyError`."""
    modes, draws = len(mixture.states), min(mixture.draws, _MOST_DRAWS)
    used, chosen = np.unique(rng.integers(draws, size=shots), return_inverse=True)
    mixture = replace(
        mixture,
        matrices=mixture.matrices[used],
        shifts=mixture.shifts[used],
        blurs=mixture.blurs[used],
    )
    alphas = displacements(mixture, chosen, rng.standard_normal((shots, 2 * modes)))
    numbers = np.zeros((shots, modes), int)
    for cluster in clusters_of(mixture):
        numbers[:, cluster.outputs] = _of_cluster(cluster, chosen, alphas[:, cluster.outputs], rng)
    return numbers[:, : mixture.count]


def chosen_by(weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw one column from each row of `weights`, which need not be normalised."""
    totals = weights.cumsum(axis=1)
    return np.asarray((totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1))


def heterodyne(amplitudes: Complexes, shots: int, rng: np.random.Generator) -> Complexes:
    """Draw β from |⟨β|ψ⟩|²/π, for Fock `amplitudes` (shots, L), or (1, L) for all shots alike."""
    n = np.arange(amplitudes.shape[1])
    amplitudes = np.broadcast_to(amplitudes, (shots, len(n)))
    # Over all phases, level n gives |β|² a gamma distribution, and the levels do not interfere.
    squares = rng.gamma(chosen_by(np.abs(amplitudes) ** 2, rng) + 1.0)[:, None]
    logs = (xlogy(n, squares) - gammaln(n + 1)) / 2
    angles = next_fast_len(_ANGLES_A_LEVEL * len(n))
    overlaps = fft(amplitudes * np.exp(logs - logs.max(axis=1, keepdims=True)), angles)
    phases = chosen_by(np.abs(overlaps) ** 2, rng) + rng.uniform(-0.5, 0.5, shots)
    return np.asarray(np.sqrt(squares[:, 0]) * np.exp(2j * pi * phases / angles))


def _of_cluster(
    cluster: ModeCluster, draws: Ints, alphas: Complexes, rng: np.random.Generator
) -> Ints:
    """The phonon numbers (S, m) of shots with these `draws` (S,) and displacements (S, m)."""
    u, v = cluster.ladders(cluster.mixture.draws)
    if np.linalg.norm(v, 2, axis=(1, 2)).max() < _SLIGHT_SQUEEZE:
        left, _, right = np.linalg.svd(u)
        u, v = left @ right, 0 * v
    size, terms, kernels = len(cluster.outputs), cluster.terms, Kernels.of(u, v)
    if v.any():
        mean, variance = cluster.mixture.moments
        counted = [mode for mode in cluster.outputs[:-1] if mode < cluster.mixture.count]
        levels = ((mean**2 + variance).sum(axis=0)[counted] + 1) / 2
        if len(terms.weights) * levels.prod() > _MOST_AMPLITUDES / _RARE_SHOT:
            raise TooCostlyError
    parts = _Factors.of(u, v) if size > 1 else None
    inputs = [_amplitudes_alone(factor) for factor in cluster.factors] if parts else []
    batch = max(1, min(_BATCH // len(terms.weights), 16 * _BATCH // size**2, 2048))
    numbers = []
    for start in range(0, len(draws), batch):
        own, alpha = draws[start : start + batch], alphas[start : start + batch]
        beta = np.zeros_like(alpha)
        if parts:
            beta = np.transpose([heterodyne(one, len(own), rng) for one in inputs])
            beta = parts.carried(beta, own, terms, rng)
        numbers.append(_counted(kernels[own], terms, beta, alpha, rng))
    return np.concatenate(numbers)


@dataclass(frozen=True, eq=False)
class _Factors:
    """The Bloch-Messiah form of each of K draws."""

    first: Complexes
    r: Floats
    last: Complexes

    @classmethod
    def of(cls, u: Complexes, v: Complexes) -> "_Factors":
        if not v.any():
            return cls(u, np.zeros(u.shape[:2]), np.broadcast_to(np.eye(u.shape[1]) + 0j, u.shape))
        forms = [BlochMessiah.of(AffineMap.from_ladder(*one)) for one in zip(u, v, strict=True)]
        return cls(*map(np.array, zip(*((f.first, f.r, f.last) for f in forms), strict=True)))

    def carried(
        self, beta: Complexes, draws: Ints, terms: CoherentSum, rng: np.random.Generator
    ) -> Complexes:
        """Turn heterodyne outcomes `beta` (S, m) of the inputs into those of the outputs."""
        first, r = self.first[draws], np.zeros(beta.shape)
        beta = np.matvec(first, beta)
        for mode in np.flatnonzero(self.r.max(axis=0) > _SLIGHT_SQUEEZE).tolist():
            r[:, mode], beta[:, mode] = self.r[draws, mode], 0
            tanh = np.tanh(r)[..., None]
            mixed = terms.centres @ first.mT
            slopes = mixed / np.cosh(r)[:, None]
            exponents = terms.logs - (np.square(mixed) @ tanh)[..., 0] / 2
            exponents += np.matvec(slopes, beta.conj())
            found = _amplitudes(terms.weights, exponents, slopes[..., [mode]], tanh[:, [mode]] + 0j)
            beta[:, mode] = heterodyne(found, len(beta), rng)
        return np.asarray(np.matvec(self.last[draws], beta))


def _amplitudes_alone(factor: CoherentSum) -> Complexes:
    """(1, L): the Fock amplitudes of one input, before its frame."""
    found = _amplitudes(
        factor.weights, factor.logs[None] + 0j, factor.centres[None], np.zeros((1, 1, 1), complex)
    )
    return found[
        :, : 1 + np.flatnonzero(np.abs(found[0]) ** 2 > _TAIL * np.abs(found).max() ** 2)[-1]
    ]


def _counted(
    kernels: Kernels,
    terms: CoherentSum,
    beta: Complexes,
    alpha: Complexes,
    rng: np.random.Generator,
) -> Ints:
    """Replace the heterodyne outcomes `beta` (S, m) by phonon numbers, after displacements `alpha`.

    The state is expanded in z about a point y. That is β* on a mode with a heterodyne outcome, and
    −α* on a mode whose phonons are counted.
    """
    (exponents, slopes), y = kernels.on(terms), beta.conj()
    exponents = exponents + np.matvec(slopes, y)
    numbers, weights = np.zeros(beta.shape, int), terms.weights
    is_passive = not kernels.pairs.any()
    for mode in range(beta.shape[1]):
        exponents -= slopes[..., mode] * (y + alpha.conj())[:, [mode]]
        y[:, mode] = -alpha[:, mode].conj()
        if is_passive:
            # Each term is a product of coherent states, so a count only changes its weight.
            own = slopes[..., [mode]] + alpha[:, None, [mode]]
            found = _amplitudes(weights, exponents, own, kernels.pairs[:, :1, :1])
            numbers[:, mode] = chosen_by(np.abs(found) ** 2, rng)
            weights = weights * own[..., 0] ** numbers[:, [mode]]
            weights /= np.abs(weights).max(axis=1, keepdims=True)
        else:
            own = slopes + (np.matvec(kernels.pairs, y) + alpha)[:, None]
            numbers[:, mode] = _next_count(
                weights, exponents, own, kernels.pairs, numbers, mode, rng
            )
    return numbers


def _next_count(
    weights: Complexes,
    exponents: Complexes,
    slopes: Complexes,
    pairs: Complexes,
    numbers: Ints,
    mode: int,
    rng: np.random.Generator,
) -> Ints:
    """Draw the phonon number (S,) of `mode`, given the `numbers` (S, m) counted so far.

    Shots whose counts are the same but for their order are worked together.
    """
    order = np.argsort(-numbers, axis=1, kind="stable")
    patterns, places = np.unique(np.take_along_axis(numbers, order, 1), axis=0, return_inverse=True)
    drawn = np.zeros(len(numbers), int)
    for place, pattern in enumerate(patterns.tolist()):
        counts = tuple(filter(None, pattern))
        if (size := len(weights) * prod(n + 1 for n in counts)) > _MOST_AMPLITUDES:
            raise TooCostlyError
        alike = np.flatnonzero(places.ravel() == place)
        for shots in np.array_split(alike, min(len(alike), 1 + len(alike) * size // _BATCH)):
            modes = np.c_[order[shots, : len(counts)], np.full(len(shots), mode)]
            own = np.take_along_axis(slopes[shots], modes[:, None], 2)
            among = pairs[shots[:, None, None], modes[:, :, None], modes[:, None]]
            found = _amplitudes(weights, exponents[shots], own, among, counts)
            drawn[shots] = chosen_by(np.abs(found) ** 2, rng)
    return drawn


def _amplitudes(
    weights: Complexes,
    exponents: Complexes,
    slopes: Complexes,
    pairs: Complexes,
    counts: tuple[int, ...] = (),
) -> Complexes:
    """(S, L): the amplitudes of the last of c + 1 modes, where the first c have `counts` phonons.

    The state of each shot is Σ_t weights exp(exponents + slopes·z + ½ z pairs z), with the shapes
    (S, T), (S, T), (S, T, c + 1) and (S, c + 1, c + 1). The amplitudes are not normalised.
    """
    # A term by itself is a squeezed state of the last mode, with this centre and this norm.
    slope, pair = slopes[..., -1], pairs[:, -1:, -1]
    centres = (slope + pair * slope.conj()) / (1 - np.abs(pair) ** 2)
    norms = exponents.real + (slope.conj() * centres).real / 2
    largest = norms.max(axis=1, keepdims=True)
    least = float(np.abs(centres[2 * (norms - largest) > np.log(_TAIL)]).max()) ** 2
    if least > _MOST_LEVELS:
        raise TooCostlyError

    box = weights * np.exp(exponents - largest)
    for mode, phonons in enumerate(counts):
        layers = [0 * box, box]
        for n in range(phonons):
            layers.append(_raised(layers[-1], layers[-2], n, slopes[..., mode], pairs[:, mode]))
        box = np.stack(layers[1:], axis=mode)

    before, found, total, quiet = 0 * box, [], np.zeros(len(slope)), 0
    for n in range(_MOST_LEVELS):
        terms = box[(-1,) * len(counts)]
        found.append(terms.sum(axis=1))
        total += np.abs(found[-1]) ** 2
        # A squeezed term skips every other level, so two in a row have to be empty.
        is_empty = n >= least and (np.vecdot(terms, terms).real <= _TAIL * total).all()
        quiet = quiet + 1 if is_empty else 0
        if quiet == 2 and total.all():
            return np.transpose(found)
        before, box = box, _raised(box, before, n, slope, pairs[:, -1])
    raise TooCostlyError


def _raised(
    now: Complexes, before: Complexes, n: int, slope: Complexes, pairs: Complexes
) -> Complexes:
    """The amplitudes with n + 1 phonons in a mode, from those with n and with n − 1.

    Both have an axis for each earlier mode, and then (S, T). `pairs` (S, c + 1) is this mode's row
    of the matrix A in the recurrence of `distribution`.
    """
    mode, scale = now.ndim - 2, 1 / sqrt(n + 1)
    after = (slope * scale) * now
    if n and pairs[:, mode].any():
        after += (pairs[:, [mode]] * (sqrt(n) * scale)) * before
    for other in range(mode):
        roots = np.sqrt(np.arange(1, now.shape[other])).reshape(-1, *[1] * (now.ndim - 1))
        lower = np.moveaxis(now, other, 0)[:-1]
        np.moveaxis(after, other, 0)[1:] += (roots * pairs[:, [other]] * scale) * lower
    return np.asarray(after)
