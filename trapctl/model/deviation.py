"""From the errors that a calibration table lists to an apparatus that has them."""

from dataclasses import replace

import numpy as np

from trapctl.hardware.wiring import Wiring
from trapctl.model.apparatus import Apparatus
from trapctl.setup.signal_paths import SignalPathError, SignalPathErrors
from trapctl.setup.table import Deviation
from trapctl.trap.chip_errors import ChipErrors, PointCharges, SiteMultipoles, StrayPotentials


def deviated(nominal: Apparatus, deviation: Deviation) -> Apparatus:
    """Give the error-free apparatus `nominal` the errors of `deviation`.

    The errors of gain and offset go into the potentials and not into the wiring, so a voltage
    still means the voltage that was commanded.
    """
    wiring = nominal.wiring.with_steps(deviation.steps_lsb or {})
    return replace(
        nominal,
        wiring=with_signal_paths(wiring, deviation.signal_paths or {}),
        rf_amplitude=nominal.rf_amplitude * (1 + deviation.rf),
        chip_errors=_chip_errors(nominal, deviation),
    )


def with_signal_paths(wiring: Wiring, errors: SignalPathErrors) -> Wiring:
    """Give the lines of the setup's `wiring` the filters and the delays that were measured.

    No electrode can move before its DAC does. If a delay comes out negative, all channels are
    therefore delayed alike until none is, which the ions cannot tell.
    """
    if not errors:
        return wiring
    own = [errors.get(name, SignalPathError()) for name in wiring.names]
    delays = np.add([line.delay for line in wiring.lines], [error.delay_s for error in own])
    delays -= delays.min(initial=0.0)
    lines = (
        replace(line, filter=line.filter.scaled(error.cutoff_ratio), delay=delay)
        for line, error, delay in zip(wiring.lines, own, delays.tolist(), strict=True)
    )
    return replace(wiring, lines=tuple(lines))


def _chip_errors(nominal: Apparatus, deviation: Deviation) -> ChipErrors:
    """Express a table's errors of the static potential in basis potentials."""
    gains, offsets = np.array(deviation.gain), np.array(deviation.offset_v)
    if along_axis := deviation.along_axis:
        displacements = np.array([along_axis.shifts_m])
        charges = PointCharges(np.reshape(along_axis.charges_at_m, (-1, 3)))
        stray = StrayPotentials(charges, np.array(along_axis.charges_v_m))
        series = None
    else:
        displacements = np.array(deviation.shift_m)[:, None] @ nominal.axes
        stray = _site_multipoles(nominal, deviation)
        series = nominal.local_trap().dc.mT
    displacements = np.broadcast_to(displacements, (len(nominal.sites), len(gains), 3))
    return ChipErrors(gains, offsets, nominal.sites, displacements, (stray,), series)


def _site_multipoles(nominal: Apparatus, deviation: Deviation) -> StrayPotentials:
    """The stray fields and curvatures at the sites, and the errors of the electrodes' shapes."""
    amplitudes = np.hstack([deviation.field_v_per_m, deviation.curvature_v_per_m2])
    channels = {name: index for index, name in enumerate(nominal.wiring.names)}
    per_volt = np.zeros((*amplitudes.shape, len(channels)))
    for site, shapes in enumerate(deviation.shapes):
        for name, shape in shapes.items():
            per_volt[site, : len(shape), channels[name]] = shape
    basis = SiteMultipoles(nominal.sites, nominal.axes)
    return StrayPotentials(basis, amplitudes.ravel(), per_volt.reshape(-1, len(channels)))
