"""Applying a calibration's trims to what the model predicts.

A trim is what the lab has measured of one gate or transport beyond the model. Adding it to the
model's prediction lets the tuner and the rounding cancel it like any other error.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.model.modes import mode_map
from trapctl.schedule.layers import Layer
from trapctl.setup.trim import SAME_GATE, GateTrim, Route, TransportTrim
from trapctl.units import ANGULAR_KHZ

_FAST_HOPPING = 5 * ANGULAR_KHZ
"""Ions that hop faster than this exchange a noticeable part of a phonon within a ramp of a few
microseconds, and their gate may have no steady hold. Their trim acts in the ramps too."""
_INSTANT = 1e-15
"""Added to a time in seconds, so that rounding cannot leave a track that ends then unfinished."""


class TimedRoute(NamedTuple):
    """One transport in a layer: the wells that set out together. A close gate has two."""

    route: Route
    departure: float
    """In seconds into the layer."""

    @property
    def arrival(self) -> float:
        """The time at which the last of the wells has arrived."""
        return self.departure + max(self.route.durations)

    def map_after(self, hamiltonian: Hamiltonian, layer: Layer) -> AffineMap:
        """What the `hamiltonian` of `layer` does to all modes from the arrival to its end."""
        rest = hamiltonian.between(self.arrival, hamiltonian.duration)
        return mode_map(rest, layer.configuration(self.arrival + _INSTANT), layer.end)

    def trim(self, trims: Iterable[TransportTrim]) -> TransportTrim | None:
        """The last of `trims` that was measured on this route."""
        found = [trim for trim in trims if trim.route.is_like(self.route)]
        return found[-1] if found else None


def transports_in(layer: Layer) -> Iterator[TimedRoute]:
    """The transports of `layer`, in order of time."""
    paths = list(layer.paths())
    for departure in dict.fromkeys(track.start for track, _ in paths):
        start = layer.poses(np.array([departure]))[0]
        end, durations = start.copy(), [0.0] * len(start)
        for track, path in paths:
            if track.start == departure:
                start[track.mode], end[track.mode] = path.start, path.end
                durations[track.mode] = path.duration
            elif track.start < departure < track.end:
                # Where another well is in mid-flight depends on the tuning, so its start counts.
                start[track.mode] = end[track.mode] = path.start
        sideways = (end - start)[:, ::2]
        route = Route(
            tuple(start[:, 1].tolist()),
            tuple(end[:, 1].tolist()),
            tuple(durations),
            tuple(map(tuple, sideways.tolist())) if sideways.any() else (),
        )
        yield TimedRoute(route, departure)


def trimmed_map(
    hamiltonian: Hamiltonian,
    layer: Layer,
    gate_trims: Sequence[tuple[Sequence[int], GateTrim]] = (),
    transport_trims: Sequence[TransportTrim] = (),
) -> AffineMap:
    """The lab-frame map of a layer as the calibrated lab would play it.

    Args:
        hamiltonian: What the model predicts for the layer.
        layer: The layer.
        gate_trims: The two modes of each trimmed gate, and its trim with the ions in that order.
        transport_trims: All that the lab has measured. Those on the layer's routes are used.
    """
    for modes, gate_trim in gate_trims:
        hamiltonian = with_trimmed_hold(hamiltonian, modes, gate_trim)
    achieved = mode_map(hamiltonian, layer.start, layer.end)
    achieved = _with_kicks(achieved, hamiltonian, layer, transport_trims)
    if not gate_trims:
        return achieved
    before, after = np.zeros((2, achieved.modes))
    for modes, gate_trim in gate_trims:
        before[list(modes)] = gate_trim.phases_before
        after[list(modes)] = gate_trim.phases_after
    return AffineMap.rotation(after) @ achieved @ AffineMap.rotation(before)


def _with_kicks(
    achieved: AffineMap, hamiltonian: Hamiltonian, layer: Layer, trims: Sequence[TransportTrim]
) -> AffineMap:
    """Add to the map `achieved` the motion that the layer's transports were measured to leave."""
    for transport in transports_in(layer) if trims else ():
        trim = transport.trim(trims)
        # An ideal model has only the computing modes, and no stray field to leave any motion.
        if trim and len(trim.kicks) == achieved.modes:
            onwards = transport.map_after(hamiltonian, layer).matrix
            kick = np.sqrt(2) * np.append(np.real(trim.kicks), np.imag(trim.kicks))
            achieved = AffineMap(achieved.matrix, achieved.shift + onwards @ kick)
    return achieved


def with_trimmed_hold(
    hamiltonian: Hamiltonian, modes: Sequence[int], trim: GateTrim
) -> Hamiltonian:
    """Add a trim's frequency offsets and hopping rate wherever its two `modes` are resonant."""

    def trimmed(interval: Interval) -> Interval:
        # An ideal interval has a coordinate for each mode, and a lab's has three for each ion.
        pair = list(modes) if interval.tilts is None else [3 * ion for ion in trim.ions]
        kappa = np.abs(interval.coupling[:, pair[0], pair[1], None, None]) / trim.gate_omega
        omega = np.sqrt(np.abs(interval.omega_squared[..., pair]))
        detuning = np.abs(omega - trim.gate_omega).max(axis=-1, keepdims=True)
        resonant = detuning < np.maximum(SAME_GATE, kappa)
        if not (resonant.any() and (interval.is_steady or kappa.max() > _FAST_HOPPING)):
            return interval
        squares, coupling = interval.omega_squared.copy(), interval.coupling.copy()
        squares[..., pair] += resonant * (np.square(omega + trim.offsets) - omega**2)
        coupling[:, pair, pair[::-1]] *= trim.hopping_ratio
        return replace(interval, omega_squared=squares, coupling=coupling)

    return replace(hamiltonian, intervals=tuple(map(trimmed, hamiltonian.intervals)))
