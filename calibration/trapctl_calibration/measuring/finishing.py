"""From the end of a session to its table, with the transports trimmed on the final model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import hypot

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import ChipReading, GateTrimRecord, Matrix, Reading, Table
from trapctl_calibration.inference.results import FitResult
from trapctl_calibration.inference.tabulate import tabulate
from trapctl_calibration.itinerary.itinerary import GateToTrim, Itinerary
from trapctl_calibration.itinerary.placements import Placement, placements_in, recorded
from trapctl_calibration.measuring.batches import RepeatedLossError
from trapctl_calibration.measuring.brief_gates import trim_brief_gate
from trapctl_calibration.measuring.budget import ShotBudget
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.transport_trims import measure_transports
from trapctl_drivers.lab import Ramsey


def finish(
    session: CalibrationSession,
    trims: Sequence[GateTrimRecord],
    brief_gates: Sequence[tuple[GateToTrim, GateTrimRecord | None]],
    itinerary: Itinerary,
    budget: ShotBudget,
    chip_reading: ChipReading,
) -> FitResult:
    """Tabulate about the voltages at which the ions will now idle, and trim what is left.

    The trim of a transport belongs to one fit of the stray field, so none is kept from an earlier
    table. The brief gates come last, since any other change would change their codes.

    Args:
        session: The readings and the posterior.
        trims: The trims of the other gates.
        brief_gates: Each gate that is measured from end to end, with any earlier trim.
        itinerary: What the program asks of the trap.
        budget: The shots of the whole run.
        chip_reading: The defaults with which the model's chip was read.
    """
    session.go(session.home)
    connection, wiring = session.connection, session.connection.nominal.wiring
    idle = wiring.volts(session.row_for(session.memory))
    posterior = replace(session.posterior, readings=_renumbered(session.posterior.readings, 1))
    fit = tabulate(posterior, [idle, *session.points], chip_reading)
    assert fit.model is not None
    paths = {"signal_paths": session.signal_paths or None}
    keys: dict[str, object] = {
        "deviation": fit.model.deviation.model_copy(update=paths),
        "holds": tuple(session.holds) or None,
    }
    warnings: list[str] = []
    if posterior.unknowns.along_axis:
        keys |= recorded([session.home, *session.placements])
        keys["reference_chip"] = connection.nominal.reference_chip
    apparatus = replace(session.apparatus, trims=tuple(trim.to_trim() for trim in trims))
    trims = list(trims)
    try:
        if itinerary.transports:
            shots = connection.shots_left - budget.brief_gates
            records, warnings, holds = measure_transports(session, apparatus, shots)
            apparatus = replace(apparatus, transport_trims=tuple(r.to_trim() for r in records))
            keys["journeys"] = tuple(records) or None
            keys["measured_v"] = _voltage_range(np.vstack([fit.model.measured_v, holds]))
        trims.extend(_trim_brief_gates(session, apparatus, brief_gates))
    except (UnreachableError, RepeatedLossError) as error:
        # What has been measured of the trap is kept, since a slower program needs just that.
        warnings.append(
            f"the program does not work on the trap as it was measured, and is not fully trimmed: "
            f"{error} Optimise it with this table, and then run `trapctl calibrate trim`."
        )
    keys["trims"] = tuple(trims)
    return replace(
        fit, model=fit.model.model_copy(update=keys), warnings=(*fit.warnings, *warnings)
    )


def _trim_brief_gates(
    session: CalibrationSession,
    apparatus: Apparatus,
    gates: Sequence[tuple[GateToTrim, GateTrimRecord | None]],
) -> Iterator[GateTrimRecord]:
    """Spend the shots that are left on the `gates`, if the lab can run a fringe through them."""
    for done, (gate, earlier) in enumerate(gates if session.connection.offers(Ramsey) else ()):
        shots = session.connection.shots_left // (len(gates) - done)
        work = partial(trim_brief_gate, session, apparatus, gate, shots, earlier)
        yield session.stage(f"brief gate {done + 1}", work, GateTrimRecord)


def on_top_of(earlier: Table, fit: FitResult, home: Placement) -> FitResult:
    """Give the `fit` of a trim the readings, range and errors of the table that it builds on.

    A trim does not measure the electrodes again, so an entry is no surer than it was. The wells
    start at `home`.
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
    keys: dict[str, object] = {
        "points_v": new.points_v + old.points_v,
        "measured_v": _voltage_range(np.array(new.measured_v + old.measured_v)),
    }
    if new.points_z_m:
        keys |= recorded([*placements_in(new, home), *placements_in(old, home)])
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
