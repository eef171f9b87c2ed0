"""What tracking has to keep constant: the frequencies and the fields that a waveform's ions meet.

A mode that is detuned by δf(t) during a waveform of length T gathers the phase φ = 2π ∫ δf dt, and

    φ² ≤ (2π)² T ∫ δf² dt.

The right side, summed over the wells, is the cost of a drift. It is about the infidelity of a few
phonons. The integral is taken at knots along the waveform, and the aims are its terms' roots.
"""

from bisect import bisect
from dataclasses import dataclass
from itertools import accumulate
from math import tau
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from trapctl import Waveform
from trapctl.arrays import Bools, Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.model.playback import Playback
from trapctl.schedule.layers import Schedule
from trapctl.trap.response import Response
from trapctl.units import MS
from trapctl_calibration.tracking.drift import DriftingPotentials, DriftSlopes, reading_slopes

_RAMP_KNOTS = 96
"""All ramps together get this many knots, or two each if that is more. Where two wells merge they
are soft, and a field along the axis does most of its harm within that microsecond or two."""
_IDLE_SHARE = 0.1
"""The idle codes count for at least this share of the time, since the lab's own pulses meet the
ions there."""
_WAIT = 1 * MS
"""A program without steps is tracked as if it waited this long."""
_PHASE_PER_FIELD = 0.03
"""A field of 1 V/m at an ion counts as a phase of so many radians. It changes the distance of two
close ions by up to 1 %, and so their gate's angle by about that phase."""


@dataclass(frozen=True, eq=False)
class Aims:
    """Quantities in radians that are zero in the trap as it was calibrated. There are W wells."""

    potentials: DriftingPotentials
    held: DriftSlopes
    """The phases that are gathered under one row of codes, whose uneven levels therefore count."""
    held_rows: Ints
    """The codes (C,) of each of those."""
    ramped: DriftSlopes
    """The phases that are gathered in ramps, over which the errors of the levels average out."""
    fields: DriftSlopes
    """The fields at the ions, as phases."""
    in_hz: DriftSlopes
    """The frequencies in Hz that gather all those phases. The first W are the idle ones."""
    shares: Floats
    """(K,): the share of the time for which each knot stands, with the holds first."""
    hz_per_radian: float
    """The rms detuning over all wells and times at which the phases have the norm one."""

    @classmethod
    def of(cls, waveform: Waveform, apparatus: Apparatus) -> Self:
        """The aims of a `waveform` that was compiled for the calibrated lab `apparatus`."""
        knots, ions = _Knots.of(waveform, apparatus), [g[0] for g in apparatus.start.groups]
        count, duration = len(knots.shares), waveform.duration if waveform.program.steps else _WAIT
        potentials = DriftingPotentials.along(apparatus, knots.positions.reshape(-1, 3))
        of_knots = knots.volts, knots.positions, knots.frames
        volts, positions, frames = (np.repeat(one, len(ions), axis=0) for one in of_knots)
        in_hz = reading_slopes(
            apparatus,
            potentials,
            volts,
            positions,
            frames,
            np.tile(ions, count),
            np.zeros(len(volts), bool),
            local=True,
        )
        phases = in_hz.scaled(np.repeat(tau * duration * np.sqrt(knots.shares), len(ions)))
        held, ramped = np.split(np.arange(len(volts)), [len(knots.rows) * len(ions)])
        return cls(
            potentials,
            phases.of(held),
            np.repeat(knots.rows, len(ions), axis=0),
            phases.of(ramped),
            _field_slopes(apparatus, potentials, knots),
            in_hz,
            knots.shares,
            1 / (tau * duration * np.sqrt(len(ions))),
        )

    def left_over(self, drift: Floats, offsets: Floats) -> tuple[float, float]:
        """What fractional `offsets` (C,) leave of a `drift` (D,).

        Returns:
            The largest phase in radians that a well gathers, and the rms field at an ion in V/m.
        """
        phases, fields = (
            slopes.by_drift @ drift + slopes.by_code @ offsets
            for slopes in (DriftSlopes.stacked([self.held, self.ramped]), self.fields)
        )
        gathered = np.sqrt(self.shares)[:, None] * phases.reshape(len(self.shares), -1)
        ions = len(fields) / (3 * len(self.shares))
        field = np.sqrt(fields @ fields / ions) / _PHASE_PER_FIELD
        return float(np.abs(gathered.cumsum(axis=0)).max()), float(field)

    def remoteness(self, probes: DriftSlopes, is_position: Bools) -> Floats:
        """How far (K,) each of K `probes` drifts from the nearest knot in a usual hour.

        Only so much of a probe's drift has to be carried over to the gate by the model. The
        knots have only frequencies, so of a position that is all.
        """
        nearest = cdist(probes.by_drift, self.in_hz.by_drift).min(axis=1)
        return np.asarray(np.where(is_position, np.linalg.norm(probes.by_drift, axis=1), nearest))


