"""Trimming one gate: what its resonance, hopping rate and phases do beyond the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import tau

import numpy as np
from scipy.special import chdtrc

from trapctl import Waveform
from trapctl.arrays import Complexes, Floats
from trapctl.compiler.pipeline import compile_for
from trapctl.hardware.codes import Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.calibration import gate_trim
from trapctl.model.playback import Playback
from trapctl.schedule.wells import starting_configuration
from trapctl.setup.table import Trim
from trapctl.units import ANGULAR_HZ, UM
from trapctl_calibration import measure
from trapctl_calibration.bench import Bench
from trapctl_calibration.gates import Gate
from trapctl_calibration.measure import QUADRATURES, fringe_phase
from trapctl_calibration.peaks import Estimate
from trapctl_calibration.places import carried
from trapctl_calibration.survey import Survey
from trapctl_drivers.lab import Exchange, Ramsey

_UNTRIMMED = 500.0
"""How far in Hz a gate's frequency may lie from the model's when the search starts."""
_BY_CHANCE = 0.02
_COARSE = 0.15
"""The share of the shots that is spent on finding the way."""
_HOPPING = 0.21
"""The share of the shots for timing that the hopping rate gets. The phases get the rest."""


@dataclass(frozen=True, eq=False)
class _Probe:
    """A compiled 50:50 gate, whose hold can be given any other length."""

    waveform: Waveform
    playback: Playback
    hold: int
    """The place of the hold among the segments."""
    kappa: float
    """The model's hopping rate."""

    def amplitudes(self, waveform: Waveform, ions: tuple[int, int]) -> Complexes:
        """(2, 2): the model's amplitude of a phonon's way to each of `ions`, from each of them."""
        modes = [waveform.schedule.start.ion_modes[ion] for ion in ions]
        return self.playback.idle_map(waveform.codes).ladder()[0][np.ix_(modes, modes)]

    def turning(self, angle: float) -> tuple[Waveform, float]:
        """The gate with 2θ = `angle` in the model, or as short as can be, and its hold's length."""
        codes, encoder = self.waveform.codes, encoder_for(self.playback.apparatus.wiring)
        segments, grain = list(codes.segments), encoder.granularity if encoder else 1
        hold = segments[self.hold]
        shortest = max(
            self.playback.electronics.settling_ticks, encoder.min_ticks if encoder else 1
        )
        change = max((angle - tau / 4) / self.kappa / codes.tick, shortest - hold.ticks)
        segments[self.hold] = Segment(hold.codes, hold.ticks + grain * int(np.ceil(change / grain)))
        turned = replace(self.waveform, codes=replace(codes, segments=tuple(segments)))
        return turned, segments[self.hold].ticks * codes.tick


