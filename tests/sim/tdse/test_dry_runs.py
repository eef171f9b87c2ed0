"""The TDSE solver on compiled programs."""

from importlib.resources import files

import numpy as np
import pytest

from trapctl import Program, Setup, compile_program
from trapctl.gaussian.maps import AffineMap
from trapctl.model.assembly import assemble
from trapctl.model.modes import computing_hamiltonian
from trapctl.model.playback import Playback
from trapctl_sim import dry_run
from trapctl_sim.tdse.basis import Basis
from trapctl_sim.tdse.gaussian import transformed
from trapctl_sim.tdse.plain import integrate
from trapctl_sim.tdse.terms import played_terms
from trapctl_sim.tdse.wavefunction import Input

SMALL = {"delta": 0.6, "epsilon": 0.7}
JUMP = {"theta_pi": 0.5, "gate_frequency_mhz": 2.2, "ramp_us": 12, "sigma": 4.5}
NEAR = {"gate_frequency_mhz": 2.6, "ramp_us": 4}


def example(name):
    return Program.load(files("trapctl_cli") / "examples" / f"{name}.toml")


def paper(frequencies, states, pair, step):
    ions = [
        {"z_um": 43.8 * site, "frequency_mhz": frequency, "state": state}
        for site, (frequency, state) in enumerate(zip(frequencies, states, strict=True))
    ]
    steps = [{"gate": "beamsplitter", "ions": pair, **step}]
    return Program.from_dict({"method": "paper", "ion": ions, "step": steps})


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (paper([2.8, 2.4], [{"fock": 1}] * 2, [0, 1], {"theta_pi": 0.25, **NEAR}), 6.087e-5),
        (paper([2.8, 2.4], [{"gkp": 0}, {"gkp": 1}], [0, 1], {"theta_pi": 0.5, **NEAR}), 1.0145e-3),
        (paper([1.6, 2.8], [{"gkp": bit, **SMALL} for bit in (0, 1)], [0, 1], JUMP), 4.821e-4),
        (
            paper([2.0, 1.6, 2.8, 2.4], [{"gkp": b, **SMALL} for b in (0, 0, 1, 0)], [1, 2], JUMP),
            6.650e-4,
        ),
    ],
    ids=["HOM", "GKP SWAP", "across the jump", "four modes"],
)
def test_both_solvers_agree_where_there_is_no_anharmonicity(program, expected):
    tdse, harmonic = (dry_run(program, ideal=True, solver=name) for name in ("tdse", "harmonic"))
    assert tdse.infidelity == pytest.approx(expected, rel=2e-4)
    assert tdse.infidelity == pytest.approx(harmonic.infidelity, abs=1e-8)
    assert tdse.infidelity_after_phases == pytest.approx(harmonic.infidelity_after_phases, abs=1e-8)


@pytest.fixture(scope="module")
def swap():
    return compile_program(example("gkp_swap"))


def test_the_kerr_term_spoils_the_gkp_swap_and_the_harmonic_solver_says_so(swap):
    tdse, harmonic = dry_run(swap, solver="tdse"), dry_run(swap)
    assert 2e-3 < tdse.infidelity_after_phases < 6e-3
    assert tdse.tdse.step_error < tdse.infidelity / 100
    assert harmonic.anharmonic_infidelity == pytest.approx(tdse.infidelity, rel=0.15)
    assert any("cancel_kerr" in warning for warning in harmonic.warnings)


def test_cancellation_mends_it():
    waveform = compile_program(example("gkp_swap_kerr"))
    assert dry_run(waveform, solver="tdse").infidelity < 1e-4
    assert dry_run(waveform).anharmonic_infidelity < 1e-5


@pytest.mark.slow
def test_an_entangled_state_through_the_dac_ends_as_in_a_plain_integration(swap):
    state = np.zeros((9, 9), complex)
    state[8, 0], state[1, 1], state[0, 3] = 1, 1j, 0.5
    found = dry_run(swap, solver="tdse", states=state).tdse

    apparatus, omega = assemble(Setup(), swap.program), swap.program.omega
    hamiltonian = Playback(apparatus, swap.codes.idle).hamiltonian(swap.codes)
    terms = played_terms(hamiltonian, apparatus, swap.schedule.start)
    hamiltonian = computing_hamiltonian(hamiltonian, swap.schedule.start)
    plain = integrate(hamiltonian, terms, omega, Input.of(state, 2).cut(Basis(2, 22)))
    plain = transformed(plain, AffineMap.rotation(-swap.schedule.frames[-1]))
    assert found.infidelity > 1e-4
    assert 1 - abs(plain.overlap(found.final)) ** 2 < 1e-8


@pytest.mark.slow
def test_four_gkp_modes_through_the_dac_add_the_estimated_error():
    states = [{"gkp": bit, **SMALL} for bit in (0, 0, 1, 0)]
    program = paper([2.0, 1.6, 2.8, 2.4], states, [1, 2], JUMP)
    waveform = compile_program(program.model_copy(update={"method": "tuned"}))
    tdse, harmonic = dry_run(waveform, solver="tdse"), dry_run(waveform)
    assert harmonic.anharmonic_infidelity > 3e-4
    both = harmonic.infidelity + harmonic.anharmonic_infidelity
    assert tdse.infidelity == pytest.approx(both, rel=0.1)
