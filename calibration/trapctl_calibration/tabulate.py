"""From a belief about a trap to the rows of its table."""

from collections.abc import Sequence
from contextlib import suppress
from math import tau

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Floats
from trapctl.setup.table import Entry, Hold, Mode, Model, Trim
from trapctl.trap.response import Response
from trapctl_calibration.belief import Belief, volts_of
from trapctl_calibration.design import operating_point, well_omega
from trapctl_calibration.parameters import WIDTHS
from trapctl_calibration.predictor import Probes
from trapctl_calibration.results import Fit, is_swamped

_STEP = 1e-3
_IMPLIED = 0.01
"""An entry that was not measured counts as determined once the others fix it to this share."""


def tabulate(
    belief: Belief, points: Sequence[Floats], trims: Sequence[Trim] = (), holds: Sequence[Hold] = ()
) -> Fit:
    """The table at the first of the operating `points` (C,)."""
    parameters, idle = belief.parameters, points[0]
    nominal = parameters.nominal
    ions = [group[0] for group in nominal.start.groups]
    frequencies, jacobian = belief.linearise(
        Probes.of([(idle, i, "frequency") for i in ions], local=True)
    )
    timed = len({reading.time_s for reading in belief.readings} - {None}) > 1
    modes = tuple(
        Mode(ion=ion, frequency_hz=value, sigma_hz=sigma, drift_hz_per_h=drift if timed else None)
        for ion, value, sigma, drift in zip(
            ions, frequencies, belief.sigmas(jacobian), parameters.drifts(belief.mean), strict=True
        )
    )
    names = nominal.wiring.names
    measured = np.array([*points, *(volts_of(r, points, names) for r in belief.readings)])
    model = Model(
        setup_fingerprint=nominal.fingerprint,
        species=nominal.species.name,
        sites_m=nominal.sites.tolist(),
        directions=nominal.axes[:, 0].tolist(),
        electrodes=names,
        points_v=[point.tolist() for point in points],
        measured_v=[measured.min(axis=0).tolist(), measured.max(axis=0).tolist()],
        deviation=parameters.deviation(belief.mean),
        trims=tuple(trims),
        holds=tuple(holds) or None,
    )
    return Fit(modes, _entries(belief, idle), belief.readings, _doubts(belief), model)


def _entries(belief: Belief, idle: Floats) -> tuple[Entry, ...]:
    nominal = belief.parameters.nominal
    pairs = [(group[0], c) for group in nominal.start.groups for c in range(len(idle))]
    steps = _STEP * np.eye(len(idle))
    (up, by_up), (down, by_down) = (
        belief.linearise(
            Probes.of(
                [(idle + sign * steps[c], i, "frequency") for i, c in pairs],
                local=True,
                smooth=True,
            )
        )
        for sign in (1, -1)
    )
    slopes, jacobian = (up - down) / (2 * _STEP), (by_up - by_down) / (2 * _STEP)
    sigmas, expected, names = belief.sigmas(jacobian), _expected(belief, idle), nominal.wiring.names
    measured = {
        (r.ion, *(name for name, volts in r.offsets_v.items() if volts))
        for r in belief.readings
        if not r.outlier
    }
    return tuple(
        Entry(
            ion=ion,
            electrode=names[channel],
            hz_per_v=slopes[row],
            sigma_hz_per_v=sigmas[row],
            determined=(
                (ion, names[channel]) in measured and not is_swamped(slopes[row], sigmas[row])
            )
            or bool(sigmas[row] < _IMPLIED * abs(slopes[row])),
            model_hz_per_v=expected[nominal.homes[ion], channel],
        )
        for row, (ion, channel) in enumerate(pairs)
    )


def _expected(belief: Belief, idle: Floats) -> Floats:
    """Hz per volt (W, C) of the setup alone, with its ions idling at the same frequencies."""
    nominal, omega = belief.parameters.nominal, well_omega(belief.apparatus, idle)
    with suppress(UnreachableError):
        idle = nominal.wiring.volts(operating_point(nominal, omega, omega))
    crystal, groups = nominal.settled(idle), nominal.start.groups
    vectors = crystal.modes(groups).vectors[:, [3 * group[0] for group in groups]]
    return Response(crystal).tuning(vectors) / (2 * tau * well_omega(nominal, idle))[:, None]


def _doubts(belief: Belief) -> tuple[str, ...]:
    doubts = []
    if (width := belief.parameters.widths["shape"]) > WIDTHS["shape"]:
        doubts.append(
            f"the electrodes act unlike the setup's, by up to about {width:.0%}, so the table "
            "leans on the model less. Check the setup's geometry and the wiring."
        )
    for ion, axis in np.argwhere(~belief.parameters.steerable[:, :3])[:1]:
        doubts.append(
            f"no channel can push ion {ion} along its {'xyz'[axis]}, so a stray field that way is "
            "neither measured nor undone."
        )
    if belief.misfit > 2:
        is_linear = not belief.parameters.nominal.wiring.converters
        hint = " Uneven DAC steps do that: state dnl_lsb under [dac]." * is_linear
        doubts.append(
            f"the scatter is {belief.misfit:.1f} times the stated errors, and the errors of the "
            f"table have been widened to match.{hint}"
        )
    if not belief.settled:
        doubts.append("the fit has not settled, so its errors may be too small. Measure more.")
    return tuple(doubts)
