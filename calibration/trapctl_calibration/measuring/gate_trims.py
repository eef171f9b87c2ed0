"""Trimming a gate with a steady hold: what its resonance, hopping rate and phases do in the lab.

The model is often better than a few thousand shots can measure. So each part of a trim is shrunk by
as much as it may be noise, since applying noise would only add error.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import hypot, remainder, tau

import numpy as np
from scipy.special import chdtrc

from trapctl.arrays import Floats
from trapctl.setup.table import GateTrimRecord
from trapctl.setup.trim import GateTrim
from trapctl_calibration.fitting.counts import QUADRATURES, fringe_phase
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.itinerary.itinerary import GateToTrim
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.batches import Measurement, together
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.trial_gate import PlayedGate, TrialGate, trial_gate
from trapctl_drivers.lab import Exchange, Ramsey

_UNTRIMMED_ERROR = 500.0
"""How far in Hz an ion in the hold may lie from the model's frequency when the search starts."""
_ROUGH_RESONANCE_SHARE = 0.1
"""The share of a gate's shots for a first resonance, which only has to let the phonon hop."""
_TIMING_SHARE, _TIMING_SHARE_WITHOUT_PHASES = 0.57, 0.3
"""The share for the hopping rate and the phases. What is left goes to the fine resonance."""
_HOPPING_SHARE = 0.21
"""The share of the timing's shots that the hopping rate gets. The phases get the rest."""
_SHORT_EXCHANGES_SHARE = 0.15
"""The share of the hopping rate's shots for the exchanges that count the turns of the longest."""
_FALSE_PHASES = 0.02
"""Phases are trimmed only if noise would give ones as large this seldom."""


def trim_gate(
    session: CalibrationSession, gate: GateToTrim, shots: int, earlier: GateTrimRecord | None = None
) -> GateTrimRecord:
    """Measure a `gate` against the session's model. The phases of an `earlier` trim are kept."""
    connection = session.connection
    limit = connection.spent + shots
    untrimmed = [Estimate(0.0, _UNTRIMMED_ERROR)] * 2
    rough = _resonance(session, gate, int(_ROUGH_RESONANCE_SHARE * shots), untrimmed)
    share = _TIMING_SHARE_WITHOUT_PHASES if earlier else _TIMING_SHARE
    trim = trim_timing(session, gate, int(share * shots), earlier, _shrunk(rough))
    # The fine resonance comes last, since it is what drifts.
    fine = _resonance(session, gate, limit - connection.spent, rough)
    change = np.subtract(_shrunk(fine), _shrunk(rough))
    return trim.model_copy(update={"offsets_hz": tuple((trim.offsets_hz + change).tolist())})


def trim_timing(
    session: CalibrationSession,
    gate: GateToTrim,
    shots: int,
    earlier: GateTrimRecord | None = None,
    offsets: Sequence[float] = (0.0, 0.0),
) -> GateTrimRecord:
    """Measure the hopping rate and the phases of a gate whose resonance is known.

    Args:
        session: Gives the lab and its model.
        gate: What to measure.
        shots: How many to take.
        earlier: A trim whose phases are kept.
        offsets: How far in Hz each ion lies above the model during the hold.
    """
    untrimmed = GateTrimRecord.of(gate.untrimmed(session.home))
    record = untrimmed.model_copy(update={"offsets_hz": tuple(offsets)})
    session.go(gate.idle.placement)
    connection = session.connection
    has_fringes, has_exchange = connection.offers(Ramsey), connection.offers(Exchange)
    if not (has_fringes or has_exchange):
        return record
    trial = trial_gate(gate, connection.program, session.apparatus, record.to_trim())
    for_hopping = shots if earlier else int(_HOPPING_SHARE * shots)
    ratio = _hopping_ratio(connection, trial, for_hopping)
    if earlier:
        before, after = earlier.phase_before, earlier.phases_after
    else:
        before, after = _phases(connection, trial, shots - for_hopping)
    found = {"hopping_ratio": ratio, "phase_before": before, "phases_after": after}
    return record.model_copy(update=found)


def _shrunk(estimates: Sequence[Estimate]) -> tuple[float, ...]:
    """The values of `estimates`, shrunk together by as much as they may be noise."""
    values, sigmas = np.array(estimates).T
    return tuple((values * _signal_share(values / sigmas)).tolist())


def _signal_share(scores: Floats) -> float:
    """The empirical Bayes factor 1 − n/χ² for n values in units of their errors, or else zero."""
    return 1 - len(scores) / max(float(scores @ scores), len(scores))


