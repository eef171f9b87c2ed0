"""The trap as it really is: a setup with the errors that its `[practice]` table draws."""

from dataclasses import dataclass, replace

import numpy as np

from trapctl import Program, Setup
from trapctl.arrays import Floats
from trapctl.hardware.wiring import Line
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.calibration import as_fitted
from trapctl.setup.practice import Practice
from trapctl.setup.setup import Stray
from trapctl.trap import jets
from trapctl.trap.chip_errors import ChipErrors, SiteMultipoles, StrayPotentials
from trapctl.units import HOUR, MM, NS, UM
from trapctl_sim.practice.patches import draw_patches


@dataclass(frozen=True, eq=False)
class Truth:
    """An apparatus whose RF amplitude and stray field drift at a steady rate."""

    start: Apparatus
    """The apparatus at time zero."""
    rf_rate: float
    """The relative change of the RF amplitude in a second."""
    field_rates: Floats
    """The change of the stray field in V/m per second: (W, 3), or (1, 3) if it is uniform."""

    @property
    def drifts(self) -> bool:
        """Whether anything changes with time."""
        return bool(self.rf_rate or self.field_rates.any())

    def at(self, time: float) -> Apparatus:
        """The apparatus after `time` seconds of drift."""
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
    """Draw the hidden errors of a practice lab that holds the ions of `program`.

    A seed gives the same random numbers at the sites, whatever the sizes of the errors and the
    steps of the program. Two labs can therefore be compared error by error. The chip is read as
    the setup's table read it, so that the lab is still the one on which the table was measured.
    """
    # A table and a saved shim are what the lab has found out about its errors, and no errors.
    unlearned = {"calibration": None, "stray": Stray(field_v_per_m=setup.stray.field_v_per_m)}
    nominal = assemble(as_fitted(setup).model_copy(update=unlearned), program)
    wells, lines = len(nominal.sites), nominal.wiring.lines
    rng = np.random.default_rng(practice.seed)
    rf, rf_rate = rng.normal(size=2)
    gains, offsets, cutoffs = rng.normal(size=(3, len(lines)))
    fields, field_rates, shifts = rng.normal(size=(3, wells, 3))
    curvatures = rng.normal(size=(wells, 5))
    delays = np.abs(rng.normal(size=len(lines)))

    # Gains and offsets go into the wiring, where a lab has them, and not where a table puts them.
    true_lines = tuple(
        replace(
            _miscalibrated(
                line, 1 + gain * practice.gain_percent / 100, offset * practice.offset_mv / 1000
            ),
            filter=line.filter.scaled(float(np.exp(cutoff * practice.filter_percent / 100))),
            delay=line.delay + float(delay) * practice.delay_ns * NS,
            converter=line.converter and line.converter.unit(own_rng),
        )
        for line, gain, offset, cutoff, delay, own_rng in zip(
            lines, gains, offsets, cutoffs, delays, rng.spawn(len(lines)), strict=True
        )
    )
    multipoles = np.hstack(
        [fields * practice.field_v_per_m, curvatures * practice.curvature_v_per_mm2 / MM**2]
    )
    displacements = (shifts * practice.misplacement_um * UM)[:, None] @ nominal.axes
    true = replace(
        nominal,
        wiring=replace(nominal.wiring, lines=true_lines),
        rf_amplitude=nominal.rf_amplitude * (1 + rf * practice.rf_percent / 100),
        chip_errors=_chip_errors(
            nominal, _stops(setup, program), practice, multipoles, displacements
        ),
    )
    if program.travels:
        field_rates = field_rates[:1]  # a field that differed by site would jump on the way
    return Truth(
        true,
        rf_rate * practice.rf_drift_ppm_per_h / 1e6 / HOUR,
        field_rates * practice.field_drift_v_per_m_per_h / HOUR,
    )


def _stops(setup: Setup, program: Program) -> Floats | None:
    """The x and z (K, 2) to which the steps of `program` send its ions, or None if none travels.

    A step that names only one of the two keeps the other as it is at the start.
    """
    if not program.travels:
        return None
    x, _, z = program.positions[0] / UM
    stops = [(x, one) for step in program.steps for one in getattr(step, "z_um", None) or ()]
    stops += [(one, z) for step in program.steps for one in getattr(step, "x_um", None) or ()]
    zones = {name for step in program.steps for name in getattr(step, "to", None) or ()}
    stops += [(zone.x_um or x, zone.z_um) for name, zone in setup.zones.items() if name in zones]
    return np.reshape(stops, (-1, 2)) * UM


def _chip_errors(
    nominal: Apparatus,
    stops: Floats | None,
    practice: Practice,
    multipoles: Floats,
    displacements: Floats,
) -> ChipErrors:
    """The errors that were drawn at the sites, continued smoothly to wherever the ions go.

    Args:
        nominal: The lab without errors.
        stops: (K, 2): the x and z to which the ions go, or None if they do not travel.
        practice: Gives the seed, and the size of the stray field between the sites.
        multipoles: (W, 8): the stray field and curvature at each site.
        displacements: (W, 1, 3): that of the electrodes under each site, along the chip's axes.
    """
    basis = SiteMultipoles(nominal.sites, nominal.axes)
    stray = StrayPotentials(basis, multipoles.ravel())
    per_volt = nominal.local_trap().dc.mT
    if stops is not None:
        at_sites = (multipoles[:, None] @ basis.at_sites)[:, 0]
        stray = draw_patches(nominal, stops, at_sites, practice.field_v_per_m, practice.seed)
        # Each electrode is displaced like those under the site that it acts on the most.
        curvatures = np.linalg.norm(jets.tensor(per_volt, 2), axis=(-2, -1))
        displacements = displacements[curvatures.argmax(axis=0), 0]
    none = np.zeros(len(nominal.wiring.lines))
    displacements = np.broadcast_to(displacements, (len(nominal.sites), len(none), 3))
    series = per_volt if stops is None else None
    return ChipErrors(none, none, nominal.sites, displacements, (stray,), series)


def _miscalibrated(line: Line, factor: float, shift: float) -> Line:
    """A line whose gain is off by a `factor`, and whose offset is off by `shift` volts.

    The limits follow the errors, since a lab enforces them on the codes and knows no better.
    """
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
