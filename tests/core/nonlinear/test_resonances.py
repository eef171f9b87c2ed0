"""2:1 and sum resonances, against Newton's equations at finite amplitude and against QuTiP."""

from itertools import product
from math import tau

import numpy as np
import pytest
from scipy.constants import hbar

from tests.core.chains import chain, splitter
from tests.core.newton.comparison import LAG, of
from tests.core.newton.motion import Rest
from tests.core.nonlinear.test_cross_kerr import anharmonic_terms
from trapctl import Program, Setup, compile_program
from trapctl.evaluation.evaluate import saturated
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.model.modes import mode_basis
from trapctl.nonlinear.estimate import RESONANCE, first_order_error
from trapctl.nonlinear.holds import HoldCouplings
from trapctl.nonlinear.interaction import Interaction, played_anharmonicity
from trapctl.units import ANGULAR_MHZ
from trapctl_sim import dry_run

TWO_TO_ONE = 1.9526
"""MHz: there ω_y = 2ω_x in the reference trap."""


def waiting(frequencies, state, time_us, **keys):
    wait = {"gate": "wait", "duration_us": time_us}
    return chain(frequencies, wait, state=state, cancel_kerr=False, **keys)


def gained(solution):
    """The mean number of phonons in all modes without a state."""
    final = solution.final
    others = final.basis.occupations[:, final.basis.modes :].sum(axis=1)
    return np.abs(final.amplitudes) ** 2 @ others


def excited(report):
    """The same, to first order."""
    return sum(report.evaluation.nonlinear.excitations)


def swung(rest, swings):
    """Newton's state with the amplitudes `swings`, by the frequency in MHz of each normal mode."""
    amplitudes = np.zeros(len(rest.all_omega), complex)
    for frequency, alpha in swings.items():
        amplitudes[np.abs(rest.all_omega / ANGULAR_MHZ - frequency).argmin()] = alpha
    return _state(rest, amplitudes)


def _state(rest, amplitudes):
    return rest.orbit[None] + 2 * (amplitudes @ rest._modes.T).real.reshape(rest.orbit.shape)


def held(ions, volts, states, time_us):
    """Newton's `states` after each RF period of a hold."""
    track = [states]
    for _ in range(round(time_us * 1e-6 / ions.period)):
        track.append(ions.step(track[-1], 0.0, ions.period, volts))
    return np.concatenate(track)


def free_swings(ions, volts, states):
    """Each normal mode's amplitude at its own frequency, without what other swings force on it."""
    rest, track = Rest(ions, volts), held(ions, volts, states, 20)
    turned = np.exp(1j * np.outer(np.arange(len(track)) * ions.period, rest.all_omega))
    weights = np.blackman(len(track))
    return np.average(rest.normal_amplitudes(track) * turned, axis=0, weights=weights)


def prepared(both, swings):
    """Newton's state in which only the modes of `swings` swing freely, as after slow pulses."""
    volts = both.volts(both.waveform.codes.idle)
    rest = Rest(both.ions, volts)
    bare = rest.normal_amplitudes(swung(rest, swings))[0]
    is_empty = np.abs(bare) < 1e-6
    return _state(rest, bare - is_empty * free_swings(both.ions, volts, _state(rest, bare)))


def newton_hold(both, swings):
    """The phonons in the swinging modes, and in all others, after the waveform's hold."""
    volts, time_us = both.volts(both.waveform.codes.idle), both.waveform.duration * 1e6
    rest = Rest(both.ions, volts)
    start = swung(rest, swings)
    track = held(both.ions, volts, start, time_us)
    # What the swings force on the other modes off resonance averages out, and a resonant amplitude
    # grows linearly. So a straight line through its envelope gives the amplitude gained.
    times = np.linspace(0, 1, len(track))
    envelopes = rest.normal_amplitudes(track) * np.exp(
        1j * np.outer(np.arange(len(track)) * both.ions.period, rest.all_omega)
    )
    is_empty = np.abs(envelopes[0]) < 1e-6
    growth = np.polyfit(times, envelopes[:, is_empty], 1, w=np.hanning(len(times)))[0]
    return np.sum(np.abs(envelopes[-1, ~is_empty]) ** 2), np.sum(np.abs(growth) ** 2)


