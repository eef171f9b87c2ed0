"""The cost of what a calibration leaves uncertain, against labs that really have such errors."""

from collections import Counter
from dataclasses import fields, replace
from importlib.resources import files

import numpy as np
import pytest

from tests.core.chains import pair, splitter
from trapctl import Program, Setup, compile_program
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.evaluation.evaluate import evaluate
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.moments import Spread
from trapctl.program.start import input_states
from trapctl.setup.noise import Noise
from trapctl.trap import jets
from trapctl_sim import optimise
from trapctl_sim.dryrun import played, report_on
from trapctl_sim.optimiser import uncertainty as uncertainty_module
from trapctl_sim.optimiser.uncertainty import (
    STATICS,
    TIMING,
    TRIMS,
    Tolerance,
    Uncertainty,
    trim_cost,
)

EXAMPLES = files("trapctl_cli") / "examples"
CRYOGENIC = Setup.load(EXAMPLES / "cryogenic.toml")
FILTERED = Setup(trap=CRYOGENIC.trap, dac={"filter": CRYOGENIC.dac.filter})
BESIDE_Y = {"gate_frequency_mhz": 2.99, "compact": True, "settle_us": 0.1}
"""The ions' y modes lie only 0.2 MHz above this, so that a tilt passes phonons to them."""


def spread_of(program):
    return Spread.of(input_states(program))


def with_wrong_filters(lab, sigma, seed):
    errors = np.random.default_rng(seed).normal(0, sigma, len(lab.wiring.lines))
    lines = [
        replace(line, filter=line.filter.scaled(np.exp(error)))
        for line, error in zip(lab.wiring.lines, errors, strict=True)
    ]
    return replace(lab, wiring=replace(lab.wiring, lines=tuple(lines)))


@pytest.fixture(scope="module")
def close_gate():
    return compile_program(pair(splitter(distance_um=10, ramp_us=8, **BESIDE_Y)), FILTERED)


@pytest.mark.parametrize(("cutoff", "delay"), [(2e-3, 0), (0, 4e-9)], ids=["filter", "delay"])
def test_the_cost_of_one_wrong_channel_is_that_of_playing_through_it(close_gate, cutoff, delay):
    """The trim takes the phases and the angle out, and so leaves the phonons that leak."""
    lab, lines = assemble(FILTERED, close_gate.program), []
    swings = np.ptp(np.vstack([part.codes for part in close_gate.codes.segments]), axis=0)
    beside = [not name.startswith("C") for name in lab.wiring.names]
    wrong = np.arange(len(swings)) == (swings * beside).argmax()
    for line, is_wrong in zip(lab.wiring.lines, wrong, strict=True):
        faster = line.filter.scaled(1 + cutoff)
        lines.append(replace(line, filter=faster, delay=delay) if is_wrong else line)
    true = replace(lab, wiring=replace(lab.wiring, lines=tuple(lines)))
    leak = evaluate(played(close_gate, true, Noise())).leak

    uncertainty = Uncertainty(tuple(cutoff * wrong), tuple(delay * wrong), gain=0, field=0, tilt=0)
    tolerance = Tolerance(Sampler(lab), uncertainty, spread_of(close_gate.program))
    assert leak > 1e-5
    assert tolerance.costs(Counter(close_gate.schedule.layers)).causes[TIMING] == pytest.approx(
        leak, rel=0.25
    )


def test_the_cost_of_a_stray_tilt_is_that_of_playing_in_it(close_gate, monkeypatch):
    """Here the tilt is the same all along the chip, and its xy part does nearly all the harm."""
    lab, tilt = assemble(FILTERED, close_gate.program), 1e5
    curvature = tilt * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])

    class Tilted(Apparatus):
        def expand(self, points):
            plain = super().expand(points)
            added = jets.from_tensors((points - lab.sites[0]) @ curvature, curvature)
            return plain._replace(background=plain.background + added)

    true = Tilted(**{field.name: getattr(lab, field.name) for field in fields(lab)})
    leak = evaluate(played(close_gate, true, Noise())).leak

    monkeypatch.setattr(uncertainty_module, "_TILT_LENGTH", 1.0)
    none = (0.0,) * len(lab.wiring.lines)
    uncertainty = Uncertainty(none, none, gain=0, field=0, tilt=tilt, partner_shift=0)
    tolerance = Tolerance(Sampler(lab), uncertainty, spread_of(close_gate.program))
    costs = tolerance.costs(Counter(close_gate.schedule.layers))
    assert leak > 1e-6
    assert costs.causes[STATICS] == pytest.approx(leak, rel=0.25)


