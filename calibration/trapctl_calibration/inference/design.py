"""The design of experiments: which slopes are worth measuring, and at which voltages."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Floats, Ints
from trapctl.errors import located
from trapctl.model.apparatus import Apparatus
from trapctl.setup.confinement import Confinement
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ, UM
from trapctl_calibration.compiling import operating_point, well_omega
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.predictor import Queries
from trapctl_calibration.inference.unknowns import Unknowns

_MAX_OFFSET_VOLTS = 0.25
"""No electrode is moved further than this, which is small beside the voltages that trap."""
_MAX_FREQUENCY_SHIFT = 15 * ANGULAR_KHZ
"""An offset shifts no frequency by more than this. A slope that is 15 % off then leaves the ion
within reach of a Ramsey fringe, with no resonance scan."""
_MAX_DISPLACEMENT = 0.7 * UM
"""An offset moves no ion by more than this, which keeps it in the harmonic part of its well."""
_TRIAL_VOLTS = 1e-3
"""The step of the finite difference that scales those limits to each electrode."""
_STIFFENINGS = (2.0, 1.6, 1.3)
"""The factors on the axial frequency that are tried for the first wells, the safest first."""
_CLEAR_OF_AXIAL = 1.3
"""In such a well, the computing mode is kept this many times above the axial one."""
_SLIGHT_ERRORS = 0.05
"""Every real trap has errors of at least this share of those that the prior expects."""
_WORTHWHILE = 2.0
"""A slope is measured while it is this many times less certain than its measurement would be."""


@dataclass(frozen=True)
class SlopeMeasurement:
    """Two readings of an ion's frequency, with a channel moved up and down from a row of codes."""

    point: int
    """The index of that row."""
    ion: int
    channel: int
    codes: int
    """How far the channel is moved each way."""

    def row(self, rows: Sequence[Ints], sign: int) -> Ints:
        """The codes (C,) of the upper reading for a `sign` of 1, and of the lower for −1."""
        row = rows[self.point].copy()
        row[self.channel] += sign * self.codes
        return row


def check_correctable(prior: Posterior, idle: Floats) -> None:
    """Refuse a trap that gives the frequencies `idle` (W,) only while it is perfectly symmetric."""
    operating_point(prior.apparatus, idle, idle)
    errors = _SLIGHT_ERRORS * np.random.default_rng(0).normal(size=prior.unknowns.size)
    with located("with even slight errors to correct"):
        operating_point(replace(prior, mean=errors).apparatus, idle, idle)


def stiff_point(apparatus: Apparatus, idle: Floats) -> Ints:
    """Codes (C,) that hold ions of the frequencies `idle` (W,) more tightly along z, if any can.

    A stray field that nobody has measured yet can tip an ion out of a soft well.
    """
    confinement = apparatus.confinement
    for factor in _STIFFENINGS:
        axial_mhz = factor * np.array(confinement.axial_mhz)
        stiff = Confinement.model_validate(dict(confinement) | {"axial_mhz": axial_mhz.tolist()})
        omega = np.maximum(idle, _CLEAR_OF_AXIAL * axial_mhz.max() * ANGULAR_MHZ)
        with suppress(UnreachableError):
            return operating_point(replace(apparatus, confinement=stiff), idle, omega)
    return operating_point(apparatus, idle, idle)


def safe_offsets(apparatus: Apparatus, row: Ints) -> Ints:
    """How many codes (C,) each channel may move either way from `row`. At a limit that is none."""
    wiring = apparatus.wiring
    # The first trial is the row itself, and each of the others has one channel raised.
    trials = wiring.volts(row) + _TRIAL_VOLTS * np.eye(len(row) + 1, len(row), k=-1)
    omega, positions = well_omega(apparatus, trials), apparatus.settled(trials).positions
    shifts = np.abs(omega[1:] - omega[0]).max(axis=1) / _MAX_FREQUENCY_SHIFT
    moves = np.linalg.norm(positions[1:] - positions[0], axis=-1).max(axis=1) / _MAX_DISPLACEMENT
    share_of_limit = np.maximum(np.maximum(shifts, moves), _TRIAL_VOLTS / _MAX_OFFSET_VOLTS)
    volts = _TRIAL_VOLTS / share_of_limit
    codes = np.maximum(volts // np.abs(wiring.volts_per_code), 1).astype(int)
    low, high = wiring.code_range
    return np.asarray(np.minimum(codes, np.minimum(row - low, high - row)))


def choose_slopes(
    posterior: Posterior, rows: Sequence[Ints], precision: float, most: int, ions: Sequence[int]
) -> list[SlopeMeasurement]:
    """Choose the slopes that teach the most, the best first.

    Each is the least certain slope that is left once those before it have been measured.

    Args:
        posterior: What is known so far.
        rows: The rows of codes (C,) about which slopes may be measured.
        precision: The standard error of one frequency, in Hz.
        most: The greatest number of slopes.
        ions: The ions that may be measured.
    """
    apparatus, nominal = posterior.apparatus, posterior.nominal
    is_near = Unknowns(nominal).is_near[nominal.homes]
    candidates = [
        SlopeMeasurement(point, ion, channel, int(codes))
        for point, row in enumerate(rows)
        for channel, codes in enumerate(safe_offsets(apparatus, row))
        for ion in ions
        if codes > 0 and is_near[ion, channel]
    ]
    if not candidates or most < 1:
        return []

    def jacobian(sign: int) -> Floats:
        volts = apparatus.wiring.volts
        queries = Queries.of([(volts(s.row(rows, sign)), s.ion, "frequency") for s in candidates])
        return posterior.linearise(queries)[1]

    design = (jacobian(1) - jacobian(-1)) / (np.sqrt(2) * precision)
    # A pivoted Cholesky factorisation of the outcomes' covariance, in units of their errors.
    cross_covariance = design @ posterior.covariance
    variances = np.sum(cross_covariance * design, axis=1)
    factors = np.zeros((min(most, len(candidates)), len(candidates)))
    chosen = []
    for step in range(len(factors)):
        best = int(variances.argmax())
        if variances[best] < _WORTHWHILE**2:
            break
        with_best = cross_covariance @ design[best] - factors[:step, best] @ factors[:step]
        factors[step] = with_best / np.sqrt(variances[best] + 1)
        variances -= factors[step] ** 2
        chosen.append(candidates[best])
    return chosen