def trim_gate(survey: Survey, gate: Gate, shots: int, earlier: Trim | None = None) -> Trim:
    """Measure a gate against the survey's model. An `earlier` trim's phases are kept."""
    bench, limit = survey.bench, survey.bench.spent + shots
    rough = _resonance(survey, gate, int(0.1 * shots), Estimate(0.0, _UNTRIMMED))
    share = 0.3 if earlier else 0.57
    trim = trim_timing(survey, gate, int(share * shots), earlier, _trusted(rough))
    # The resonance comes last, since it is what drifts.
    fine = _resonance(survey, gate, limit - bench.spent, *rough)
    return trim.model_copy(update={"offsets_hz": _trusted(fine)})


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
    bench, probe = survey.bench, _compiled(survey, gate, trim)
    if probe is None:
        bench.warnings.append(
            f"the gate of ions {gate.ions[0]} and {gate.ions[1]} is too short to have a hold, so "
            "its hopping rate and phases were not trimmed, and come from the calibrated model."
        )
        return trim
    for_hopping = shots if earlier else int(_HOPPING * shots)
    ratio = _hopping(bench, gate, probe, for_hopping)
    before, *after = (
        (earlier.phase_before, *earlier.phases_after)
        if earlier
        else _phases(bench, gate, probe, trim, shots - for_hopping)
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


def _compiled(survey: Survey, gate: Gate, trim: Trim) -> _Probe | None:
    """None if the gate is so short that its ramps and their filter tails leave it no hold."""
    survey.go(gate.idle.place)
    alone = gate.alone(survey.bench.program)
    apparatus = survey.apparatus.starting_from(starting_configuration(alone))
    # That program starts where the gate does.
    own = replace(gate_trim(trim), z=None if gate.place == gate.idle.place else trim.z_m)
    waveform = compile_for(alone, replace(apparatus, trims=(own,)))
    segments, playback = waveform.codes.segments, Playback(apparatus, waveform.codes.idle)
    # The first and the last segment are idle, and may be longer than the hold of a close gate.
    inner = [segment.ticks * segment.is_hold for segment in segments[1:-1]]
    if not any(inner):
        return None
    hold = 1 + int(np.argmax(inner))
    near = apparatus.places(carried(apparatus, gate.place))
    coupling = playback.settled(segments[hold].codes[0], near).coupling[gate.ions]
    return _Probe(waveform, playback, hold, abs(float(coupling)) / gate.gate_omega)


def _hopping(bench: Bench, gate: Gate, probe: _Probe, shots: int) -> float:
    """The true hopping rate over the model's, from exchanges of ever more periods."""
    most = max(0, int(probe.kappa * bench.lab.coherence_time / 2 / tau) - 1)
    periods = [*range(min(most, 2)), *(n for n in 3 ** np.arange(1, 6) if n < most), most]
    excess = Estimate(0.0, 1.0)
    for period in periods:
        share = 1 - _COARSE if period == most else _COARSE / (len(periods) - 1)
        each, ratio, staying = max(1, int(shots * share / 4)), 1 + excess.value, np.empty(4)
        for quarter in range(1, 5):
            waveform, hold = probe.turning(tau * (period + quarter / 4) / ratio)
            experiment = Exchange(waveform, gate.ions[0], (hold,), each, gate.ions[1])
            staying[quarter % 4] = 1 - bench.fractions(experiment)[0]
        # The phonon stays with the chance (1 + cos 2θ)/2, which makes the four holds a fringe.
        lag, sigma = np.array(fringe_phase(staying, each)) * ratio / (tau * (period + 0.5))
        excess = Estimate(excess.value - lag, sigma)
    return 1 + _trusted([excess])[0]


def _phases(bench: Bench, gate: Gate, probe: _Probe, trim: Trim, shots: int) -> tuple[float, ...]:
    """The first ion's phase before the gate, and both ions' phases after it.

    Fringes through the shortest gate and through a full exchange have all of their contrast.
    """
    omega, each = np.sqrt(probe.playback.idle.omega_squared), max(1, shots // 16)
    design, misses = [], []
    for angle, routes in ((0.0, ((0, 0), (1, 1))), (tau / 2, ((0, 1), (1, 0)))):
        waveform, hold = probe.turning(angle)
        passive = probe.amplitudes(waveform, gate.ions)
        for start, end in routes:
            ion, readout = gate.ions[start], gate.ions[end]
            reference = float(omega[readout] / tau)
            detuning = (trim.offsets_hz[start] + trim.offsets_hz[end]) / 2
            expected = tau * (detuning * hold - reference * waveform.duration)
            expected -= np.angle(passive[end, start])
            phases = tuple(((expected + np.array(QUADRATURES)) % tau).tolist())
            fringe = bench.fractions(Ramsey(waveform, ion, phases, each, readout, reference))
            miss = fringe_phase(fringe, each)
            design.append(np.array([start == 0, end == 0, end == 1]) / miss.sigma)
            misses.append(miss.value / miss.sigma)
    basis, triangle = np.linalg.qr(design)
    pulls = basis.T @ misses
    # The model's phases are mostly better than shots can measure, so it gets the benefit of doubt.
    credit = _credit(pulls) if chdtrc(len(pulls), pulls @ pulls) < _BY_CHANCE else 0.0
    return tuple((np.linalg.solve(triangle, pulls) * credit + 0.0).tolist())
