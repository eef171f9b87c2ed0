"""Quick models of what tracks do to one or two modes. Modes count from 0 within each model.

Under a Lewis-Riesenfeld ramp, a mode's invariant turns at Ω(t) = ω_start/b². Two modes then obey

    i ȧ = [[Ω_0, g], [g, Ω_1]] a,    g = c/(2√(Ω_0 Ω_1)),

in the rotating-wave approximation, which errs by about c/ω². Tuning on the full model removes that.
"""

import cmath
from collections.abc import Iterable
from functools import lru_cache
from math import ceil, hypot, log2

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.invariant import phase, transformation
from trapctl.ramps.motion import Drive, Transport
from trapctl.ramps.profiles import ErfRamp, Profile, ScaledProfile, SmoothRamp, TurningRamp
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.trim import GateTrim
from trapctl.units import US

_STEP = 0.1 * US
_FEWEST_STEPS, _MOST_STEPS = 64, 1024


def lone_map(
    omega: Iterable[float], tracks: Iterable[Track], start: float, end: float
) -> AffineMap:
    """What `tracks`, in order of time, do from `start` to `end` to uncoupled modes.

    Before any of the tracks, the modes are at `omega` (M,).
    """
    frequencies = list(omega)
    ladders = [(1 + 0j, 0j, 0j) for _ in frequencies]  # Each is η, ζ and α.
    now = [start for _ in frequencies]
    for track in tracks:
        mode, profile = track.mode, track.profile
        if track.start >= end or isinstance(profile, Transport):
            continue
        if track.start >= start:
            turn = cmath.exp(-1j * frequencies[mode] * (track.start - now[mode]))
            u, v, alpha = (turn * part for part in ladders[mode])
            eta, zeta, kick = _coefficients(profile)
            ladders[mode] = (
                eta * u + zeta * v.conjugate(),
                eta * v + zeta * u.conjugate(),
                eta * alpha + zeta * alpha.conjugate() + kick,
            )
            now[mode] = track.end
        if not isinstance(profile, Drive):
            frequencies[mode] = profile.omega_end
    last = np.array(ladders).T * np.exp(-1j * np.multiply(frequencies, end - np.array(now)))
    return AffineMap.from_ladder(np.diag(last[0]), np.diag(last[1]), last[2])


def pair_map(layer: Layer, strength: float, trim: GateTrim | None = None) -> Complexes:
    """The lab-frame unitary (2, 2) of a `layer` of two modes, coupled by c = `strength`/d³.

    A lab's `trim` adds its phases, and its offsets in the hold.
    """
    omega, (x, z) = list(layer.omega), layer.start.places.T.tolist()
    across = x[1] - x[0]

    def steady(duration: float) -> Complexes:
        offsets = trim.offsets if trim and trim.holds_at(omega) else (0.0, 0.0)
        coupling = strength / hypot(across, z[1] - z[0]) ** 3
        return _step(omega[0] + offsets[0], omega[1] + offsets[1], coupling, duration)

    unitary, now = np.eye(2, dtype=complex), 0.0
    for start, end, tracks in layer.busy_spans():
        shifted = tuple(Track(t.mode, round(t.start - start, 16), t.profile) for t in tracks)
        busy = _busy(shifted, round(end - start, 16), tuple(omega), across, tuple(z), strength)
        unitary, now = busy @ steady(start - now) @ unitary, end
        for track in tracks:
            if isinstance(track.profile, Transport):
                z[track.mode] = track.profile.z_end
            elif not isinstance(track.profile, Drive):
                omega[track.mode] = track.profile.omega_end
    unitary = steady(layer.duration - now) @ unitary
    if trim is None:
        return unitary
    before, after = np.exp(-1j * np.array([trim.phases_before, trim.phases_after]))
    return np.asarray(after[:, None] * unitary * before)


def _coefficients(profile: Profile | Drive) -> tuple[complex, complex, complex]:
    """η, ζ and α. An erf ramp counts as meeting its boundary conditions, as in the paper."""
    if isinstance(profile, Drive):
        turn = cmath.exp(-1j * profile.omega * profile.duration)
        return turn, 0.0, turn * profile.alpha
    if isinstance(profile, SmoothRamp | TurningRamp | ErfRamp):
        return cmath.exp(1j * phase(profile)), 0.0, 0.0
    exact = transformation(profile)
    return exact.eta, exact.zeta, 0.0


@lru_cache(maxsize=256)
def _busy(
    tracks: tuple[Track, ...],
    duration: float,
    omega: tuple[float, ...],
    across: float,
    z: tuple[float, ...],
    strength: float,
) -> Complexes:
    """The unitary of `tracks`, for modes that start at `omega` and `z`, `across` apart in x."""
    held = Configuration((Well((0,), (0,), 0.0, z[0]), Well((1,), (1,), across, z[1])), omega)
    span = Layer.between(held, held, duration, tracks)
    count = 2 ** ceil(log2(min(max(duration / _STEP, _FEWEST_STEPS), _MOST_STEPS)))
    times = (np.arange(count) + 0.5) * (duration / count)
    rates = np.full((count, 2), omega)
    for track, profile in span.ramps():
        assert isinstance(profile, ScaledProfile)
        since = times >= track.start
        b = profile.scale(np.minimum(times[since] - track.start, profile.duration))[0]
        rates[since, track.mode] = profile.omega_start / b**2
    along = np.subtract(*span.z(times).T) if span.transports else z[1] - z[0]
    steps = _step(
        rates[:, 0], rates[:, 1], strength / np.hypot(across, along) ** 3, duration / count
    )
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return np.asarray(steps[0])


def _step(
    first: Floats | float, second: Floats | float, coupling: Floats | float, duration: float
) -> Complexes:
    """exp(−iHt) (..., 2, 2) over `duration`, for the two modes' rates and their `coupling`."""
    gap, hop = (first - second) / 2, coupling / (2 * (first * second) ** 0.5)
    rabi, turn = (gap**2 + hop**2) ** 0.5, np.exp(-0.5j * duration * (first + second))
    cos, sinc = turn * np.cos(rabi * duration), -1j * turn * np.sin(rabi * duration) / rabi
    # Transposing brings the leading axes to the front, and leaves each matrix as it is.
    return np.array([[cos + sinc * gap, sinc * hop], [sinc * hop, cos - sinc * gap]]).T
