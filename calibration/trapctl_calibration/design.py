"""Which measurements are worth making, and how far each electrode may safely be moved."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Floats, Ints
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.errors import located
from trapctl.model.apparatus import Apparatus
from trapctl.setup.confinement import Confinement
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ, UM
from trapctl_calibration.belief import Belief
from trapctl_calibration.parameters import Parameters
from trapctl_calibration.predictor import Probes

MAX_OFFSET = 0.25
MAX_SHIFT = 15 * ANGULAR_KHZ
MAX_MOVE = 0.7 * UM
"""An offset stays within all three: in volts, in any ion's frequency and in any ion's place."""
_STIFFER = (2.0, 1.6, 1.3)
_CLEAR_OF_AXIAL = 1.3
_TRIAL_VOLTS = 1e-3
_SLIGHT = 0.05
"""As a share of the errors that the prior expects."""
_WORTHWHILE = 2.0
"""A slope is measured while it is this many times less certain than its measurement would be."""


@dataclass(frozen=True)
class Slope:
    """Two measurements of an ion's frequency: with a channel `codes` above a point, and below."""

    point: int
    ion: int
    channel: int
    codes: int


def operating_point(apparatus: Apparatus, idle: Floats, omega: Floats) -> Ints:
    """The codes (C,) that the compiler would hold for `omega` (W,), in wells idling at `idle`."""
    firsts = [well.modes[0] for well in apparatus.start.wells]
    resting, held = (apparatus.start.with_omega(firsts, one) for one in (idle, omega))
    volts = VoltageSolver(apparatus, resting).solve(np.square(omega)[None])[0]
    return round_hold(apparatus, held, volts)


def well_omega(apparatus: Apparatus, volts: Floats) -> Floats:
    """The ω (..., W) of each well's computing mode under `volts` (..., C)."""
    groups = apparatus.start.groups
    squares = apparatus.settled(volts).modes(groups).omega_squared
    return np.sqrt(squares[..., [group[0] for group in groups], 0])


def check_correctable(belief: Belief, idle: Floats) -> None:
    """Refuse a trap that holds its ions only as long as it is perfectly symmetric."""
    operating_point(belief.apparatus, idle, idle)
    errors = _SLIGHT * np.random.default_rng(0).normal(size=belief.parameters.size)
    with located("with even slight errors to correct"):
        operating_point(replace(belief, mean=errors).apparatus, idle, idle)


def stiff_point(apparatus: Apparatus, idle: Floats) -> Ints:
    """Codes (C,) that hold the ions more tightly along z, if the electrodes can.

    A stray field that nobody has measured yet can tip an ion out of a soft well.
    """
    confinement = apparatus.confinement
    for factor in _STIFFER:
        axial = factor * np.array(confinement.axial_mhz)
        stiff = Confinement.model_validate(dict(confinement) | {"axial_mhz": axial.tolist()})
        omega = np.maximum(idle, _CLEAR_OF_AXIAL * axial.max() * ANGULAR_MHZ)
        with suppress(UnreachableError):
            return operating_point(replace(apparatus, confinement=stiff), idle, omega)
    return operating_point(apparatus, idle, idle)


def safe_offsets(apparatus: Apparatus, row: Ints) -> Ints:
    """How many codes (C,) each channel may move either way. At its limit that is none."""
    wiring = apparatus.wiring
    trials = wiring.volts(row) + _TRIAL_VOLTS * np.eye(len(row) + 1, len(row), k=-1)
    omega, places = well_omega(apparatus, trials), apparatus.settled(trials).positions
    shifts = np.abs(omega[1:] - omega[0]).max(axis=1) / MAX_SHIFT
    moves = np.linalg.norm(places[1:] - places[0], axis=-1).max(axis=1) / MAX_MOVE
    volts = _TRIAL_VOLTS / np.maximum(np.maximum(shifts, moves), _TRIAL_VOLTS / MAX_OFFSET)
    codes = np.maximum(volts // np.abs(wiring.volts_per_code), 1).astype(int)
    low, high = wiring.code_range
    return np.asarray(np.minimum(codes, np.minimum(row - low, high - row)))


def choose_slopes(
    belief: Belief, rows: Sequence[Ints], precision: float, most: int, ions: Sequence[int]
) -> list[Slope]:
    """The slopes about the `rows` of codes that teach the most, the best first.

    Each is the least certain one that is left once those before it are known to `precision` (Hz).
    """
    wiring, near = belief.apparatus.wiring, Parameters(belief.nominal).near[belief.nominal.homes]
    slopes = [
        Slope(point, ion, channel, int(codes))
        for point, row in enumerate(rows)
        for channel, codes in enumerate(safe_offsets(belief.apparatus, row))
        for ion in ions
        if codes > 0 and near[ion, channel]
    ]
    if not slopes:
        return []
    up, down = (
        belief.linearise(
            Probes.of([(wiring.volts(moved(rows, s, sign)), s.ion, "frequency") for s in slopes])
        )[1]
        for sign in (1, -1)
    )
    design = (up - down) / (np.sqrt(2) * precision)
    spread = design @ belief.covariance
    variances = np.sum(spread * design, axis=1)
    chosen: list[Slope] = []
    # A pivoted Cholesky factorisation of the covariance of the outcomes.
    factors = np.zeros((min(most, len(slopes)), len(slopes)))
    for step, factor in enumerate(factors):
        best = int(variances.argmax())
        if variances[best] < _WORTHWHILE**2:
            break
        shared = spread @ design[best] - factors[:step, best] @ factors[:step]
        factor[:] = shared / np.sqrt(variances[best] + 1)
        variances -= factor**2
        chosen.append(slopes[best])
    return chosen


def moved(rows: Sequence[Ints], slope: Slope, sign: int) -> Ints:
    """The codes (C,) of one of a slope's two measurements."""
    row = rows[slope.point].copy()
    row[slope.channel] += sign * slope.codes
    return row
