"""From a program to a waveform.

1. Route: the steps become layers of gates (`routing.py`).
2. Plan: each gate gets a recipe, and its layer gets phase gates and a duration (`planning/`).
3. Tune: the recipes' parameters are set on a model of the ions (`tuning/`). Each round of that
4. solves the voltages of the layer (`voltages/`), and
5. rounds them to codes (`rounding/`).
6. Evaluate: the whole waveform is played as a dry-run would play it (`trapctl.evaluation`).
"""

from dataclasses import replace

from trapctl.arrays import Floats
from trapctl.compiler.pacing import Pacer
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.planning.traps import LabTrap
from trapctl.compiler.render import RampRounding, Renderer
from trapctl.compiler.review import (
    review_calibration,
    review_layer,
    review_regroupings,
    review_way_back,
)
from trapctl.compiler.rounding.ramps import round_ramp
from trapctl.compiler.routing import Gates, step_names
from trapctl.compiler.scheduling import layers_of, untuned_layers
from trapctl.compiler.tuning.models import tuned_on_codes
from trapctl.compiler.tuning.rounds import TunedLayer
from trapctl.compiler.voltages.kerr import LEAST_BENEFIT, worth_cancelling
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.way_back import find_waypoints
from trapctl.errors import UnreachableError
from trapctl.evaluation.prediction import WORTH_A_WARNING, Prediction, predict
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.margins import Margin
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.calibration import uncalibrated_transports
from trapctl.program.program import Program
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration
from trapctl.setup.setup import Setup
from trapctl.threads import one_thread
from trapctl.trap.crystal import IonsLostError
from trapctl.waveform.origin import origin_of
from trapctl.waveform.waveform import Waveform

MOST_IONS = 200
"""The most ions for which codes are compiled. Beyond fifty, work grows as their square."""


def compile_program(
    program: Program, setup: Setup | None = None, *, progress: Progress | None = None
) -> Waveform:
    """Turn a program into the DAC codes that play it.

    Args:
        program: The ions and their steps.
        setup: The lab. By default the reference trap.
        progress: Called with the steps done and the steps in all.
    """
    return compile_and_predict(program, setup, progress)[0]


def compile_and_predict(
    program: Program, setup: Setup | None = None, progress: Progress | None = None
) -> tuple[Waveform, Prediction]:
    """Compile as `compile_program` does, and also give the noiseless run of the waveform."""
    check_program_size(Program.checked(program))
    setup = Setup.checked(setup or Setup())
    apparatus, origin = assemble(setup, program), origin_of(setup, program)
    try:
        waveform, prediction = _compile(program, apparatus, progress, round_ramp)
    except IonsLostError as error:
        raise UnreachableError(
            f"{error} One of its modes is too soft for the DAC's steps. Check its frequency_mhz, "
            "and the setup's axial_mhz and bits."
        ) from None
    return replace(waveform, origin=origin), prediction


def check_program_size(program: Program) -> None:
    """Refuse a program with more ions than codes can be compiled for."""
    if len(program.ions) > MOST_IONS:
        raise UnreachableError(
            f"codes can be compiled for {MOST_IONS} ions, and this program has "
            f"{len(program.ions)}. Split it up, or try it with `dry-run --ideal`."
        )


def compile_for(
    program: Program, apparatus: Apparatus, rounding: RampRounding = round_ramp
) -> Waveform:
    """Compile a program for a lab that has been put together already.

    Args:
        program: The ions and their steps.
        apparatus: The lab, with the ions of `program` in it.
        rounding: Turns the exact samples of each ramp into whole codes.
    """
    return _compile(program, apparatus, None, rounding)[0]


