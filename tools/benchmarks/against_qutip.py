"""The paper's SWAP of two GKP states with Δ = ε = 0.3, by the TDSE solver and by QuTiP."""

import time
from collections.abc import Callable
from importlib.resources import files

import numpy as np
from scipy.constants import hbar

from benchmarks.qutip_peer import QutipPeer
from benchmarks.result import Row, best_time
from trapctl import Program, Setup, compile_program
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.model.states import fock_amplitudes
from trapctl.nonlinear.couplings import Anharmonicity
from trapctl.nonlinear.holds import HoldCouplings
from trapctl.units import ANGULAR_MHZ
from trapctl_sim import dry_run
from trapctl_sim.tdse.solver import solve

_LEVELS, _PHONONS = 110, 120
"""QuTiP's basis is cut as ours is: by the phonons of both modes together."""


def measure() -> list[Row]:
    tuned = Program.load(str(files("trapctl_cli") / "examples" / "gkp_swap.toml"))
    program = tuned.model_copy(update={"method": "paper"})
    schedule, states = ideal_schedule(program), [ion.state for ion in program.ions]
    quartic = _quartic_at_the_gate(program)
    terms = Anharmonicity(
        program.isotope.mass, np.zeros((2, 1, 1, 1)), np.full((2, 1, 1, 1, 1), quartic)
    )

    def tdse() -> float:
        fock_amplitudes.cache_clear()
        amplitudes = [fock_amplitudes(state) for state in states]
        hamiltonian = ideal_hamiltonian(schedule, program)
        return solve(hamiltonian, lambda *_: terms, schedule, amplitudes).infidelity

    waveform = compile_program(tuned.model_copy(update={"cancel_kerr": False}))
    ideal = best_time(lambda: dry_run(program, ideal=True))
    played = best_time(lambda: dry_run(waveform, solver="tdse"))
    return [
        _beside_qutip(tdse, program, quartic),
        Row("Ideal dry-run of the GKP SWAP, with its whole report", f"{ideal * 1e3:.0f} ms"),
        Row("TDSE dry-run of the GKP SWAP through the DAC", f"{played:.2f} s"),
    ]


def _quartic_at_the_gate(program: Program) -> float:
    """The X⁴ term that alone gives the reference trap's Kerr coefficient at the gate frequency."""
    apparatus, omega = assemble(Setup(), program), 2.6 * ANGULAR_MHZ
    volts = VoltageSolver(apparatus).solve(np.full((1, 2), omega**2))[0]
    kerr = HoldCouplings.of(apparatus.settled(volts), apparatus.start).kerr.mean()
    return float(kerr * 16 * program.isotope.mass * omega**2 / hbar)


def _beside_qutip(ours: Callable[[], float], program: Program, quartic: float) -> Row:
    schedule, value, seconds = ideal_schedule(program), ours(), best_time(ours, 5)
    peer, start = QutipPeer(program, _LEVELS, _PHONONS, quartic), time.process_time()
    final = peer.final(schedule)
    theirs = time.process_time() - start
    return Row(
        "GKP SWAP with anharmonicity",
        f"{seconds:.2f} s, infidelity {value:.5e}",
        f"QuTiP: {theirs:.1f} s, {peer.infidelity(final, schedule):.5e}",
        f"{theirs / seconds:,.0f}×",
    )
