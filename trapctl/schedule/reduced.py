"""The reduced model: what a layer's tracks do to the computing modes, found without the trap.

Under a Lewis-Riesenfeld ramp, a mode's invariant turns at the rate Ω(t) = ω_start/b(t)². In the
basis of those invariants, coupled modes obey

    i ȧ = (Ω + g − g·g/2Ω) a,    g_jk = c_jk/(2√(Ω_j Ω_k)).

The last term is what the counter-rotating part of the coupling adds to the rotating-wave
approximation. The model is quick enough to be differentiated, so the tuner takes its steps on it,
and corrects them on the full model.
"""

import cmath
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, log2

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.invariant import phase, transformation
from trapctl.ramps.motion import Drive, Path, Pose
from trapctl.ramps.profiles import ErfRamp, Profile, ScaledProfile, SmoothRamp, TurningRamp
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.wells import Configuration, Well
from trapctl.units import US

_STEP = 0.25 * US
"""The time step within ramps. It resolves the beat of modes that lie up to 2 MHz apart."""
_FEWEST_STEPS, _MOST_STEPS = 64, 1024
"""Bounds on the steps in one span of ramps. A longer ramp is also a smoother one."""


def nearness(before: Floats, after: Floats) -> Floats:
    """The factor (..., M, M) by which c_jk ∝ 1/d³ grows when wells change their poses.

    They go from `before` (M, 3) to `after` (..., M, 3). Modes that share a place get the factor 1.
    """
    old, new = (
        np.square(poses[..., :, None, :2] - poses[..., None, :, :2]).sum(axis=-1)
        for poses in (before, after)
    )
    return np.asarray(np.divide(old, new, out=np.ones_like(new), where=new > 0) ** 1.5)


def uncoupled_map(layer: Layer, start: float = 0.0, end: float | None = None) -> AffineMap:
    """The lab-frame map of `layer` if its modes did not couple, from `start` to `end`.

    The two times count from the start of the layer, and by default span all of it. Neither may lie
    within a track.
    """
    end = layer.duration if end is None else end
    omega = list(layer.omega)
    ladders = [(1 + 0j, 0j, 0j) for _ in omega]  # Each is the u, v and α of a → u a + v a† + α.
    reached = [start for _ in omega]
    for track in layer.tracks:
        mode, profile = track.mode, track.profile
        if track.start >= end or isinstance(profile, Path):
            continue
        if track.start >= start:
            turn = cmath.exp(-1j * omega[mode] * (track.start - reached[mode]))
            u, v, alpha = (turn * part for part in ladders[mode])
            eta, zeta, kick = _ladder_coefficients(profile)
            ladders[mode] = (
                eta * u + zeta * v.conjugate(),
                eta * v + zeta * u.conjugate(),
                eta * alpha + zeta * alpha.conjugate() + kick,
            )
            reached[mode] = track.end
        if not isinstance(profile, Drive):
            omega[mode] = profile.omega_end
    last = np.array(ladders).T * np.exp(-1j * np.multiply(omega, end - np.array(reached)))
    return AffineMap.from_ladder(np.diag(last[0]), np.diag(last[1]), last[2])


def coupled_map(layer: Layer, coupling: Floats, with_push: bool = False) -> AffineMap:
    """The lab-frame map of `layer`, whose modes start with the `coupling` c_jk (M, M).

    The layer's tracks must keep the number of phonons: ramps with a b(t), and paths. As a rule
    their frequencies include the other ions' push, which lowers a radial ω² by Σ_k |c_jk|. For
    tracks that leave it out, it is added `with_push`.
    """
    poses = tuple(well.pose for well in layer.start.mode_wells)
    modes = _CoupledModes(layer.omega, poses, tuple(map(tuple, coupling.tolist())), with_push)
    unitary, now = np.eye(len(poses), dtype=complex), 0.0
    for start, end, tracks in layer.busy_spans():
        # Rounding the times lets a span that is only played later be found in the cache.
        shifted = tuple(Track(t.mode, round(t.start - start, 16), t.profile) for t in tracks)
        unitary = _evolution(*_normal_modes(modes), start - now) @ unitary
        during, modes = _through_tracks(modes, shifted, round(end - start, 16))
        unitary, now = during @ unitary, end
    return AffineMap.from_ladder(_evolution(*_normal_modes(modes), layer.duration - now) @ unitary)


