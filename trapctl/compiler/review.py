"""Warnings about what the compiler could not put right."""

from collections.abc import Iterator

import numpy as np

from trapctl.compiler.render import SAMPLES_PER_RAMP
from trapctl.compiler.rounding.uneven import unmeasured_holds
from trapctl.compiler.timing import Timing
from trapctl.compiler.tuner import Outcome
from trapctl.hardware.codes import Codes
from trapctl.model.apparatus import Apparatus
from trapctl.program.steps import Wait
from trapctl.units import US

_NOTABLE_MISS = 2e-3
_NOTABLE_COST, _COST_OF_FEW_SAMPLES = 1e-5, 1e-7


def review_layer(outcome: Outcome, timing: Timing) -> Iterator[str]:
    """What a user should know of the `outcome` of one layer, on hardware with this `timing`."""
    plan = outcome.plan
    if plan.echoes and all(isinstance(recipe.gate.step, Wait) for recipe in plan.recipes):
        ions = sorted({plan.start.mode_ions[echo.mode] for echo in plan.echoes})
        yield (
            f"echo pulses on ion{'s' * (len(ions) > 1)} {', '.join(map(str, ions))} keep resonant "
            "wells from exchanging their phonons in this wait. To let them, set free = true on it."
        )
    if outcome.miss > _NOTABLE_MISS:
        yield f"tuning leaves an error of {outcome.miss:.2g} rad in an angle or a phase."
    _, squeezing, kicks = (
        outcome.computing @ plan.played(outcome.computing).target.inverse()
    ).ladder()
    squeezing, kicks = np.abs(np.diag(squeezing)), np.abs(kicks)
    # The infidelity of |1⟩, to second order in the two.
    costs = 1.5 * squeezing**2 + 3 * kicks**2
    mode, ramps = int(costs.argmax()), [r.gate.ramp for r in plan.recipes if r.gate.ramp]
    ramp = min([*ramps, timing.ramp])
    coarse = ramp < SAMPLES_PER_RAMP / 4 * timing.grid
    if costs[mode] > (_COST_OF_FEW_SAMPLES if coarse else _NOTABLE_COST):
        cause = "it leaves"
        if coarse:
            cause = (
                f"a ramp of {ramp / US:g} µs is only {ramp / timing.grid:.0f} samples. That leaves"
            )
        remedy = f" A ramp of {timing.ramp / US:.3g} µs would do." if ramp < timing.ramp else ""
        yield (
            f"{cause} ion {plan.end.mode_ions[mode]} squeezed by r = {squeezing[mode]:.1e} "
            f"and displaced by α = {kicks[mode]:.1e}, which costs one phonon an infidelity of "
            f"{min(costs[mode], 1):.1e}.{remedy}"
        )


def review_calibration(codes: Codes, apparatus: Apparatus) -> Iterator[str]:
    """A warning if `codes` hold a voltage beyond those at which `apparatus` was calibrated."""
    yield from unmeasured_holds(codes, apparatus.wiring)
    if apparatus.measured_volts is None:
        return
    wiring, (lowest, highest) = apparatus.wiring, apparatus.measured_volts
    holds = wiring.volts(np.array([s.codes[0] for s in codes.library[0] if s.is_hold]))
    beyond = np.maximum(lowest - holds, holds - highest) - 8 * np.abs(wiring.volts_per_code)
    if beyond.max() > 0:
        hold, channel = np.unravel_index(beyond.argmax(), beyond.shape)
        yield (
            f"Electrode {wiring.names[channel]} is held at {holds[hold, channel]:.3f} V, outside "
            f"the {lowest[channel]:.3f} to {highest[channel]:.3f} V over which it was calibrated. "
            "Calibrate with this program."
        )