def test_two_phonons_at_the_resonance_join_as_in_a_rabi_oscillation():
    """With g/2π = 65 Hz, |2, 0⟩ goes to |0, 1⟩ as sin²(√2 g t), but for what rounding detunes."""
    both = of(waiting([TWO_TO_ONE], {"fock": 2}, 600))
    waveform, volts = both.waveform, both.volts(both.waveform.codes.idle)
    _, x, y = np.sort(Rest(both.ions, volts).all_omega)
    coupling = 2**0.5 * tau * 65.4
    rabi = np.hypot(coupling, (y - 2 * x) / 2)
    expected = (coupling / rabi * np.sin(rabi * 6e-4)) ** 2
    assert expected == pytest.approx(0.12, rel=0.2)

    report = dry_run(waveform)
    assert waveform.predicted_infidelity == pytest.approx(expected, rel=0.05)
    assert report.infidelity == pytest.approx(expected, rel=0.02)
    assert report.populations[(0,)] == pytest.approx(expected, rel=0.02)
    assert report.harmonic_infidelity < 1e-7
    assert max(report.causes, key=report.causes.get) == RESONANCE
    assert any("2:1 resonance" in warning for warning in waveform.warnings)
    couplings = HoldCouplings.of(both.playback.idle, waveform.schedule.start)
    planned = saturated(couplings.resonant_loss(report.run.states, 6e-4))
    assert planned == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("detuning_mhz", [0, 5e-4])
def test_a_hold_near_the_resonance_ends_as_in_qutip(detuning_mhz):
    """QuTiP has x and y in the lab frame, in a potential that is fitted to the electrodes' own.

    It knows only the pseudopotential, so the drive is made very fast.
    """
    qutip = pytest.importorskip("qutip")
    state = np.array([1, 0.5, 1j, 0.7, -0.5]) / np.linalg.norm([1, 0.5, 1, 0.7, 0.5])
    setup = Setup(rf={"frequency_mhz": 1920, "amplitude_v": 1024})
    _, x, y = frequencies_mhz(of(waiting([TWO_TO_ONE], {"fock": 0}, 1), setup))
    frequency = np.sqrt((x**2 + y**2) / 5) + detuning_mhz
    waveform = compile_program(waiting([frequency], {"fock": 0}, 1000), setup)
    report = dry_run(waveform, setup, solver="tdse", states=[state])
    lab, volts = report.run.played.apparatus, waveform.codes.volts(waveform.codes.idle)
    crystal = lab.settled(volts)
    omega = np.sqrt(crystal.local_modes.omega_squared[0, :2])
    terms = anharmonic_terms(lab, volts, crystal.positions[0])

    lowering = qutip.destroy(9) & qutip.qeye(6), qutip.qeye(9) & qutip.destroy(6)
    lengths = np.sqrt(hbar / (2 * lab.species.mass * omega)) / 1e-6
    x, y = ((a + a.dag()) * length for a, length in zip(lowering, lengths, strict=True))
    free = sum(a.dag() * a * own for a, own in zip(lowering, omega, strict=True))
    powers = [(i, j) for i, j in product(range(5), repeat=2) if i + j in (3, 4)]
    weak = sum(x**i * y**j * (terms[i, j, 0] / hbar) for i, j in powers)
    start = qutip.Qobj(np.pad(state, (0, 4))) & qutip.basis(6)
    whole, plain = ((-1j * h * waveform.duration).to("dense").expm() for h in (free + weak, free))
    theirs, target = (whole * start).ptrace(0), (plain * start).ptrace(0)

    assert report.infidelity > 1e-3
    assert report.infidelity == pytest.approx(1 - (theirs * target).tr().real, rel=0.05)
    assert report.tdse.final.populations(0)[:5] == pytest.approx(theirs.diag()[:5], abs=0.01)
    low, high = report.evaluation.nonlinear.low, report.evaluation.nonlinear.high
    assert low < report.infidelity < high


@pytest.mark.slow
@pytest.mark.parametrize("frequency_mhz", [TWO_TO_ONE, TWO_TO_ONE + 8e-4])
def test_a_swing_in_a_hold_loses_the_phonons_that_newton_finds(frequency_mhz):
    both = of(waiting([frequency_mhz], {"coherent": 4}, 200))
    lost = 16 - newton_hold(both, {frequency_mhz: 4})[0]
    assert lost > 0.5
    assert 2 * gained(dry_run(both.waveform, solver="tdse").tdse) == pytest.approx(lost, rel=0.05)


@pytest.mark.parametrize(
    "ramp_us", [4, pytest.param(30, marks=pytest.mark.slow)], ids=["fast", "slow"]
)
def test_a_ramp_across_the_resonance_passes_on_the_phonons_that_newton_finds(ramp_us):
    step = {"gate": "frequency", "ions": 0, "frequency_mhz": 1.8, "ramp_us": ramp_us}
    both = of(chain([2.1], step, state={"coherent": 6}, cancel_kerr=False, phases="tracked"))
    codes, rows = both.waveform.codes, both.whole_periods
    starts = np.concatenate([prepared(both, {2.1: alpha}) for alpha in (6, 1e-3)])
    ions, ends = both.ions.play(starts, both.volts(codes.idle), both.volts(rows), codes.tick, LAG)
    swinging, still = (free_swings(ions, both.volts(rows[-1]), end[None]) for end in ends)
    newton = np.sort(np.abs(swinging - still) ** 2)[-2]
    assert newton > 1e-4
    assert excited(dry_run(both.waveform)) == pytest.approx(newton, rel=0.1)
    assert gained(dry_run(both.waveform, solver="tdse").tdse) == pytest.approx(newton, rel=0.1)


