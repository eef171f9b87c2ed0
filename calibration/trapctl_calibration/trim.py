"""Trimming one gate: what its resonance, hopping rate and phases do beyond the model."""

from collections.abc import Sequence
from math import hypot, remainder, tau

import numpy as np
from scipy.special import chdtrc

from trapctl import Waveform
from trapctl.arrays import Floats
from trapctl.model.calibration import gate_trim
from trapctl.setup.table import Trim
from trapctl.units import ANGULAR_HZ, UM
from trapctl_calibration import measure
from trapctl_calibration.bench import Bench
from trapctl_calibration.gates import Gate
from trapctl_calibration.measure import QUADRATURES, fringe_phase
from trapctl_calibration.peaks import Estimate
from trapctl_calibration.probe import Probe, probe_for
from trapctl_calibration.survey import Survey
from trapctl_drivers.lab import Exchange, Ramsey

_UNTRIMMED = 500.0
"""How far in Hz a gate's frequency may lie from the model's when the search starts."""
_BY_CHANCE = 0.02
_COARSE = 0.15
"""The share of the shots that is spent on finding the way."""
_HOPPING = 0.21
"""The share of the shots for timing that the hopping rate gets. The phases get the rest."""
_COMMON_OFFSET = 0.1
_FURTHER_TURNS = 0, 3, 15


def trim_gate(survey: Survey, gate: Gate, shots: int, earlier: Trim | None = None) -> Trim:
    """Measure a gate against the survey's model. An `earlier` trim's phases are kept."""
    bench, limit = survey.bench, survey.bench.spent + shots
    rough = _resonance(survey, gate, int(0.1 * shots), Estimate(0.0, _UNTRIMMED))
    share = 0.3 if earlier else 0.57
    trim = trim_timing(survey, gate, int(share * shots), earlier, _trusted(rough))
    # The resonance comes last, since it is what drifts.
    fine = _resonance(survey, gate, limit - bench.spent, *rough)
    change = np.subtract(_trusted(fine), _trusted(rough))
    return trim.model_copy(update={"offsets_hz": tuple((trim.offsets_hz + change).tolist())})


def trim_timing(
    survey: Survey,
    gate: Gate,
    shots: int,
    earlier: Trim | None = None,
    offsets: Sequence[float] = (0.0, 0.0),
) -> Trim:
    """Measure the hopping rate and the phases of a gate whose resonance is known.

    Args:
        survey: Gives the model.
        gate: What to measure.
        shots: How many to take.
        earlier: A trim whose phases are kept.
        offsets: How far in Hz each ion lies above the model during the hold.
    """
    frequency = round(gate.gate_omega / ANGULAR_HZ)
    z = meeting_place(survey, gate)
    trim = Trim(ions=gate.ions, gate_frequency_hz=frequency, offsets_hz=offsets, z_m=z)
    survey.go(gate.idle.place)
    bench = survey.bench
    probe = probe_for(gate, bench.program, survey.apparatus, gate_trim(trim))
    for_offset = int(_COMMON_OFFSET * shots) if probe.fewest_turns else 0
    for_hopping = shots - for_offset if earlier else int(_HOPPING * shots)
    ratio = _hopping(bench, gate, probe, for_hopping)
    if for_offset:
        probe = probe.knowing(ratio)
        common = _common_offset(bench, probe, for_offset)
        probe = probe.knowing(offset=common * ANGULAR_HZ)
        trim = trim.model_copy(update={"offsets_hz": tuple(hz + common for hz in offsets)})
    before, *after = (
        (earlier.phase_before, *earlier.phases_after)
        if earlier
        else _phases(bench, probe, shots - for_hopping - for_offset)
    )
    found = {"hopping_ratio": ratio, "phase_before": before, "phases_after": tuple(after)}
    return trim.model_copy(update=found)


def meeting_place(survey: Survey, gate: Gate) -> tuple[float, float] | None:
    """The z of the two ions in the hold of `gate`, or None if all wells are at home throughout."""
    first, second = (gate.place[well] * UM for well in gate.wells)
    return None if gate.place == gate.idle.place == survey.home else (first, second)


def _trusted(estimates: list[Estimate]) -> tuple[float, ...]:
    """The values, shrunk by as much as they may be noise: such a trim would only add error."""
    values, sigmas = np.array(estimates).T
    return tuple((values * _credit(values / sigmas)).tolist())


def _credit(pulls: Floats) -> float:
    return 1 - len(pulls) / max(float(pulls @ pulls), len(pulls))


