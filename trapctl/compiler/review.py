"""Warnings about what the compiler could not put right."""

from collections.abc import Iterator

import numpy as np

from trapctl.compiler.render import SAMPLES_PER_RAMP
from trapctl.compiler.rounding.uneven import unmeasured_holds
from trapctl.compiler.timing import Timing
from trapctl.compiler.tuner import Outcome
from trapctl.hardware.codes import Codes
from trapctl.model.apparatus import Apparatus
from trapctl.units import US

_NOTABLE_MISS = 2e-3
_NOTABLE_COST = 1e-5


def review_layer(outcome: Outcome, pace: Timing) -> Iterator[str]:
    if outcome.miss > _NOTABLE_MISS:
        yield f"tuning leaves an error of {outcome.miss:.2g} rad in an angle or a phase."
    _, squeezing, kicks = (outcome.achieved @ outcome.draft.target.inverse()).ladder()
    squeezing, kicks = np.abs(np.diag(squeezing)), np.abs(kicks)
    # The infidelity of |1⟩, to second order in the two.
    costs = 1.5 * squeezing**2 + 3 * kicks**2
    ion, ramps = int(costs.argmax()), [p.gate.ramp for p in outcome.draft.parts if p.gate.ramp]
    ramp = min([*ramps, pace.ramp])
    coarse = ramp < SAMPLES_PER_RAMP / 4 * pace.grid
    if coarse or costs[ion] > _NOTABLE_COST:
        cause = "the DACs' steps leave"
        if coarse:
            cause = (
                f"a ramp of {ramp / US:g} µs is only {ramp / pace.grid:.0f} samples. That leaves"
            )
        remedy = f" A ramp of {pace.ramp / US:.3g} µs would do." if ramp < pace.ramp else ""
        yield (
            f"{cause} ion {ion} squeezed by r = {squeezing[ion]:.1e} and displaced by "
            f"α = {kicks[ion]:.1e}, which costs one phonon an infidelity of "
            f"{min(costs[ion], 1):.1e}.{remedy}"
        )


def review_calibration(codes: Codes, apparatus: Apparatus) -> Iterator[str]:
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
