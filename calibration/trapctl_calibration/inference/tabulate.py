"""From the posterior of a trap's errors to the rows of its table."""

from collections.abc import Sequence
from contextlib import suppress
from math import tau

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Floats
from trapctl.setup.table import ChipReading, Entry, FittedModel, ModeFrequency
from trapctl.trap.response import Response
from trapctl_calibration.compiling import operating_point, well_omega
from trapctl_calibration.fitting.estimates import is_consistent_with_zero
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.predictor import Queries
from trapctl_calibration.inference.readings import volts_of
from trapctl_calibration.inference.results import WORRYING_SCATTER, FitResult
from trapctl_calibration.inference.unknowns import PRIOR_WIDTHS

_STEP_VOLTS = 1e-3
"""The step of a central difference. It moves a frequency by less than a thousandth of itself."""
_IMPLIED = 0.01
"""An entry that was not measured counts as determined once the others fix it to this share."""
_WIDER_FOR_TRAVEL = 1.25
"""Where ions travel, the model gives each channel's electrodes just one displacement. In 27
simulated labs with a merge, the entries then missed the truth by 1.23 times the fit's errors."""


def tabulate(
    posterior: Posterior, points: Sequence[Floats], chip_reading: ChipReading
) -> FitResult:
    """Work out a table, as yet without trims.

    Args:
        posterior: What the readings say of the trap.
        points: The operating points (C,) of the readings. The table is for the first.
        chip_reading: The defaults with which the model's chip was read.
    """
    nominal = posterior.unknowns.nominal
    names = nominal.wiring.names
    measured = np.array([*points, *(volts_of(r, points, names) for r in posterior.readings)])
    model = FittedModel(
        setup_fingerprint=nominal.fingerprint,
        chip_reading=chip_reading,
        corrects_every_error=nominal.corrects_every_error or None,
        species=nominal.species.name,
        sites_m=nominal.sites.tolist(),
        directions=nominal.axes[:, 0].tolist(),
        electrodes=names,
        points_v=[point.tolist() for point in points],
        measured_v=[measured.min(axis=0).tolist(), measured.max(axis=0).tolist()],
        deviation=posterior.unknowns.deviation(posterior.mean),
    )
    modes, entries = _modes(posterior, points[0]), _entries(posterior, points[0])
    if not posterior.converged:
        # The covariance is that of a linear fit, which holds only once the fit has converged.
        modes = tuple(mode.model_copy(update={"sigma_hz": None}) for mode in modes)
        left_open = {"sigma_hz_per_v": None, "determined": False}
        entries = tuple(entry.model_copy(update=left_open) for entry in entries)
    return FitResult(modes, entries, posterior.readings, _warnings(posterior), model)


def _modes(posterior: Posterior, idle: Floats) -> tuple[ModeFrequency, ...]:
    """Each well's frequency at the voltages `idle` (C,), and its drift if readings have times."""
    ions = [group[0] for group in posterior.unknowns.nominal.start.groups]
    queries = Queries.of([(idle, ion, "frequency") for ion in ions], local=True)
    frequencies, jacobian = posterior.linearise(queries)
    later, _ = posterior.predictor.linearise(posterior.unknowns, posterior.mean, queries, hours=1.0)
    sigmas, drifts = posterior.sigmas(jacobian), later - frequencies
    is_timed = len({reading.time_s for reading in posterior.readings} - {None}) > 1
    return tuple(
        ModeFrequency(
            ion=ion, frequency_hz=hz, sigma_hz=sigma, drift_hz_per_h=drift if is_timed else None
        )
        for ion, hz, sigma, drift in zip(ions, frequencies, sigmas, drifts, strict=True)
    )


def _entries(posterior: Posterior, idle: Floats) -> tuple[Entry, ...]:
    """Hz per volt of every well and channel, about the voltages `idle` (C,)."""
    nominal = posterior.unknowns.nominal
    names = nominal.wiring.names
    pairs = [(group[0], channel) for group in nominal.start.groups for channel in range(len(idle))]

    def stepped(volts: float) -> tuple[Floats, Floats]:
        rows = idle + volts * np.eye(len(idle))
        queries = Queries.of([(rows[c], i, "frequency") for i, c in pairs], local=True, smooth=True)
        return posterior.linearise(queries)

    up, up_jacobian = stepped(_STEP_VOLTS)
    down, down_jacobian = stepped(-_STEP_VOLTS)
    slopes = (up - down) / (2 * _STEP_VOLTS)
    sigmas = posterior.sigmas((up_jacobian - down_jacobian) / (2 * _STEP_VOLTS))
    sigmas *= _WIDER_FOR_TRAVEL if posterior.unknowns.along_axis else 1.0
    uncorrected = _uncorrected_slopes(posterior, idle)
    measured = {
        (reading.ion, *(name for name, volts in reading.offsets_v.items() if volts))
        for reading in posterior.readings
        if not reading.outlier
    }
    entries = []
    for (ion, channel), slope, sigma in zip(pairs, slopes, sigmas, strict=True):
        is_resolved = (ion, names[channel]) in measured and not is_consistent_with_zero(
            slope, sigma
        )
        entries.append(
            Entry(
                ion=ion,
                electrode=names[channel],
                hz_per_v=slope,
                sigma_hz_per_v=sigma,
                determined=is_resolved or bool(sigma < _IMPLIED * abs(slope)),
                model_hz_per_v=uncorrected[nominal.homes[ion], channel],
            )
        )
    return tuple(entries)


def _uncorrected_slopes(posterior: Posterior, idle: Floats) -> Floats:
    """Hz per volt (W, C) of the setup alone, with its ions at the frequencies that `idle` gives."""
    nominal, omega = posterior.unknowns.nominal, well_omega(posterior.apparatus, idle)
    with suppress(UnreachableError):
        idle = nominal.wiring.volts(operating_point(nominal, omega, omega))
    crystal, groups = nominal.settled(idle), nominal.start.groups
    vectors = crystal.modes(groups).vectors[:, [3 * group[0] for group in groups]]
    return Response(crystal).tuning(vectors) / (2 * tau * well_omega(nominal, idle))[:, None]


def _warnings(posterior: Posterior) -> tuple[str, ...]:
    """What the fit has found that its user should know."""
    unknowns, warnings = posterior.unknowns, []
    if (width := unknowns.widths["shape"]) > PRIOR_WIDTHS["shape"]:
        warnings.append(
            f"the electrodes act unlike the setup's, by up to about {width:.0%}, so the table "
            "leans on the model less. Check the setup's geometry and the wiring."
        )
    if not unknowns.is_correctable[:, :3].all():
        ion, axis = np.argwhere(~unknowns.is_correctable[:, :3])[0]
        warnings.append(
            f"no channel can push ion {ion} along its {'xyz'[axis]}, so a stray field that way is "
            "neither measured nor undone."
        )
    if posterior.error_scale > WORRYING_SCATTER:
        steps_are_stated = bool(unknowns.nominal.wiring.converters)
        hint = "" if steps_are_stated else " Uneven DAC steps do that: state dnl_lsb under [dac]."
        warnings.append(
            f"the scatter is {posterior.error_scale:.1f} times the stated errors, and the errors "
            f"of the table have been widened to match.{hint}"
        )
    if not posterior.converged:
        warnings.append(
            "the fit has not converged, so no entry counts as determined. Measure more."
        )
    return tuple(warnings)