def _resonance(survey: Survey, gate: Gate, shots: int, *guesses: Estimate) -> list[Estimate]:
    """How far above the model each ion lies in the hold, in Hz.

    On resonance the two cannot be told apart. So they are split one way and then the other, by
    the same codes, and the errors of the electrodes' slopes cancel in the mean.
    """
    bench, limit = survey.bench, survey.bench.spent + shots
    survey.go(gate.place)
    middle = survey.row_for(gate.split(0))
    step = survey.row_for(gate.split(1)) - middle
    survey.add_point(middle)
    low, high = bench.nominal.wiring.code_range
    room = np.minimum(middle - low, high - middle)
    rows = [middle + sign * np.clip(step, -room, room) for sign in (1, 1, -1, -1)]
    ions, misses = [*gate.ions, *gate.ions[::-1]], np.empty((4, 2))
    for turn, (row, ion, model) in enumerate(
        zip(rows, ions, survey.expect(rows, ions), strict=True)
    ):
        offset = guesses[gate.ions.index(ion) % len(guesses)]
        guess = Estimate(model.value + offset.value, float(np.hypot(model.sigma, offset.sigma)))
        found = measure.frequency(bench, row, ion, guess, (limit - bench.spent) // (4 - turn))
        misses[turn] = found.value - model.value, found.sigma
    pairs = (misses[[0, 3]], misses[[1, 2]])
    return [Estimate(pair[:, 0].mean(), float(np.hypot(*pair[:, 1])) / 2) for pair in pairs]


def _hopping(bench: Bench, gate: Gate, probe: Probe, shots: int) -> float:
    """The true hopping rate over the model's, from exchanges of ever more periods."""
    most = max(0, int(probe.kappa * bench.lab.coherence_time / 2 / tau) - 1)
    periods = [*range(min(most, 2)), *(n for n in 3 ** np.arange(1, 6) if n < most), most]
    excess = Estimate(0.0, 1.0)
    for period in periods:
        share = 1 - _COARSE if period == most else _COARSE / (len(periods) - 1)
        each, ratio, staying = max(1, int(shots * share / 4)), 1 + excess.value, np.empty(4)
        turns = probe.fewest_turns + period
        for quarter in range(1, 5):
            waveform, hold = probe.turning(tau * (turns + quarter / 4) / ratio)
            experiment = Exchange(waveform, gate.ions[0], (hold,), each, gate.ions[1])
            staying[quarter % 4] = 1 - bench.fractions(experiment)[0]
        # The phonon stays with the chance (1 + cos 2θ)/2, which makes the four holds a fringe.
        lag, sigma = np.array(fringe_phase(staying, each)) * ratio / (tau * (turns + 0.5))
        excess = Estimate(excess.value - lag, sigma)
    return 1 + _trusted([excess])[0]


def _common_offset(bench: Bench, probe: Probe, shots: int) -> float:
    """How far in Hz both ions lie above the model in the hold, from fringes over whole turns.

    Ions this close are measured apart only far from their gate frequency. What the model then
    misses would pass for a phase of the gate, since their probe holds much longer than it does.
    """
    each, offset = max(1, shots // (4 * len(_FURTHER_TURNS))), Estimate(0.0, 1.0)
    fades = _FURTHER_TURNS[-1] * tau / probe.kappa > bench.lab.coherence_time / 2
    further = _FURTHER_TURNS[:-1] if fades else _FURTHER_TURNS
    first, *longer = (probe.turning(tau * (probe.fewest_turns + n)) for n in further)
    base = _phase_miss(bench, probe, first[0], (0, 0), each)
    for waveform, hold in longer:
        miss, per_hz = _phase_miss(bench, probe, waveform, (0, 0), each), tau * (hold - first[1])
        beyond = remainder(miss.value - base.value - per_hz * offset.value, tau)
        offset = Estimate(offset.value + beyond / per_hz, hypot(miss.sigma, base.sigma) / per_hz)
    return _trusted([offset])[0]


def _phase_miss(
    bench: Bench, probe: Probe, waveform: Waveform, route: tuple[int, int], shots: int
) -> Estimate:
    """The phase beyond the model's that a phonon gains on its `route` between the gate's ions."""
    ion, readout = (probe.trim.ions[side] for side in route)
    reference = float(np.sqrt(probe.playback.idle.omega_squared[readout]) / tau)
    expected = -tau * reference * waveform.duration
    expected -= np.angle(probe.amplitudes(waveform)[route[::-1]])
    phases = tuple(((expected + np.array(QUADRATURES)) % tau).tolist())
    fringe = bench.fractions(Ramsey(waveform, ion, phases, shots, readout, reference))
    return fringe_phase(fringe, shots)


def _phases(bench: Bench, probe: Probe, shots: int) -> tuple[float, ...]:
    """The first ion's phase before the gate, and both ions' phases after it.

    Fringes through the shortest gate and through a full exchange have all of their contrast.
    """
    design, misses = [], []
    for angle, routes in ((0.0, ((0, 0), (1, 1))), (tau / 2, ((0, 1), (1, 0)))):
        waveform = probe.turning(angle + tau * probe.fewest_turns)[0]
        for start, end in routes:
            miss = _phase_miss(bench, probe, waveform, (start, end), max(1, shots // 16))
            design.append(np.array([start == 0, end == 0, end == 1]) / miss.sigma)
            misses.append(miss.value / miss.sigma)
    basis, triangle = np.linalg.qr(design)
    pulls = basis.T @ misses
    # The model's phases are mostly better than shots can measure, so it gets the benefit of doubt.
    credit = _credit(pulls) if chdtrc(len(pulls), pulls @ pulls) < _BY_CHANCE else 0.0
    return tuple((np.linalg.solve(triangle, pulls) * credit + 0.0).tolist())
