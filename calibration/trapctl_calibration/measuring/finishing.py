"""From the end of a session to its table, with the transports trimmed on the final model."""

from collections.abc import Sequence
from dataclasses import replace
from math import hypot

import numpy as np

from trapctl.arrays import Floats
from trapctl.setup.table import ChipReading, GateTrimRecord, Matrix, Reading, Table
from trapctl_calibration.inference.results import FitResult
from trapctl_calibration.inference.tabulate import tabulate
from trapctl_calibration.itinerary.itinerary import Itinerary
from trapctl_calibration.itinerary.placements import z_of
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.transport_trims import measure_transports


def finish(
    session: CalibrationSession,
    trims: Sequence[GateTrimRecord],
    itinerary: Itinerary,
    chip_reading: ChipReading,
) -> FitResult:
    """Tabulate about the voltages at which the ions will now idle, and trim the transports.

    The transports take the shots that are left. The trim of a transport belongs to one fit of the
    stray field, so none is kept from an earlier table.

    Args:
        session: The readings and the posterior.
        trims: The trims of the gates.
        itinerary: What the program asks of the trap.
        chip_reading: The defaults with which the model's chip was read.
    """
    session.go(session.home)
    connection, wiring = session.connection, session.connection.nominal.wiring
    idle = wiring.volts(session.row_for(session.memory))
    posterior = replace(session.posterior, readings=_renumbered(session.posterior.readings, 1))
    fit = tabulate(posterior, [idle, *session.points], chip_reading)
    assert fit.model is not None
    keys: dict[str, object] = {"trims": tuple(trims), "holds": tuple(session.holds) or None}
    warnings: list[str] = []
    if posterior.unknowns.along_axis:
        keys["points_z_m"] = tuple(map(z_of, [session.home, *session.placements]))
        keys["reference_chip"] = connection.nominal.reference_chip
    if itinerary.transports:
        apparatus = replace(session.apparatus, trims=tuple(trim.to_trim() for trim in trims))
        records, warnings, holds = measure_transports(session, apparatus, connection.shots_left)
        keys["journeys"] = tuple(records) or None
        keys["measured_v"] = _voltage_range(np.vstack([fit.model.measured_v, holds]))
    return replace(
        fit, model=fit.model.model_copy(update=keys), warnings=(*fit.warnings, *warnings)
    )


def on_top_of(earlier: Table, fit: FitResult) -> FitResult:
    """Give the `fit` of a trim the readings, range and errors of the table that it builds on.

    A trim does not measure the electrodes again, so an entry is no surer than it was.
    """
    old, new = earlier.model, fit.model
    assert old is not None
    assert new is not None
    entries = []
    for before, after in zip(earlier.entries, fit.entries, strict=True):
        sigma = None
        if before.sigma_hz_per_v is not None and after.sigma_hz_per_v is not None:
            sigma = hypot(before.sigma_hz_per_v, after.sigma_hz_per_v)
        update = {
            "hz_per_v": after.hz_per_v,
            "sigma_hz_per_v": sigma,
            "determined": before.determined and sigma is not None,
        }
        entries.append(before.model_copy(update=update))
    keys = {
        "points_v": new.points_v + old.points_v,
        "measured_v": _voltage_range(np.array(new.measured_v + old.measured_v)),
    }
    if new.points_z_m:
        at_home = new.points_z_m[:1] * len(old.points_v)
        keys["points_z_m"] = new.points_z_m + (old.points_z_m or at_home)
    return replace(
        fit,
        modes=tuple(mode.model_copy(update={"drift_hz_per_h": None}) for mode in fit.modes),
        entries=tuple(entries),
        readings=_renumbered(earlier.readings, len(new.points_v)) + fit.readings,
        model=new.model_copy(update=keys),
    )


def _voltage_range(volts: Floats) -> Matrix:
    """The lowest and the highest voltage (2, C) of each channel among the rows `volts`."""
    return tuple(volts.min(axis=0).tolist()), tuple(volts.max(axis=0).tolist())


def _renumbered(readings: Sequence[Reading], by: int) -> tuple[Reading, ...]:
    """The `readings`, after so many operating points have been put before their own."""
    return tuple(reading.model_copy(update={"point": reading.point + by}) for reading in readings)
