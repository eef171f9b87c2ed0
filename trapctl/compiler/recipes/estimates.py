"""Quick models of what tracks do to one or two modes. Modes count from 0 within each model.

Under a Lewis-Riesenfeld ramp, a mode's invariant turns at Ω(t) = ω_start/b². Two modes then obey

    i ȧ = [[Ω_0, g], [g, Ω_1]] a,    g = c/(2√(Ω_0 Ω_1)),

in the rotating-wave approximation, which errs by about c/ω². Tuning on the full model removes that.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from math import ceil, log2

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.invariant import phase, transformation
from trapctl.ramps.motion import Drive, Transport
from trapctl.ramps.profiles import ErfRamp, Profile, ScaledProfile, SmoothRamp, TurningRamp
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.wells import Configuration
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
    frequencies = np.array(omega)
    ladders = np.zeros((len(frequencies), 3), complex)  # Each row is η, ζ and α.
    ladders[:, 0] = 1
    now = np.full(len(frequencies), start)
    for track in tracks:
        mode, profile = track.mode, track.profile
        if track.start >= end or isinstance(profile, Transport):
            continue
        if track.start >= start:
            u, v, alpha = ladders[mode] * np.exp(
                -1j * frequencies[mode] * (track.start - now[mode])
            )
            eta, zeta, kick = _coefficients(profile)
            ladders[mode] = eta * np.array([u, v, alpha]) + zeta * np.conj([v, u, alpha])
            ladders[mode, 2] += kick
            now[mode] = track.end
        if not isinstance(profile, Drive):
            frequencies[mode] = profile.omega_end
    u, v, alpha = ladders.T * np.exp(-1j * frequencies * (end - now))
    return AffineMap.from_ladder(np.diag(u), np.diag(v), alpha)


def pair_map(layer: Layer, strength: float, trim: GateTrim | None = None) -> Complexes:
    """The lab-frame unitary (2, 2) of a `layer` of two modes, coupled by c = `strength`/d³.

    A lab's `trim` adds its phases, and its offsets in the hold.
    """

    def steady(held: Configuration, duration: float) -> Complexes:
        omega, distance = np.array(held.omega), np.hypot(*np.subtract(*held.places))
        if trim and trim.holds_at(omega):
            omega += trim.offsets
        return np.asarray(_steps(omega[None], strength / distance**3, duration)[0])

    unitary, now, held = np.eye(2, dtype=complex), 0.0, layer.start
    for start, end, tracks in layer.busy_spans():
        shifted = tuple(replace(track, start=round(track.start - start, 16)) for track in tracks)
        busy = _busy(Layer.between(held, held, round(end - start, 16), shifted), strength)
        unitary = busy @ steady(held, start - now) @ unitary
        now, held = end, layer.configuration(end)
    unitary = steady(held, layer.duration - now) @ unitary
    if trim is None:
        return unitary
    before, after = np.exp(-1j * np.array([trim.phases_before, trim.phases_after]))
    return np.asarray(after[:, None] * unitary * before)


def _coefficients(profile: Profile | Drive) -> tuple[complex, complex, complex]:
    """η, ζ and α. An erf ramp counts as meeting its boundary conditions, as in the paper."""
    if isinstance(profile, Drive):
        turn = np.exp(-1j * profile.omega * profile.duration)
        return turn, 0.0, turn * profile.alpha
    if isinstance(profile, SmoothRamp | TurningRamp | ErfRamp):
        return np.exp(1j * phase(profile)), 0.0, 0.0
    exact = transformation(profile)
    return exact.eta, exact.zeta, 0.0


@lru_cache(maxsize=256)
def _busy(span: Layer, strength: float) -> Complexes:
    count = 2 ** ceil(log2(np.clip(span.duration / _STEP, _FEWEST_STEPS, _MOST_STEPS)))
    times = (np.arange(count) + 0.5) * span.duration / count
    rates = np.tile(span.omega, (count, 1))
    for track, profile in span.ramps():
        assert isinstance(profile, ScaledProfile)
        since = times >= track.start
        b = profile.scale(np.minimum(times[since] - track.start, profile.duration))[0]
        rates[since, track.mode] = profile.omega_start / b**2
    distances = np.hypot(np.ptp(span.start.places[:, 0]), np.subtract(*span.z(times).T))
    steps = _steps(rates, strength / distances**3, span.duration / count)
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return np.asarray(steps[0])


def _steps(rates: Floats, coupling: Floats | float, duration: float) -> Complexes:
    """exp(−iHt) (T, 2, 2) over `duration`, for each row of `rates` (T, 2) and its `coupling`."""
    first, second = rates.T
    gap, hop = (first - second) / 2, coupling / (2 * np.sqrt(first * second))
    rabi = np.hypot(gap, hop)
    cos, sinc = np.cos(rabi * duration), -1j * np.sin(rabi * duration) / rabi
    matrices = np.array([[cos + sinc * gap, sinc * hop], [sinc * hop, cos - sinc * gap]])
    return np.asarray((matrices * np.exp(-0.5j * (first + second) * duration)).transpose(2, 0, 1))
