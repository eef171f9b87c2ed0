"""Correcting the model of a lab by a calibration table, and telling what the table covers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl.errors import InputError, located
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.model.tracked import with_offset_codes
from trapctl.model.trims import transports_in
from trapctl.schedule.layers import Schedule
from trapctl.setup.first_reading import first_reading
from trapctl.setup.setup import Setup
from trapctl.setup.table import FittedModel, MeasuredHold, Table
from trapctl.trap.chip_errors import electrode_distance
from trapctl.units import NM, UM

_SAME_SITE = 10 * NM
"""Sites this close are the same. Finding an RF null twice gives far less of a difference."""
_SAME_DIRECTION = 1e-6
"""Directions this close, in radians, differ only by the rounding of a file."""
_PATH_SAMPLES = 200
"""A path is compared with the calibrated places at this many times."""


def as_fitted(setup: Setup, fingerprint: str | None = None) -> Setup:
    """Have `setup` read its chip with the defaults that its calibration table was fitted against.

    A table lists the errors of one reading of the chip, and would be wrong on top of any other.
    The result is `setup` itself if the present defaults are the right ones.

    Args:
        setup: The lab.
        fingerprint: That of the lab when it was calibrated, if its keys have been varied since.
    """
    first = first_reading(setup.trap)
    if first is setup.trap or setup.calibration is None or not setup.calibration.exists():
        return setup
    model = Table.load(setup.calibration).model
    is_own = model and model.setup_fingerprint == (fingerprint or setup.fingerprint)
    if model and is_own and model.chip_reading == 1:
        return setup.model_copy(update={"trap": first})
    return setup


def calibrated(apparatus: Apparatus, path: Path) -> Apparatus:
    """Correct an error-free `apparatus` by the table in the file at `path`."""
    with located(path):
        table = Table.load(path)
        model = model_for(apparatus, table)
    practice = f"{path.name} was measured on a simulated lab, and does not suit a real trap."
    x, z = np.transpose([(well.x, well.z) for well in apparatus.start.wells])
    if model.points_x_and_heading:
        x = np.array(model.points_x_and_heading)[..., 0]
    places = np.stack(np.broadcast_arrays(x, np.array(model.points_z_m or [z])), axis=-1)
    fitted = with_measured_holds(deviated(apparatus, model.deviation), model.holds or ())
    if table.tracking:
        wiring = with_offset_codes(fitted.wiring, table.tracking.offset_codes)
        fitted = replace(fitted, wiring=wiring)
    return replace(
        fitted,
        corrects_every_error=bool(model.corrects_every_error),
        trims=tuple(record.to_trim() for record in model.trims),
        transport_trims=tuple(record.to_trim() for record in model.journeys or ()),
        measured_places=np.unique(places.reshape(-1, 2), axis=0),
        measured_volts=np.array(model.measured_v),
        cautions=(*apparatus.cautions, practice) if table.simulated else apparatus.cautions,
    )


def with_measured_holds(apparatus: Apparatus, holds: Iterable[MeasuredHold]) -> Apparatus:
    """A copy of `apparatus` on which the compiler plays the very codes of these `holds`."""
    rows = tuple(np.array(hold.codes) for hold in holds)
    return replace(apparatus, wiring=replace(apparatus.wiring, measured_rows=rows))


def model_for(apparatus: Apparatus, table: Table) -> FittedModel:
    """Return the table's model, or refuse it if it was made for anything but this `apparatus`."""
    if table.model is None:
        raise InputError(
            "this table was fitted without a setup, so it cannot correct one. "
            "Run `trapctl calibrate fit` again with --setup and --program."
        )
    if difference := _difference(apparatus, table.model):
        raise InputError(
            f"this table was made for {difference}. "
            "Calibrate again, or take `calibration` out of the setup."
        )
    return table.model


def _difference(apparatus: Apparatus, model: FittedModel) -> str | None:
    """What `model` was made for, in words, where that differs from `apparatus`."""
    if model.setup_fingerprint != apparatus.fingerprint:
        return (
            f"another setup (fingerprint {model.setup_fingerprint}, not {apparatus.fingerprint}): "
            "the trap, the RF drive, the DAC or the channels differ"
        )
    if model.species != apparatus.species.name:
        return f"{model.species}, not {apparatus.species.name}"
    if len(model.sites_m) != len(apparatus.sites):
        return f"{len(model.sites_m)} ions, not {len(apparatus.sites)}"
    moved = np.linalg.norm(model.sites_m - apparatus.sites, axis=1) > _SAME_SITE
    turned = np.linalg.norm(model.directions - apparatus.axes[:, 0], axis=1) > _SAME_DIRECTION
    if (moved | turned).any():
        return f"another place or direction of ion {np.argmax(moved | turned)}"
    if model.reference_chip not in (None, apparatus.reference_chip):
        return f"the reference trap with {model.reference_chip}, which [trap] can state"
    return None if model.electrodes == apparatus.wiring.names else "other electrodes"


def waypoint_spacing(apparatus: Apparatus) -> float:
    """How far apart, in metres, a calibration measures the stray field along a path.

    The field varies over about the ions' distance from the electrodes, so four readings in that
    distance determine it. It is known this far from any reading.
    """
    return electrode_distance(apparatus.local_trap().dc.mT[:1]) / 4


def uncalibrated_transports(schedule: Schedule, apparatus: Apparatus) -> Iterator[str]:
    """Warn of the first transport in `schedule` that the table of `apparatus` does not cover."""
    if apparatus.measured_places is None:
        return
    for layer in (layer for layer in schedule.layers if layer.transports):
        path = layer.poses(np.linspace(0, layer.duration, _PATH_SAMPLES))[..., :2].reshape(-1, 2)
        gaps = np.linalg.norm(path[:, None] - apparatus.measured_places, axis=-1).min(axis=1)
        step = f"Step {layer.operations[0].step}"
        if gaps.max() > waypoint_spacing(apparatus):
            yield (
                f"{step} takes an ion to z = {path[gaps.argmax(), 1] / UM:.0f} µm, where the trap "
                "is not calibrated. Calibrate with this program."
            )
            return
        if not all(transport.trim(apparatus.transport_trims) for transport in transports_in(layer)):
            yield (
                f"{step} has no trim of the motion that it leaves, which a fast transport needs. "
                "Calibrate or trim with this program."
            )
            return