def test_trims_cost_hong_ou_mandel_six_times_their_variance():
    """|1, 1⟩ has Var(a†b + ab†) = 4, and each mode of the result has Var n = 1."""
    program = pair(splitter())
    assert trim_cost(ideal_schedule(program), spread_of(program), 0.01) == pytest.approx(6e-4, 1e-3)


def test_gates_that_share_a_trim_add_their_angles():
    """Two 50:50 gates miss the swap by 2σ, which costs |1, 0⟩ 4σ². Their phases cost σ² between."""
    ions = [
        {"z_um": 0, "frequency_mhz": 2.8, "state": {"fock": 1}},
        {"z_um": 43.8, "frequency_mhz": 2.4},
    ]
    program = Program(ions=ions, steps=[splitter(), splitter()])
    expected = (4 + 3 / 4) * 0.01**2  # Three phases act on the half-way state, with Var n = 1/4.
    assert trim_cost(ideal_schedule(program), spread_of(program), 0.01) == pytest.approx(
        expected, rel=1e-3
    )


def test_the_report_has_both_figures_unless_the_lab_is_known_exactly(cli):
    keys = BESIDE_Y | {"gate_frequency_mhz": 2.6}
    pair(splitter(distance_um=43.8, ramp_us=4, **keys)).save("p.toml")
    found, exact = (
        cli("optimise", "p.toml", "--workers", 1, "--json", *flag).json
        for flag in ([], ["--known-exactly"])
    )
    assert found["calibrated_causes"][TRIMS] == pytest.approx(6e-4, rel=0.01)
    assert sum(found["calibrated_causes"].values()) == pytest.approx(found["calibrated_infidelity"])
    assert found["infidelity"] == exact["infidelity"] < found["calibrated_infidelity"]
    assert exact["calibrated_infidelity"] is None


@pytest.mark.slow
def test_a_gate_counts_as_unsafe_before_wrong_filters_lose_its_ions():
    waveform = compile_program(pair(splitter(distance_um=8.9, ramp_us=5.68, **BESIDE_Y)), FILTERED)
    lab, layers = assemble(FILTERED, waveform.program), Counter(waveform.schedule.layers)

    def counts_as_safe(sigma):
        count = len(lab.wiring.lines)
        uncertainty = Uncertainty((sigma,) * count, (0.0,) * count)
        return Tolerance(Sampler(lab), uncertainty, spread_of(pair())).costs(layers).keeps_ions

    def loses_ions(sigma):
        labs = (with_wrong_filters(lab, sigma, seed) for seed in range(4))
        return any(report_on(waveform, one, Noise(), "harmonic").ions_lost for one in labs)

    assert counts_as_safe(1e-3)
    assert not loses_ions(3e-3)
    assert not counts_as_safe(2e-3)
    assert loses_ions(6e-3)


@pytest.mark.slow
def test_the_chosen_gate_tolerates_wrong_filters_better_than_that_for_a_known_lab():
    def mean_leak(known_exactly):
        optimum = optimise(pair(splitter()), CRYOGENIC, known_exactly=known_exactly, workers=1)
        assert optimum.infidelity < 1.2e-3
        waveform, lab = compile_program(optimum.program, FILTERED), assemble(FILTERED, pair())
        labs = (with_wrong_filters(lab, 1e-3, seed) for seed in range(6))
        return np.mean([evaluate(played(waveform, one, Noise())).leak for one in labs])

    assert mean_leak(known_exactly=False) < 1.5e-4 < mean_leak(known_exactly=True)