def two_wells(first_mhz, second_mhz, distance_um, alphas, time_us):
    ions = [
        {"z_um": z, "frequency_mhz": frequency, "state": {"coherent": alpha}}
        for z, frequency, alpha in zip(
            (0, distance_um), (first_mhz, second_mhz), alphas, strict=True
        )
    ]
    steps = [{"gate": "wait", "duration_us": time_us}]
    return of(Program.from_dict({"ion": ions, "step": steps, "cancel_kerr": False}))


def frequencies_mhz(both):
    return np.sqrt(np.linalg.eigvalsh(both.playback.idle.joint_stiffness)) / tau / 1e6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["difference, by Coulomb's law", "sum, through the trap"])
def test_a_resonance_between_two_ions_passes_on_the_phonons_that_newton_finds(kind):
    """ω_x0 − ω_x1 meets the stretch mode, or ω_x0 + ω_x1 meets the y mode of ion 0."""
    first, second = (2.6, 1.8) if "difference" in kind else (2.1, 1.75)
    for _ in range(2):
        _, stretch, slow, fast, y, _ = frequencies_mhz(two_wells(first, second, 30, (0, 0), 1))
        second += fast - slow - stretch if "difference" in kind else y - fast - slow
    both = two_wells(first, second, 30, (10, 10), 100)
    newton = newton_hold(both, {first: 10, second: 10})[1]
    assert newton > 1e-4
    assert excited(dry_run(both.waveform)) == pytest.approx(newton, rel=0.1)


@pytest.mark.slow
def test_the_rocking_mode_of_a_crystal_feeds_its_stretch_mode_as_newton_finds():
    """Two ions in one well, whose stretch mode has twice the frequency of the rocking mode."""
    axial, radial = 1.0, 1.3229

    def merged():
        well = {"ions": [0, 1], "z_um": 0, "frequency_mhz": radial, "axial_mhz": axial}
        program = {"ion": [{}, {}], "well": [well], "step": [{"gate": "wait", "duration_us": 30}]}
        return of(Program.from_dict(program))

    for _ in range(3):
        rocking, _, _, stretch, *_ = frequencies_mhz(merged())
        radial += (stretch / 2 - rocking) * rocking / radial
    both = merged()
    run = dry_run(both.waveform).run
    modes = mode_basis(run.hamiltonian.intervals[0], 0, run.schedule.start)
    order = np.argsort(modes.omega)  # The rocking mode first, as the one that holds a state.
    modes = ModeBasis(modes.omega[order], modes.vectors[:, order])
    interaction = Interaction(run.hamiltonian, played_anharmonicity(run.played.apparatus), modes)
    ours = first_order_error(interaction, [np.ones(1)], np.array([0.5])).excitations

    newton = newton_hold(both, {rocking: 0.5})[1]
    assert newton > 1e-3
    assert sum(ours) == pytest.approx(newton, rel=0.1)


def test_the_default_gate_frequency_keeps_clear_of_the_resonance():
    memory = [TWO_TO_ONE + 0.15, TWO_TO_ONE - 0.15]
    assert dry_run(chain(memory, splitter(gate_frequency_mhz=TWO_TO_ONE))).infidelity > 0.1
    assert dry_run(chain(memory, splitter())).infidelity < 1e-4


def test_a_stray_field_opens_the_resonance_that_symmetry_forbids():
    """At 1.6 MHz a phonon can split into two axial ones, but only off the trap's mirror plane."""
    waveform = compile_program(waiting([1.6], {"fock": 1}, 2000))
    pushed = dry_run(waveform, Setup(stray={"field_v_per_m": [20, 0, 0]}))
    opened = pushed.evaluation.nonlinear.causes[RESONANCE]
    assert dry_run(waveform).causes[RESONANCE] < 1e-7 < opened / 100


def test_a_strong_exchange_is_given_as_a_range_or_solved_exactly():
    """After a whole Rabi cycle the pair is back, which no first-order estimate can know."""
    waveform = compile_program(waiting([TWO_TO_ONE], {"fock": 2}, 5400))
    assert any("is between" in warning for warning in waveform.warnings)
    report = dry_run(waveform)
    assert report.solver == "tdse"
    assert report.infidelity < 0.3