@one_thread()
def _compile(
    program: Program, apparatus: Apparatus, progress: Progress | None, rounding: RampRounding
) -> tuple[Waveform, Prediction]:
    """The waveform of `program`, and its predicted error. See `compile_for` for the arguments.

    If the program leaves `cancel_kerr` open and the Kerr effect is most of its error, it is
    compiled again with the effect cancelled. Where that pays, the waveform's program says so.
    """
    plain = _, prediction = _compile_once(program, apparatus, progress, rounding)
    error = prediction.infidelity or 0.0
    is_open = program.cancel_kerr is None
    if not (is_open and worth_cancelling(prediction.kerr_infidelity, error, apparatus)):
        return plain
    cancelling = program.model_copy(update={"cancel_kerr": True})
    try:
        cancelled = _, prediction = _compile_once(cancelling, apparatus, progress, rounding)
    except UnreachableError:  # The bias has taken voltage that a step needs.
        return plain
    return cancelled if (prediction.infidelity or 0.0) < error / LEAST_BENEFIT else plain


def _compile_once(
    program: Program, apparatus: Apparatus, progress: Progress | None, rounding: RampRounding
) -> tuple[Waveform, Prediction]:
    """The waveform of `program` as it is written, and its predicted error. See `compile_for`."""
    renderer = Renderer(sampler_for(program, apparatus), rounding=rounding)
    schedule, achieved, warnings = _tuned_schedule(program, renderer, progress)
    segments = [segment for layer in schedule.layers for segment in renderer.segments(layer)]
    codes = Codes(apparatus.wiring.tick, apparatus.wiring.outputs, tuple(segments))
    check_playable(codes, apparatus.wiring)
    waypoints = find_waypoints(schedule, codes, renderer) if schedule.ends_elsewhere else None
    warnings = [*apparatus.cautions, *warnings, *renderer.sampler.warnings]
    playback = renderer.playback.for_judging(codes.idle)
    del renderer  # The prediction can use the memory of its trials.

    is_trimmed = bool(apparatus.trims or apparatus.transport_trims)
    prediction = predict(program, schedule, codes, playback, achieved if is_trimmed else None)
    warnings += prediction.warnings
    if (prediction.infidelity or 0.0) > WORTH_A_WARNING:
        warnings += review_regroupings(program, schedule)
    warnings += review_way_back(schedule, waypoints is not None)
    warnings += review_calibration(codes, apparatus)
    warnings += uncalibrated_transports(schedule, apparatus)
    waveform = Waveform(
        codes,
        program,
        schedule,
        apparatus.fingerprint,
        tuple(dict.fromkeys(warnings)),
        prediction.infidelity,
        apparatus.reference_chip,
        () if waypoints is None else tuple(map(tuple, waypoints.tolist())),
    )
    return waveform, prediction


def planned_layers(program: Program, apparatus: Apparatus) -> list[Layer]:
    """The layers of `program` in `apparatus` before any tuning, with nearly the right times."""
    renderer = Renderer(Sampler(apparatus))
    return untuned_layers(Planner(program, LabTrap(renderer), renderer.timing))


def sampler_for(program: Program, apparatus: Apparatus) -> Sampler:
    """The sampler that finds the voltages of `program` in `apparatus`."""
    sampler = Sampler(apparatus)
    if program.cancel_kerr:
        sampler.cancel_kerr(planned_layers(program, apparatus))
    return sampler


def _tuned_schedule(
    program: Program, renderer: Renderer, progress: Progress | None
) -> tuple[Schedule, AffineMap, list[str]]:
    """Tune each layer on its codes. Gives the schedule, its map on all 3N modes, and warnings."""
    trap = LabTrap(renderer)
    warnings: list[str] = []

    def finish(plan: LayerPlan) -> TunedLayer | Margin:
        renderer.check_size(plan.motion)
        return tuned_on_codes(plan, trap, renderer)

    pacer = Pacer(Planner(program, trap, renderer.timing), finish, renderer.quick_margin)

    def make_layer(gates: Gates, start: Configuration, frames: Floats) -> tuple[Layer, AffineMap]:
        tuned, name = pacer.make(gates, start, frames), step_names(gates).capitalize()
        warnings.extend(f"{name}: {text}" for text in review_layer(tuned, renderer.timing))
        return tuned.layer, tuned.achieved

    layers, whole = [], AffineMap.identity(3 * len(program.ions))
    for layer, achieved in layers_of(program, trap, make_layer, progress):
        layers.append(layer)
        whole = achieved @ whole
    return Schedule(tuple(layers)), whole, warnings
