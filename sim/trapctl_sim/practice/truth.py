"""The trap as it really is: a setup with the errors that its `[practice]` table draws."""

from dataclasses import dataclass, replace

import numpy as np

from trapctl import Program, Setup
from trapctl.arrays import Floats
from trapctl.hardware.filters import Filter, MeasuredFilter, NoFilter, PoleZeroFilter
from trapctl.hardware.wiring import Line
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.deviation import deviated, stray_jets
from trapctl.setup.practice import Practice
from trapctl.setup.table import Deviation
from trapctl.trap import jets
from trapctl.trap.chip_errors import ChipErrors
from trapctl.units import MM, UM
from trapctl_sim.practice.patches import draw_patches

HOUR = 3600.0


@dataclass(frozen=True, eq=False)
class Truth:
    """An apparatus that drifts steadily."""

    start: Apparatus
    rf_rate: float
    """The relative change of the RF amplitude in a second."""
    field_rates: Floats
    """(W, 3) in V/m per second, or (1, 3) if it is the same everywhere."""

    @property
    def drifts(self) -> bool:
        return bool(self.rf_rate or self.field_rates.any())

    def at(self, time: float) -> Apparatus:
        if not self.drifts:
            return self.start
        return replace(
            self.start,
            rf_amplitude=self.start.rf_amplitude * (1 + self.rf_rate * time),
            stray_field=self.start.stray_field + self.field_rates * time,
        )


def true_apparatus(setup: Setup, program: Program) -> Apparatus:
    """What a simulated device plays on. Without hidden errors, that is the calibrated model."""
    if setup.practice is None:
        return assemble(setup, program)
    return draw_truth(setup, program, setup.practice).at(setup.practice.age_h * HOUR)


def draw_truth(setup: Setup, program: Program, practice: Practice) -> Truth:
    """The same seed draws the same errors at the sites, whatever their sizes and the steps."""
    nominal = assemble(setup.model_copy(update={"calibration": None}), program)
    ions, lines = len(nominal.sites), nominal.wiring.lines
    rng = np.random.default_rng(practice.seed)
    rf, rf_rate = rng.normal(size=2)
    gains, offsets, cutoffs = rng.normal(size=(3, len(lines)))
    fields, field_rates, shifts = rng.normal(size=(3, ions, 3))
    curvatures = rng.normal(size=(ions, 5))

    # Gains and offsets go into the wiring, where a lab has them, and not where a table puts them.
    true_lines = tuple(
        replace(
            _miscalibrated(
                line, 1 + gain * practice.gain_percent / 100, offset * practice.offset_mv / 1000
            ),
            filter=_faster(line.filter, float(np.exp(cutoff * practice.filter_percent / 100))),
            converter=line.converter and line.converter.unit(own),
        )
        for line, gain, offset, cutoff, own in zip(
            lines, gains, offsets, cutoffs, rng.spawn(len(lines)), strict=True
        )
    )
    deviation = Deviation(
        rf=rf * practice.rf_percent / 100,
        gain=(0.0,) * len(lines),
        offset_v=(0.0,) * len(lines),
        field_v_per_m=(fields * practice.field_v_per_m).tolist(),
        curvature_v_per_m2=(curvatures * practice.curvature_v_per_mm2 / MM**2).tolist(),
        shift_m=(shifts * practice.misplacement_um * UM).tolist(),
        shapes=(),
    )
    true = replace(deviated(nominal, deviation), wiring=replace(nominal.wiring, lines=true_lines))
    if program.travels:
        true = _all_along(true, nominal, deviation, program, practice)
        field_rates = field_rates[:1]
    return Truth(
        true,
        rf_rate * practice.rf_drift_ppm_per_h / 1e6 / HOUR,
        field_rates * practice.field_drift_v_per_m_per_h / HOUR,
    )


def _all_along(
    true: Apparatus, nominal: Apparatus, deviation: Deviation, program: Program, practice: Practice
) -> Apparatus:
    """The `true` lab, with the `deviation` at its sites carried on to wherever its ions go."""
    sizes = np.hstack([deviation.field_v_per_m, deviation.curvature_v_per_m2])
    at_sites = (sizes[:, None] @ stray_jets(nominal.axes))[:, 0]
    stops = (z * UM for step in program.steps for z in getattr(step, "z_um", None) or ())
    z = [*nominal.sites[:, 2], *stops]
    patches = draw_patches(
        nominal, (min(z), max(z)), at_sites, practice.field_v_per_m, practice.seed
    )
    # Each electrode is misplaced like those under the site that it reaches the most.
    reach = np.linalg.norm(jets.tensor(nominal.local_trap().dc.mT, 2), axis=(-2, -1))
    shifts = (np.array(deviation.shift_m)[:, None] @ nominal.axes)[reach.argmax(axis=0), 0]
    none = np.zeros(len(shifts))
    return replace(true, corrections=None, chip_errors=ChipErrors(none, none, shifts, *patches))


def _miscalibrated(line: Line, factor: float, shift: float) -> Line:
    """The limits follow the errors: a lab enforces them on the codes, and knows no better."""
    low, high = (
        limit + (factor - 1) * (limit - line.offset) + shift
        for limit in (line.min_volts, line.max_volts)
    )
    return replace(
        line,
        gain=line.gain * factor,
        offset=line.offset + shift,
        min_volts=low,
        max_volts=high,
        slew=line.slew * abs(factor),
    )


def _faster(nominal: Filter, factor: float) -> Filter:
    if factor == 1 or isinstance(nominal, NoFilter):
        return nominal
    if isinstance(nominal, MeasuredFilter):
        return nominal.model_copy(update={"time_us": tuple(t / factor for t in nominal.time_us)})
    zeros, poles = (tuple((roots * factor).tolist()) for roots in nominal.roots())
    return PoleZeroFilter(zeros_mhz=zeros, poles_mhz=poles)
