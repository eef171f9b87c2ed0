"""The paper's SWAP of two GKP states with Δ = ε = 0.3, by both solvers and by QuTiP."""

import time
from collections.abc import Callable
from importlib.resources import files

import numpy as np

from benchmarks.qutip_peer import QutipPeer
from benchmarks.result import Row, best_time
from trapctl import Program, Setup, compile_program
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.model.states import closed_form, fock_amplitudes
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.units import ANGULAR_MHZ
from trapctl_sim import dry_run
from trapctl_sim.fidelity import infidelity
from trapctl_sim.tdse.solver import solve
from trapctl_sim.tdse.terms import WeakTerms

_BASES = {"110 levels a mode": (110, None), "at most 120 phonons in all": (110, 120)}


def measure() -> list[Row]:
    tuned = Program.load(str(files("trapctl_cli") / "examples" / "gkp_swap.toml"))
    program = tuned.model_copy(update={"method": "paper"})
    schedule, states = ideal_schedule(program), [ion.state for ion in program.ions]
    quartic = _quartic_at_the_gate(program)
    terms = WeakTerms(np.zeros(1), np.zeros((1, 2)), np.full((1, 2), quartic))

    def harmonic() -> float:
        closed_form.cache_clear()
        hamiltonian = ideal_hamiltonian(schedule, program)
        played = hamiltonian.propagator(schedule.omega_start, schedule.omega_end)
        return infidelity(schedule.target().inverse() @ played, states).value

    def tdse() -> float:
        fock_amplitudes.cache_clear()
        amplitudes = [fock_amplitudes(state) for state in states]
        return solve(ideal_hamiltonian(schedule, program), terms, schedule, amplitudes).infidelity

    waveform = compile_program(tuned)
    ideal = best_time(lambda: dry_run(program, ideal=True))
    played = best_time(lambda: dry_run(waveform, solver="tdse"))
    return [
        *_beside_qutip("Harmonic GKP SWAP", harmonic, program, 0.0, "≥ 1,000×"),
        *_beside_qutip("GKP SWAP with anharmonicity", tdse, program, quartic, "≥ 10×"),
        Row("Ideal dry-run of the GKP SWAP, with its whole report", f"{ideal * 1e3:.0f} ms"),
        Row("TDSE dry-run of the GKP SWAP through the DAC", f"{played:.2f} s", target="5 s"),
    ]


def _quartic_at_the_gate(program: Program) -> float:
    apparatus = assemble(Setup(), program)
    volts = VoltageSolver(apparatus).solve(np.full((1, 2), 2.6 * ANGULAR_MHZ) ** 2)
    return float(find_anharmonicity(apparatus.settled(volts)).quartic.mean())


def _beside_qutip(
    work: str, ours: Callable[[], float], program: Program, quartic: float, target: str
) -> list[Row]:
    schedule, value, seconds, rows = ideal_schedule(program), ours(), best_time(ours, 5), []
    for basis, (levels, phonons) in _BASES.items():
        peer, start = QutipPeer(program, levels, phonons, quartic), time.perf_counter()
        final = peer.final(schedule)
        theirs = time.perf_counter() - start
        rows.append(
            Row(
                work,
                f"{seconds * 1e3:.1f} ms, infidelity {value:.5e}",
                f"QuTiP, {basis}: {theirs:.1f} s, {peer.infidelity(final, schedule):.5e}",
                f"{theirs / seconds:,.0f}×",
                target,
            )
        )
    return rows
