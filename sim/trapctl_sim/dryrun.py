"""Play a program or a waveform on simulated ions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from trapctl import InputError, Program, Setup, UnreachableError, Waveform, compile_program
from trapctl.arrays import Complexes, Floats
from trapctl.compiler.pipeline import compile_and_predict
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl.files.spec import Spec
from trapctl.hardware.artiq.throughput import check_keeps_up
from trapctl.hardware.limits import check_limits
from trapctl.model.apparatus import Apparatus
from trapctl.model.cautions import cautions
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.model.playback import Playback
from trapctl.program.states import State
from trapctl.setup.noise import Noise
from trapctl.threads import one_thread
from trapctl.trap.crystal import IonsLostError
from trapctl.waveform.suitability import differences
from trapctl_sim.practice.truth import true_apparatus
from trapctl_sim.report import Report, Solver
from trapctl_sim.report.build import build_report
from trapctl_sim.report.usage import usage

States: TypeAlias = Sequence[State | Mapping[str, Any] | Complexes | Floats] | Complexes | Floats

_OTHER_LAB = "The waveform was compiled for other hardware than this setup's"
_COMPILE_AGAIN = "If that is not intended, compile it again with this setup."
_NAMED_DIFFERENCES = 4
"""A warning names this many differences between two labs. Another rack differs in every channel."""


@one_thread()
def dry_run(
    source: Waveform | Program,
    setup: Setup | None = None,
    *,
    ideal: bool = False,
    solver: Solver = "harmonic",
    states: States | None = None,
) -> Report:
    """Play a waveform on simulated ions, and report what it does to them.

    Args:
        source: A waveform, or a program to compile first.
        setup: The lab that plays it. By default the reference trap.
        ideal: Leave out the trap and the DAC. The program is scheduled for perfect control, and the
            ions follow ω(t) exactly.
        solver: `harmonic` solves the harmonic motion exactly, and estimates what the nonlinear
            terms add. `tdse` steps a wavefunction with those terms.
        states: Inputs in place of the program's: a list that gives each well a state, as in a
            program, or its Fock amplitudes. The TDSE solver also takes one array with an axis for
            each well.
    """
    if not isinstance(source, Waveform | Program):
        raise InputError(
            f"dry_run takes a Waveform or a Program, not {type(source).__name__}. "
            "Read a file with Waveform.load or Program.load."
        )
    written = source if isinstance(source, Program) else source.program
    program, entangled = _with_states(written, states)
    if ideal:
        schedule = ideal_schedule(written)
        hamiltonian = ideal_hamiltonian(schedule, written)
        return build_report(Run(hamiltonian, schedule, program, entangled=entangled), solver)
    setup = Setup.checked(setup or Setup())
    if isinstance(source, Program) and states is None:
        waveform, run = compile_and_play(source, setup)
        if run is not None:
            return build_report(run, solver)
    else:
        waveform = replace(waveform_for(source, setup), program=program)
    return report_on(waveform, true_apparatus(setup, written), setup.total_noise, solver, entangled)


def waveform_for(source: Waveform | Program, setup: Setup) -> Waveform:
    """Compile a program for `setup`.

    To a waveform, add a warning if it was made for another lab.
    """
    if isinstance(source, Program):
        return compile_program(source, setup)
    if not (found := differences(source, setup)):
        return source
    more = f"; and {len(found) - _NAMED_DIFFERENCES} more" * (len(found) > _NAMED_DIFFERENCES)
    named = f"{_OTHER_LAB}: {'; '.join(found[:_NAMED_DIFFERENCES])}{more}. {_COMPILE_AGAIN}"
    return replace(source, warnings=(*source.warnings, named))


def played(waveform: Waveform, apparatus: Apparatus, noise: Noise) -> Run:
    """Play `waveform` in a lab. The physics sees only its codes, and the rest gives the target."""
    codes = waveform.codes
    check_limits(codes, apparatus.wiring)
    on_the_chip = PlayedCodes(Playback(apparatus, codes.idle), codes, noise)
    run = Run.of_codes(on_the_chip, waveform.schedule, waveform.program)
    return _with_warnings(run, waveform, apparatus)


def compile_and_play(program: Program, setup: Setup) -> tuple[Waveform, Run | None]:
    """Compile `program`, and give its run too if that comes at no further cost.

    The compiler has played the codes to predict their error. In a lab that has neither hidden
    errors nor trims, a dry-run would do the very same, apart from the noise.
    """
    waveform, prediction = compile_and_predict(program, setup)
    known = prediction.evaluation
    if known is None or setup.practice is not None or known.run.trimmed_map is not None:
        return waveform, None
    assert known.run.played is not None
    noisy = replace(known.run.played, noise=setup.total_noise)
    run = replace(known.run, played=noisy, nonlinear=known.nonlinear)
    return waveform, _with_warnings(run, waveform, noisy.apparatus)


def _with_warnings(run: Run, waveform: Waveform, apparatus: Apparatus) -> Run:
    """Add the warnings about `waveform` in `apparatus` to its `run` there."""
    doubts = cautions(run.hamiltonian, waveform.codes, apparatus, waveform.schedule.start)
    return replace(
        run, warnings=tuple(dict.fromkeys([*_known_warnings(waveform, apparatus), *doubts]))
    )


@one_thread()
def report_on(
    waveform: Waveform,
    apparatus: Apparatus,
    noise: Noise,
    solver: Solver,
    entangled: Complexes | None = None,
) -> Report:
    """Play `waveform` in a lab, and report. To lose an ion is an outcome, and not an error.

    `entangled` is a joint input state, with an axis for each computing mode.
    """
    try:
        run = played(waveform, apparatus, noise)
    except IonsLostError as loss:
        return lost_report(waveform, apparatus, solver, str(loss))
    return build_report(replace(run, entangled=entangled), solver)


def lost_report(waveform: Waveform, apparatus: Apparatus, solver: Solver, cause: str) -> Report:
    """The report of a run of `waveform` in which ions are lost, because of `cause`."""
    return Report(
        infidelity=1.0,
        infidelity_after_phases=1.0,
        harmonic_infidelity=1.0,
        causes={"loss of an ion": 1.0},
        ions_lost=True,
        exact=True,
        solver=solver,
        duration=waveform.duration,
        warnings=(*_known_warnings(waveform, apparatus), f"The run fails, because {cause}"),
        usage=usage(waveform.codes, apparatus.wiring),
    )


def _known_warnings(waveform: Waveform, apparatus: Apparatus) -> tuple[str, ...]:
    """The warnings about `waveform` in `apparatus` that need no playing."""
    warnings = list(waveform.warnings)
    same_chip = waveform.reference_chip in (None, apparatus.reference_chip)
    same_lab = same_chip and waveform.setup_fingerprint == apparatus.fingerprint
    if not same_lab and not any(warning.startswith(_OTHER_LAB) for warning in warnings):
        warnings.append(f"{_OTHER_LAB}. {_COMPILE_AGAIN}")
    try:
        check_keeps_up(waveform.codes, apparatus.wiring)
    except UnreachableError as refusal:
        warnings.append(f"This run takes every code to arrive in time, but {refusal}")
    return tuple(warnings)


def _with_states(program: Program, states: States | None) -> tuple[Program, Complexes | None]:
    """Put the input `states` into `program`. If they are one joint array, return that as well."""
    if states is None:
        return program, None
    entangled = None
    if isinstance(states, np.ndarray):
        entangled = states.astype(complex) if states.ndim > 1 else None
        states = [states] if entangled is None else _marginal_amplitudes(entangled)
    wells = program.all_wells
    if len(states) != len(wells):
        what = "ions" if len(wells) == len(program.ions) else "wells"
        raise InputError(
            f"the states are those of {len(states)} {what}, but the program has {len(wells)}. "
            "Give a list with a state for each, or an array with an axis for each."
        )
    given = {well.ions[0]: _as_table(state) for well, state in zip(wells, states, strict=True)}
    written = program.model_copy(update={"steps": ()}).to_dict()
    for well in written.get("well", ()):
        well["state"] = given.pop(well["ions"][0])
    for ion, state in given.items():
        written["ion"][ion]["state"] = state
    checked = Program.from_dict(written)
    return program.model_copy(update={"ions": checked.ions, "wells": checked.wells}), entangled


def _as_table(state: object) -> object:
    if isinstance(state, Spec | Mapping):
        return state
    return {"amplitudes": np.asarray(state).tolist()}


def _marginal_amplitudes(joint: Complexes) -> list[Floats]:
    """Find a product state whose ions have the same populations as in `joint`.

    The report weighs each gate's and each ion's share of the error with it.
    """
    rows = (np.moveaxis(joint, axis, 0).reshape(size, -1) for axis, size in enumerate(joint.shape))
    return [np.linalg.norm(row, axis=1) for row in rows]
