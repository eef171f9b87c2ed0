"""A calibration table put to use: the model as the lab has measured it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl.errors import InputError, located
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.interval import Interval
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.setup.table import Hold, Journey, Model, Table, Trim
from trapctl.setup.trim import SAME_GATE, GateTrim, JourneyTrim, Route
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, NM

_FAST_HOPPING = 5 * ANGULAR_KHZ


def calibrated(apparatus: Apparatus, path: Path) -> Apparatus:
    """The apparatus, corrected by the table in a file."""
    with located(path):
        table = Table.load(path)
        model = model_for(apparatus, table)
    practice = f"{path.name} was measured on a simulated lab, and does not suit a real trap."
    x, z = np.transpose([(well.x, well.z) for well in apparatus.start.wells])
    places = np.stack(np.broadcast_arrays(x, np.array(model.points_z_m or [z])), axis=-1)
    return replace(
        holding(deviated(apparatus, model.deviation), model.holds or ()),
        trims=tuple(map(gate_trim, model.trims)),
        journey_trims=tuple(map(journey_trim, model.journeys or ())),
        measured_places=np.unique(places.reshape(-1, 2), axis=0),
        measured_volts=np.array(model.measured_v),
        cautions=(*apparatus.cautions, practice) if table.simulated else apparatus.cautions,
    )


def holding(apparatus: Apparatus, holds: Iterable[Hold]) -> Apparatus:
    """The `apparatus`, which keeps to the codes of these measured `holds`."""
    rows = tuple(np.array(hold.codes) for hold in holds)
    return replace(apparatus, wiring=replace(apparatus.wiring, measured_rows=rows))


def model_for(apparatus: Apparatus, table: Table) -> Model:
    """The table's model, if it was made for this very apparatus."""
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


def _difference(apparatus: Apparatus, model: Model) -> str | None:
    if model.setup_fingerprint != apparatus.fingerprint:
        return (
            f"another setup (fingerprint {model.setup_fingerprint}, not {apparatus.fingerprint}): "
            "the trap, the RF drive, the DAC or the channels differ"
        )
    if model.species != apparatus.species.name:
        return f"{model.species}, not {apparatus.species.name}"
    if len(model.sites_m) != len(apparatus.sites):
        return f"{len(model.sites_m)} ions, not {len(apparatus.sites)}"
    moved = np.linalg.norm(model.sites_m - apparatus.sites, axis=1) > 10 * NM
    turned = np.linalg.norm(model.directions - apparatus.axes[:, 0], axis=1) > 1e-6
    for ion in np.flatnonzero(moved | turned)[:1]:
        return f"another place or direction of ion {ion}"
    if model.reference_chip not in (None, apparatus.reference_chip):
        return f"the reference trap with {model.reference_chip}, which [trap] can state"
    return None if model.electrodes == apparatus.wiring.names else "other electrodes"


def gate_trim(trim: Trim) -> GateTrim:
    first, second = trim.offsets_hz
    return GateTrim(
        trim.ions,
        trim.gate_frequency_hz * ANGULAR_HZ,
        (first * ANGULAR_HZ, second * ANGULAR_HZ),
        trim.hopping_ratio,
        trim.phase_before,
        trim.phases_after,
        trim.z_m,
    )


def journey_trim(journey: Journey) -> JourneyTrim:
    """A table's `journey`, as the compiler takes it."""
    route = Route(journey.from_m, journey.to_m, journey.durations_s)
    return JourneyTrim(route, tuple(complex(*kick) for kick in journey.kicks))


def with_trim(hamiltonian: Hamiltonian, modes: Sequence[int], trim: GateTrim) -> Hamiltonian:
    """The `hamiltonian` of a gate between two `modes`, with the offsets and the rate of `trim`.

    They act in its steady hold. Close ions hop for much of their ramps too, and may have no hold.
    """

    def trimmed(interval: Interval) -> Interval:
        own = list(modes) if interval.tilts is None else [3 * ion for ion in trim.ions]
        kappa = np.abs(interval.coupling[:, own[0], own[1], None, None]) / trim.gate_omega
        omega = np.sqrt(np.abs(interval.omega_squared[..., own]))
        farther = np.abs(omega - trim.gate_omega).max(axis=-1, keepdims=True)
        meeting = farther < np.maximum(SAME_GATE, kappa)
        if not (meeting.any() and (interval.is_steady or kappa.max() > _FAST_HOPPING)):
            return interval
        squares, coupling = interval.omega_squared.copy(), interval.coupling.copy()
        squares[..., own] += meeting * (np.square(omega + trim.offsets) - omega**2)
        coupling[:, own, own[::-1]] *= trim.hopping_ratio
        return replace(interval, omega_squared=squares, coupling=coupling)

    return replace(hamiltonian, intervals=tuple(map(trimmed, hamiltonian.intervals)))
