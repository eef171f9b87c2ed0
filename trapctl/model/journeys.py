"""What a lab has measured of a program's journeys: the places, and the motion that is left."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_map
from trapctl.ramps.motion import Transport
from trapctl.schedule.layers import Layer, Schedule
from trapctl.setup.trim import JourneyTrim, Route
from trapctl.trap.chip_errors import electrode_distance
from trapctl.units import UM

_INSTANT = 1e-15


def station_spacing(apparatus: Apparatus) -> float:
    """How far from where it was measured the stray field in `apparatus` is known, in metres."""
    return electrode_distance(apparatus.local_trap().dc.mT[:1]) / 4


class Leg(NamedTuple):
    """Wells that set out together. A gate at close distance has two legs."""

    route: Route
    departure: float
    """In seconds into its layer."""

    @property
    def arrival(self) -> float:
        """When the last of them is there."""
        return self.departure + max(self.route.durations)

    def onwards(self, hamiltonian: Hamiltonian, layer: Layer) -> AffineMap:
        """What the `hamiltonian` of its `layer` does to all modes from then on."""
        rest = hamiltonian.between(self.arrival, hamiltonian.duration)
        return mode_map(rest, layer.configuration(self.arrival + _INSTANT), layer.end)

    def trim(self, trims: Iterable[JourneyTrim]) -> JourneyTrim | None:
        """The last of `trims` that is for this route."""
        found = [trim for trim in trims if trim.route.is_like(self.route)]
        return found[-1] if found else None


def legs_of(layer: Layer) -> Iterator[Leg]:
    """Those of `layer`, in order of time."""
    paths = [(t.start, t.mode, t.profile) for t in layer.tracks if isinstance(t.profile, Transport)]
    for departure in dict.fromkeys(start for start, _, _ in paths):
        rows = [(z, z, 0.0) for z in layer.z(np.array([departure]))[0].tolist()]
        for start, mode, path in paths:
            if start == departure:
                rows[mode] = path.z_start, path.z_end, path.duration
        yield Leg(Route(*zip(*rows, strict=True)), departure)


def with_leftover(
    achieved: AffineMap, hamiltonian: Hamiltonian, layer: Layer, trims: Sequence[JourneyTrim]
) -> AffineMap:
    """The map `achieved` by the `hamiltonian` of `layer`, with its legs' kicks from `trims`."""
    for leg in legs_of(layer) if trims else ():
        if (trim := leg.trim(trims)) and len(trim.kicks) == achieved.modes:
            carry = leg.onwards(hamiltonian, layer).matrix
            kick = np.sqrt(2) * np.append(np.real(trim.kicks), np.imag(trim.kicks))
            achieved = AffineMap(achieved.matrix, achieved.shift + carry @ kick)
    return achieved


def unmeasured_journeys(schedule: Schedule, apparatus: Apparatus) -> Iterator[str]:
    """A warning for the first journey in `schedule` that the calibration of `apparatus` lacks."""
    if apparatus.measured_places is None:
        return
    for layer in (layer for layer in schedule.layers if layer.transports):
        z = layer.z(np.linspace(0, layer.duration, 200))
        way = np.stack(np.broadcast_arrays(layer.start.places[:, 0], z), axis=-1).reshape(-1, 2)
        gaps = np.linalg.norm(way[:, None] - apparatus.measured_places, axis=-1).min(axis=1)
        step = f"Step {layer.operations[0].step}"
        if gaps.max() > station_spacing(apparatus):
            yield (
                f"{step} takes an ion to z = {way[gaps.argmax(), 1] / UM:.0f} µm, where the trap "
                "is not calibrated. Calibrate with this program."
            )
            return
        if not all(leg.trim(apparatus.journey_trims) for leg in legs_of(layer)):
            yield (
                f"{step} has no trim of the motion that it leaves, which a fast journey needs. "
                "Calibrate or trim with this program."
            )
            return