@dataclass(frozen=True)
class _CoupledModes:
    """The frequencies, poses and couplings of modes between two tracks, as a key for caches."""

    omega: tuple[float, ...]
    poses: tuple[Pose, ...]
    coupling: tuple[tuple[float, ...], ...]
    with_push: bool


def _ladder_coefficients(profile: Profile | Drive) -> tuple[complex, complex, complex]:
    """The η, ζ and α with which `profile` takes a to η a + ζ a† + α.

    An erf ramp counts as meeting its boundary conditions, as it does in Nishi's paper.
    """
    if isinstance(profile, Drive):
        turn = cmath.exp(-1j * profile.omega * profile.duration)
        return turn, 0.0, turn * profile.alpha
    if isinstance(profile, SmoothRamp | TurningRamp | ErfRamp):
        return cmath.exp(1j * phase(profile)), 0.0, 0.0
    exact = transformation(profile)
    return exact.eta, exact.zeta, 0.0


@lru_cache(maxsize=256)
def _through_tracks(
    modes: _CoupledModes, tracks: tuple[Track, ...], duration: float
) -> tuple[Complexes, _CoupledModes]:
    """The unitary (M, M) of `tracks` that take `duration`, and the `modes` as they leave them."""
    count = 2 ** ceil(log2(min(max(duration / _STEP, _FEWEST_STEPS), _MOST_STEPS)))
    times = (np.arange(count) + 0.5) * (duration / count)

    rates, omega = np.full((count, len(modes.omega)), modes.omega), list(modes.omega)
    for track in tracks:
        if not isinstance(profile := track.profile, Path):
            assert isinstance(profile, ScaledProfile)
            since = times >= track.start
            b = profile.scale(np.minimum(times[since] - track.start, profile.duration))[0]
            rates[since, track.mode] = profile.omega_start / b**2
            omega[track.mode] = profile.omega_end

    poses, during, after = modes.poses, np.array(modes.coupling), np.array(modes.coupling)
    if paths := tuple(track for track in tracks if isinstance(track.profile, Path)):
        poses, gains = _along_paths(poses, paths, duration, count)
        during, after = during * gains[:-1], after * gains[-1]

    steps = _evolution(
        *np.linalg.eigh(_generator(rates, during, modes.with_push)), duration / count
    )
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return steps[0], replace(
        modes, omega=tuple(omega), poses=poses, coupling=tuple(map(tuple, after.tolist()))
    )


@lru_cache(maxsize=16)
def _along_paths(
    poses: tuple[Pose, ...], paths: tuple[Track, ...], duration: float, count: int
) -> tuple[tuple[Pose, ...], Floats]:
    """Where `paths` take wells from their `poses`, and the `nearness` (`count` + 1, M, M) of those.

    That is given in the middle of each of `count` steps of the `duration`, and then at its end.
    """
    wells = tuple(Well((mode,), (mode,)).at(pose) for mode, pose in enumerate(poses))
    start, last = Configuration(wells, (0.0,) * len(wells)), list(poses)
    span = Layer.between(start, start, duration, paths)
    for track, path in span.paths():
        last[track.mode] = path.end
    during = span.poses((np.arange(count) + 0.5) * (duration / count))
    return tuple(last), nearness(start.poses, np.concatenate([during, [last]]))


@lru_cache(maxsize=256)
def _normal_modes(modes: _CoupledModes) -> tuple[Floats, Floats]:
    """The frequencies (M,) and the vectors (M, M) of the normal modes of steady `modes`."""
    return np.linalg.eigh(
        _generator(np.array(modes.omega), np.array(modes.coupling), modes.with_push)
    )


def _generator(rates: Floats, coupling: Floats, with_push: bool) -> Floats:
    """Ω + g − g·g/2Ω (..., M, M), for the `rates` Ω (..., M) and the `coupling` c (..., M, M)."""
    rows, columns = rates[..., :, None], rates[..., None, :]
    if with_push:
        coupling = coupling - np.abs(coupling).sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1])
    hopping = coupling / (2 * np.sqrt(rows * columns))
    counter_rotating = (hopping / (rows + columns)) @ hopping
    return np.asarray(
        rows * np.eye(rates.shape[-1]) + hopping - (counter_rotating + counter_rotating.mT) / 2
    )


def _evolution(frequencies: Floats, vectors: Floats, duration: float) -> Complexes:
    """exp(−iHt) (..., M, M) over `duration`, from the eigenvalues and eigenvectors of H."""
    return np.asarray(vectors * np.exp(-1j * duration * frequencies)[..., None, :] @ vectors.mT)