def _resonance(
    session: CalibrationSession, gate: GateToTrim, shots: int, guesses: Sequence[Estimate]
) -> list[Estimate]:
    """Measure how far above the model, in Hz, each of the gate's two ions lies in the hold.

    On resonance the two cannot be told apart. So they are split one way and then the other, by the
    same codes, and the errors of the electrodes' slopes cancel in the mean. The ions take turns in
    the order 0, 1, 1, 0, so that a steady drift is the same for both.
    """
    connection, site = session.connection, session.go(gate.placement)
    middle = session.row_for(gate.split(0))
    low, high = connection.nominal.wiring.code_range
    room = np.minimum(middle - low, high - middle)
    step = np.clip(session.row_for(gate.split(1)) - middle, -room, room)
    session.add_point(middle)
    sides, rows = (0, 1, 1, 0), [middle + step] * 2 + [middle - step] * 2
    predictions = session.expect(rows, [gate.ions[side] for side in sides])
    measurements = []
    for side, row, model in zip(sides, rows, predictions, strict=True):
        offset = guesses[side]
        guess = Estimate(model.value + offset.value, hypot(model.sigma, offset.sigma))
        measurements.append(
            measure.frequency(site, row, gate.ions[side], guess, shots // len(rows))
        )
    found: tuple[list[Estimate], list[Estimate]] = [], []
    frequencies = connection.run(together(measurements))
    for side, model, (value, sigma) in zip(sides, predictions, frequencies, strict=True):
        found[side].append(Estimate(value - model.value, sigma))
    return [Estimate((a.value + b.value) / 2, hypot(a.sigma, b.sigma) / 2) for a, b in found]


def _hopping_ratio(connection: LabConnection, trial: TrialGate, shots: int) -> float:
    """Measure the true hopping rate over the model's, from exchanges of ever more turns.

    The phonon stays with the chance (1 + cos 2θ)/2, so four holds a quarter turn apart make a
    fringe. The longest lasts half the coherence time, and each is at most thrice the one before.
    """
    most = max(0, int(trial.kappa * connection.lab.coherence_time / 2 / tau) - 1)
    lengths = [*range(min(most, 2)), *(3**n for n in range(1, 6) if 3**n < most), most]
    excess = Estimate(0.0, 1.0)
    # The short exchanges share a round trip. They set the quarter turns of the longest right.
    groups = (lengths[:-1], _SHORT_EXCHANGES_SHARE), (lengths[-1:], 1 - _SHORT_EXCHANGES_SHARE)
    for group, share in groups:
        ratio, each = 1 + excess.value, max(1, int(shots * share / 4 / max(len(group), 1)))
        fringes = (_exchange_fringe(connection, trial, n, ratio, each) for n in group)
        for n, phase in zip(group, connection.run(together(fringes)), strict=True):
            per_radian = ratio / (tau * (n + 0.5))
            expected = (ratio - 1 - excess.value) / per_radian
            lag = remainder(phase.value - expected, tau) if phase.sigma < tau / 2 else 0.0
            excess = Estimate(excess.value - lag * per_radian, phase.sigma * per_radian)
    return 1 + _shrunk([excess])[0]


def _exchange_fringe(
    connection: LabConnection, trial: TrialGate, turns: int, ratio: float, shots: int
) -> Measurement[Estimate]:
    """The angle by which an exchange of so many `turns` lags one at `ratio` times the model's rate.

    It is played for one to four quarter turns more, with so many `shots` each.
    """
    source, readout = trial.trim.ions
    gates = [trial.turning(tau * (turns + quarter / 4) / ratio) for quarter in (4, 1, 2, 3)]
    arrived = yield [
        connection.request(Exchange(gate.waveform, source, (hold,), shots, readout))
        for gate, hold in gates
    ]
    return fringe_phase(1 - np.concatenate(arrived), shots)


def _phases(
    connection: LabConnection, trial: TrialGate, shots: int
) -> tuple[float, tuple[float, float]]:
    """Measure the first ion's phase before the gate, and both ions' phases after it.

    Fringes through the shortest gate and through a swap have all of their contrast. A phonon can
    take four ways through them, and gathers the phase before of one ion and that after of one.
    """
    each = max(1, shots // (4 * len(QUADRATURES)))
    design, fringes = [], []
    for angle, ways in ((0.0, ((0, 0), (1, 1))), (tau / 2, ((0, 1), (1, 0)))):
        gate, _ = trial.turning(angle)
        for start, end in ways:
            fringes.append(_phase_residual(connection, gate, trial.trim, start, end, each))
            design.append([start == 0, end == 0, end == 1])
    phases, sigmas = np.transpose(connection.run(together(fringes)))
    basis, triangle = np.linalg.qr(np.array(design) / sigmas[:, None])
    scores = basis.T @ (phases / sigmas)
    if chdtrc(len(scores), scores @ scores) >= _FALSE_PHASES:
        return 0.0, (0.0, 0.0)
    before, first, second = (np.linalg.solve(triangle, scores) * _signal_share(scores)).tolist()
    return before, (first, second)


def _phase_residual(
    connection: LabConnection, gate: PlayedGate, trim: GateTrim, start: int, end: int, shots: int
) -> Measurement[Estimate]:
    """Measure the phase that a phonon gains in a `gate`, beyond the model's with its `trim`.

    It goes from the gate's ion `start` to its ion `end`, each 0 or 1. The fringe is closed at the
    phases that the model predicts, with so many `shots` at each.
    """
    fringe = gate.fringe(start, end, QUADRATURES, shots)
    expected = -tau * fringe.reference * gate.waveform.duration
    expected -= np.angle(gate.amplitudes(trim)[end, start])
    phases = tuple(((expected + np.array(QUADRATURES)) % tau).tolist())
    (fractions,) = yield [connection.request(replace(fringe, points=phases))]
    return fringe_phase(fractions, shots)