class _Knot(NamedTuple):
    """The voltages (C,) and the ions' positions (N, 3) at one time of a waveform."""

    volts: Floats
    positions: Floats
    time: float
    lasts: float
    """The seconds of the waveform for which it stands."""


@dataclass(frozen=True, eq=False)
class _Knots:
    """K moments of a waveform. The first H are its holds, with the idle one at their head."""

    volts: Floats
    """(K, C)."""
    positions: Floats
    """(K, N, 3): where the ions are."""
    frames: Floats
    """(K, N, 3, 3): the axes of each ion's well."""
    shares: Floats
    """(K,): the share of the time that each stands for."""
    rows: Ints
    """(H, C): the codes of the holds."""

    @classmethod
    def of(cls, waveform: Waveform, apparatus: Apparatus) -> Self:
        codes, wiring = waveform.codes, apparatus.wiring
        playback = Playback(apparatus, codes.idle)
        played = playback.hamiltonian(codes).intervals
        rows = np.array([codes.idle, *(one.codes[-1] for one in codes.library[0])])
        levels = wiring.levels(rows)
        ends = dict(zip(played, accumulate(i.duration for i in played), strict=True))
        changes = sum(not interval.is_steady for interval in ends)
        holds = {0: _Knot(levels[0], playback.idle.positions, 0.0, _IDLE_SHARE * codes.duration)}
        ramps = []
        for interval, end in ends.items():
            volts, positions = interval.volts, interval.positions
            assert volts is not None
            assert positions is not None
            count = 1 if interval.is_steady else max(_RAMP_KNOTS // changes, 2)
            lasts = interval.duration * played.count(interval) / count
            for share in (np.arange(count) + 0.5) / count:
                group, time = int(share * len(volts)), end - (1 - share) * interval.duration
                knot = _Knot(volts[group], positions[group], time, lasts)
                if interval.is_steady:
                    row = int(np.abs(levels - knot.volts).max(axis=1).argmin())
                    earlier = holds[row].lasts if row in holds else 0.0
                    holds[row] = knot._replace(lasts=earlier + lasts)
                else:
                    ramps.append(knot)
        volts, positions, times, lasting = map(np.array, zip(*holds.values(), *ramps, strict=True))
        frames = np.array([_frames_at(waveform.schedule, time) for time in times])
        return cls(volts, positions, frames, lasting / lasting.sum(), rows[list(holds)])


def _frames_at(schedule: Schedule, time: float) -> Floats:
    """The axes (N, 3, 3) of each ion's well, at some `time` of a `schedule`."""
    layer = min(bisect(schedule.edges, time), len(schedule.layers)) - 1
    return schedule.layers[layer].configuration(time - schedule.edges[layer]).ion_frames


def _field_slopes(
    apparatus: Apparatus, potentials: DriftingPotentials, knots: _Knots
) -> DriftSlopes:
    """The slopes of the field's three components at every ion and knot, as phases."""
    parts = []
    for volts, positions, share in zip(knots.volts, knots.positions, knots.shares, strict=True):
        crystal = apparatus.on_path(volts, positions)
        per_volt = -Response(crystal).per_volt[:, :3] / crystal.trap.charge_to_mass[:, None, None]
        by_code = np.concatenate(per_volt) * apparatus.wiring.volts_per_code
        slopes = DriftSlopes(np.concatenate(potentials.fields(positions)), by_code)
        parts.append(slopes.scaled(np.full(len(by_code), _PHASE_PER_FIELD * np.sqrt(share))))
    return DriftSlopes.stacked(parts)
