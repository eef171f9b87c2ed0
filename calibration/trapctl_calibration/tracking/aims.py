"""What tracking has to keep constant: the frequencies and the fields that a waveform's ions meet.

A mode that is detuned by δf(t) during a waveform of length T gathers the phase φ = 2π ∫ δf dt, and

    φ² ≤ (2π)² T ∫ δf² dt.

The right side, summed over the wells, is the cost of a drift. It is about the infidelity of a few
phonons. The integral is taken at knots along the waveform, and the aims are its terms' roots.
"""

from dataclasses import dataclass
from math import tau
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from trapctl import Waveform
from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.model.playback import Playback
from trapctl.trap.response import Response
from trapctl.units import MS
from trapctl_calibration.tracking.drift import DriftingPotentials, Slopes, frequency_slopes

_RAMP_KNOTS = 24
"""All ramps together get this many knots, or two each if that is more. Slopes vary slowly."""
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
    held: Slopes
    """The phases that are gathered under one row of codes, whose uneven levels therefore count."""
    held_rows: Ints
    """The codes (C,) of each of those."""
    ramped: Slopes
    """The phases that are gathered in ramps, over which the errors of the levels average out."""
    fields: Slopes
    """The fields at the ions, as phases."""
    held_hz: Slopes
    """The frequencies in Hz that gather the `held` phases. The first W are the idle ones."""
    hz_per_radian: float
    """The rms detuning over all wells and times at which the phases have the norm one."""

    @classmethod
    def of(cls, waveform: Waveform, apparatus: Apparatus) -> Self:
        """The aims of a `waveform` that was compiled for the calibrated lab `apparatus`."""
        knots, ions = _Knots.of(waveform, apparatus), [g[0] for g in apparatus.start.groups]
        count, duration = len(knots.shares), waveform.duration if waveform.program.steps else _WAIT
        potentials = DriftingPotentials.along(apparatus, knots.positions.reshape(-1, 3))
        in_hz = Slopes.stacked(
            [
                frequency_slopes(
                    apparatus, potentials, knots.volts, knots.positions, ion, local=True
                )
                for ion in ions
            ]
        )
        phases = in_hz.scaled(np.tile(tau * duration * np.sqrt(knots.shares), len(ions)))
        by_knot = np.arange(count * len(ions)).reshape(len(ions), count).T
        return cls(
            potentials,
            phases.of(by_knot[: len(knots.rows)].ravel()),
            np.repeat(knots.rows, len(ions), axis=0),
            phases.of(by_knot[len(knots.rows) :].ravel()),
            _field_slopes(apparatus, potentials, knots),
            in_hz.of(by_knot[: len(knots.rows)].ravel()),
            1 / (tau * duration * np.sqrt(len(ions))),
        )

    def remoteness(self, probes: Slopes) -> Floats:
        """How far (K,) each of K `probes` drifts from the nearest hold in a usual hour, in Hz.

        Only so much of a probe's drift has to be carried over to the gate by the model.
        """
        return np.asarray(cdist(probes.by_drift, self.held_hz.by_drift).min(axis=1))


@dataclass(frozen=True, eq=False)
class _Knots:
    """K moments of a waveform. The first H are its holds, with the idle one at their head."""

    volts: Floats
    """(K, C)."""
    positions: Floats
    """(K, N, 3): where the ions are."""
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
        places, times = {0: playback.idle.positions}, {0: _IDLE_SHARE * codes.duration}
        ramps = []
        for interval in dict.fromkeys(played):
            assert interval.volts is not None
            assert interval.positions is not None
            time = interval.duration * played.count(interval)
            if interval.is_steady:
                row = int(np.abs(levels - interval.volts).max(axis=1).argmin())
                places[row], times[row] = interval.positions[0], times.get(row, 0.0) + time
            else:
                ramps.append((interval.volts, interval.positions, time))
        knots = [(levels[row], places[row], times[row]) for row in places]
        for volts, positions, time in ramps:
            count = max(_RAMP_KNOTS // len(ramps), 2)
            middles = ((np.arange(count) + 0.5) / count * len(volts)).astype(int)
            knots += [(volts[middle], positions[middle], time / count) for middle in middles]
        volts, positions, durations = map(np.array, zip(*knots, strict=True))
        return cls(volts, positions, durations / durations.sum(), rows[list(places)])


def _field_slopes(apparatus: Apparatus, potentials: DriftingPotentials, knots: _Knots) -> Slopes:
    """The slopes of the field's three components at every ion and knot, as phases."""
    parts = []
    for volts, positions, share in zip(knots.volts, knots.positions, knots.shares, strict=True):
        crystal = apparatus.on_path(volts, positions)
        per_volt = -Response(crystal).per_volt[:, :3] / crystal.trap.charge_to_mass[:, None, None]
        by_code = np.concatenate(per_volt) * apparatus.wiring.volts_per_code
        slopes = Slopes(np.concatenate(potentials.fields(positions)), by_code)
        parts.append(slopes.scaled(np.full(len(by_code), _PHASE_PER_FIELD * np.sqrt(share))))
    return Slopes.stacked(parts)
