"""Trimming a gate that is too brief to have a steady hold, such as one through a merged well.

Its ions hop on their way in and out as much as in between, and cannot be read apart while they are
close. So the gate is measured as a whole, with the very codes that the compiler would play. A
phonon goes from ion k to ion j with an amplitude u_jk, and a Ramsey fringe through the gate gives

    z_jk = C_j u_jk,    u = exp(−i φ_after) U(κ, δ) exp(−i φ_before).

U is the model's gate with its hopping rate κ scaled and its ions detuned by δ, and C_j is the
contrast of ion j. The trim is the κ, δ and φ that fit the four z. The gate is then compiled with
that trim and measured again, since new codes bring small errors of their own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import sqrt, tau

import numpy as np
from scipy.optimize import least_squares

from trapctl.arrays import Complexes, Floats
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import GateTrimRecord
from trapctl.setup.trim import GateTrim
from trapctl_calibration.fitting.counts import QUADRATURES
from trapctl_calibration.itinerary.itinerary import GateToTrim
from trapctl_calibration.measuring.batches import Measurement, together
from trapctl_calibration.measuring.connection import Site
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.trial_gate import PlayedGate, played_gate

_EARLY_SHARE = 0.12
"""The share of the shots for a round that only brings the gate near. It gives phases to 25 mrad."""
_MOST_EARLY_ROUNDS = 3
_NEAR = 0.25
"""A gate whose amplitudes were this near the model's needs only one more round. What its trim
misses is then of second order, and below the noise of an early round."""
_WIDTHS = np.array([0.1, 0.1, 1.0, 1.0, 1.0])
"""The prior of a change of the trim: in κ as a share, in δ as a share of κ, and in three phases."""
_NEAR_SWAP = 0.4
"""δ is fitted only if some gate leaves a phonon on its ion with less than this amplitude. In any
other gate, the phases before and after it do all that δ does."""
_STEP = 1e-3
"""The step of κ and δ in a finite difference, as a share of κ."""
_PHASE_GUESSES = np.arange(-3, 4) * tau / 7
"""The fit sets out from the best of these for each phase, so it finds errors of any size."""


def trim_brief_gate(
    session: CalibrationSession,
    apparatus: Apparatus,
    gate: GateToTrim,
    shots: int,
    earlier: GateTrimRecord | None = None,
) -> GateTrimRecord:
    """Measure a gate from end to end.

    Args:
        session: Gives the lab.
        apparatus: Its model, with the trims of its transports.
        gate: What to measure.
        shots: How many to take.
        earlier: A trim to set out from.
    """
    connection, site = session.connection, session.go(gate.idle.placement)
    trim = earlier.to_trim() if earlier else gate.untrimmed(session.home)
    limit, is_near = connection.spent + shots, earlier is not None
    for done in range(_MOST_EARLY_ROUNDS + 1):
        is_last = is_near or done == _MOST_EARLY_ROUNDS
        gates = [
            played_gate(gate, theta, connection.program, apparatus, trim) for theta in gate.thetas
        ]
        available = limit - connection.spent if is_last else _EARLY_SHARE * shots
        each = max(int(available) // (4 * len(QUADRATURES) * len(gates)), 1)
        measured = np.array(connection.run(together(_amplitudes(site, one, each) for one in gates)))
        trim, miss = _fitted(gates, trim, gate.kappa, measured, 1 / sqrt(2 * each))
        if is_last:
            break
        is_near = miss < _NEAR
    return GateTrimRecord.of(trim)


def _amplitudes(site: Site, gate: PlayedGate, shots: int) -> Measurement[Complexes]:
    """Measure the z (2, 2) of a `gate`, with so many `shots` at each phase of each fringe.

    A fringe has the chance [1 + Re z exp(iφ)]/2 of a yes, so z is Σ chance · exp(−iφ) over four φ.
    """
    fringes = [gate.fringe(start, end, QUADRATURES, shots) for end in (0, 1) for start in (0, 1)]
    chances = yield [site.request(fringe) for fringe in fringes]
    turns = np.array([tau * fringe.reference * gate.waveform.duration for fringe in fringes])
    found = np.array(chances) @ np.exp(-1j * np.array(QUADRATURES)) * np.exp(-1j * turns)
    return np.asarray(found.reshape(2, 2))


def _fitted(
    gates: Sequence[PlayedGate], trim: GateTrim, kappa: float, measured: Complexes, sigma: float
) -> tuple[GateTrim, float]:
    """The trim that explains the amplitudes, and by how much the old trim's prediction changes.

    Args:
        gates: The G gates that were played.
        trim: What they were compiled with.
        kappa: Their hopping rate, in rad/s.
        measured: (G, 2, 2): their z.
        sigma: The standard error of the real and of the imaginary part of each.
    """

    def changed(change: Floats) -> GateTrim:
        ratio, detuning, before, *after = change.tolist()
        return replace(
            trim,
            hopping_ratio=trim.hopping_ratio * (1 + ratio),
            offsets=tuple(np.add(trim.offsets, np.array([0.5, -0.5]) * detuning * kappa).tolist()),
            phase_before=trim.phase_before + before,
            phases_after=tuple(np.add(trim.phases_after, after).tolist()),
        )

    def exactly(change: Floats) -> Complexes:
        return np.array([gate.amplitudes(changed(change)) for gate in gates])

    expected = exactly(np.zeros(len(_WIDTHS)))
    by_ratio = (exactly(_STEP * np.eye(len(_WIDTHS))[0]) - expected) / _STEP
    by_detuning = 0 * expected
    if np.abs(expected[:, 0, 0]).min() < _NEAR_SWAP:
        by_detuning = (exactly(_STEP * np.eye(len(_WIDTHS))[1]) - expected) / _STEP

    def predicted(change: Floats) -> Complexes:
        gate = expected + change[0] * by_ratio + change[1] * by_detuning
        phases = np.exp(-1j * np.add.outer(change[3:], [change[2], 0.0]))
        return np.asarray(phases * gate / np.linalg.norm(gate, axis=-1, keepdims=True))

    def residuals(change: Floats) -> Floats:
        amplitudes = predicted(change)
        contrasts = np.real(np.vecdot(amplitudes, measured)).clip(0)[..., None]
        misses = ((measured - contrasts * amplitudes) / sigma).ravel()
        return np.concatenate([misses.real, misses.imag, change / _WIDTHS])

    guesses = (np.array([0, 0, *phases]) for phases in product(_PHASE_GUESSES, repeat=3))
    change = least_squares(residuals, min(guesses, key=lambda x: np.linalg.norm(residuals(x)))).x
    return changed(change), float(np.abs(predicted(change) - expected).max())
