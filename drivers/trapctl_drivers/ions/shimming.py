"""Adding a shim to a finished waveform, without compiling it again.

Potentials add, so a shim is an offset to every row of codes. While the wells stand still, the
offset is constant. Where they travel, a constant offset makes the field as nearly as it can along
the whole path, and the channels that can move add the little that is missing at each place. The
ramps thus keep nearly all of the codes that were chosen for them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from trapctl import UnreachableError, Waveform
from trapctl.arrays import Bools, Floats
from trapctl.compiler.way_back import ions_follow
from trapctl.evaluation.fidelity import infidelity
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl.hardware.codes import Codes, Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.playback import Playback
from trapctl.schedule.layers import Schedule
from trapctl.setup.noise import Noise
from trapctl.statics.shims import effects, least_volts, nearest_codes, uniform_fields
from trapctl.trap.crystal import IonsLostError
from trapctl.units import UM

_KNOT_DISTANCE = 4 * UM
"""The shim is solved at places this far apart, a tenth of the distance over which fields change."""
_PROBES = 400
"""The number of times in each layer among which those places are picked."""
_FIELD_TOLERANCE = 0.05
"""The share of a shim by which the field at an ion may miss it. Gains are known about this well."""
_HARMLESS = 1e-4
"""A shim may always change a gate by this infidelity, which is below the noise of the best labs."""


class Shimming:
    """How shims are added to `waveform`, in a `lab` that holds its ions.

    What does not depend on the shim is worked out once, so that each shim takes milliseconds.
    """

    def __init__(self, waveform: Waveform, lab: Apparatus) -> None:
        self.waveform, self.lab = waveform, lab
        self._known_patterns: dict[bytes, Floats] = {}

    def shimmed(self, field: Floats) -> Waveform:
        """A copy of the waveform that adds `field` (3,), in V/m, at every ion all the time.

        Channels that change without a drop are tried first, and then all. One that would pass its
        limit is left out if the others can do without it. Otherwise the copy has that excess, and
        the check of the limits names it.
        """
        (low, high), beyond_limits = self.lab.wiring.code_range, None
        live, tolerance = self._live_channels, _FIELD_TOLERANCE * np.abs(field).max()
        for usable in [live] if live.all() else [live, np.ones_like(live)]:
            while (error := self._field_error(usable, field)).max() <= tolerance:
                codes = self._shimmed_codes(usable, field)
                beyond = usable & ((codes.extremes[0] < low) | (codes.extremes[1] > high))
                if not beyond.any():
                    return self._with_codes(codes)
                beyond_limits, usable = beyond_limits or codes, usable & ~beyond
        if beyond_limits:
            return self._with_codes(beyond_limits)
        raise UnreachableError(
            f"the channels cannot add this field along {'xyz'[error.argmax()]} at every ion: it "
            f"would be off by {error.max():.3g} V/m. Electrodes that share a channel, such as "
            "mirror pairs, cannot push the ions sideways. Give some a channel of their own."
        )

    def constant_pattern(self, usable: Bools) -> tuple[Floats, Floats]:
        """The codes (C, 3) per V/m that a player can add throughout, on its `usable` (C,) channels.

        With them comes the largest share (3,) by which the field along each axis misses.
        """
        rows = self._knots[1] * usable
        pattern = self._constant(rows)
        return pattern, np.abs(rows[..., :3, :] @ pattern - np.eye(3)).max(axis=(0, 1, 2))

    def objection(self, shimmed: Waveform, *, anyway: bool) -> str | None:
        """Say why `shimmed` must not be played in place of the waveform, if there is a reason.

        Args:
            shimmed: What `shimmed` has given.
            anyway: Accept a spoiled gate. A lost ion is never accepted.
        """
        waveform, lab = self.waveform, self.lab
        is_tuned = waveform.has_gate and not anyway
        if is_tuned and waveform.origin and waveform.origin.trial:
            return "That would change what this calibration measures."
        if not (is_tuned or shimmed.codes.largest_steps.any()):
            return None
        try:
            run = self._run(shimmed.codes)
        except IonsLostError as loss:
            return f"With that, {loss}"
        way, end = shimmed.way_back, lab.places(waveform.schedule.end)
        if waveform.waypoints and way is not None and not ions_follow(lab, way, end):
            return "With that, the ions would not follow the waveform's way back."
        if not is_tuned:
            return None
        change = infidelity(self._unshimmed.actual.inverse() @ run.actual, run.states).value
        if change <= max(waveform.predicted_infidelity or 0.0, _HARMLESS):
            return None
        return f"That would spoil the tuned gate, by an infidelity of {change:.1e}."

    @cached_property
    def _unshimmed(self) -> Run:
        return self._run(self.waveform.codes)

    def _run(self, codes: Codes) -> Run:
        played = PlayedCodes(Playback(self.lab, codes.idle), codes, Noise())
        return Run.of_codes(played, self.waveform.schedule, self.waveform.program)

    def _field_error(self, usable: Bools, field: Floats) -> Floats:
        """The largest error (3,) along each axis, in V/m, if the `usable` channels add `field`."""
        made = self._knots[1][..., :3, :] @ (self._patterns(usable) @ field)[:, None, :, None]
        return np.asarray(np.abs(made[..., 0] - field).max(axis=(0, 1)))

    def _shimmed_codes(self, usable: Bools, field: Floats) -> Codes:
        """The waveform's codes, with the offsets that add `field` on the `usable` (C,) channels."""
        (times, rows), exact = self._knots, self._patterns(usable) @ field
        # Only the first and the last row are held for long, so only those are rounded with care.
        first = last = nearest_codes(rows[0] * usable, exact[0])
        if self.waveform.schedule.ends_elsewhere:
            moving = usable & ~self.lab.wiring.static
            last = nearest_codes(rows[-1] * moving, np.where(moving, exact[-1], first))
        rounding = _at(times, times[[0, -1]], np.array([first, last]) - exact[[0, -1]])
        return _with_offsets(self.waveform.codes, times, exact + rounding)

    def _with_codes(self, codes: Codes) -> Waveform:
        if codes.checksum == self.waveform.codes.checksum:
            return self.waveform
        return replace(self.waveform, codes=codes, waypoints=self._way_back(codes))

    @property
    def _live_channels(self) -> Bools:
        """(C,): the channels whose instrument takes new codes without dropping its outputs."""
        instruments = (line.instrument for line in self.lab.wiring.lines)
        return np.array([not (one and one.traits.drops_to_load) for one in instruments])

    def _patterns(self, usable: Bools) -> Floats:
        """The codes (K, C, 3) per V/m at each knot, on the `usable` (C,) channels alone."""
        if usable.tobytes() not in self._known_patterns:
            rows, moving = self._knots[1] * usable, usable & ~self.lab.wiring.static
            constant = self._constant(rows) * usable[:, None]
            patterns = np.array([constant] * len(rows))
            if self._travels:
                wanted = uniform_fields(rows.shape[1])
                rest = [least_volts(one * moving, wanted - one @ constant) for one in rows]
                patterns += np.array(rest) * moving[:, None]
            self._known_patterns[usable.tobytes()] = patterns
        return self._known_patterns[usable.tobytes()]

    def _constant(self, rows: Floats) -> Floats:
        """The codes (C, 3) per V/m that serve all knots best."""
        if not self._travels:
            return least_volts(rows[0], uniform_fields(rows.shape[1]))
        # Along a path, fields that counted for more would be chased with very large voltages.
        everywhere = np.concatenate(rows)
        return least_volts(everywhere, uniform_fields(len(everywhere)), field_weight=1.0)

    @property
    def _travels(self) -> bool:
        return len(self._knots[0]) > 2 or self.waveform.schedule.ends_elsewhere

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        """The K times at which the shim is solved, and what one code does at each well then.

        The effects (K, M, 8, C) are the three fields and five curvatures at the well of each mode.
        """
        lab, schedule = self.lab, self.waveform.schedule
        times, places = _places_in_time(schedule)
        distinct, which = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)
        ions = np.empty(len(distinct), int)
        ions[which] = np.tile(schedule.start.mode_ions, len(times))
        points = lab.nulls_above(np.insert(distinct, 1, 0.0, axis=1), ions.tolist())
        for well, site in zip(lab.start.wells, lab.sites, strict=True):
            points[(distinct == (well.x, well.z)).all(axis=1)] = site
        per_code = effects(lab.expand(points).dc) * lab.wiring.volts_per_code
        return times, per_code[which.reshape(places.shape[:2])]

    def _way_back(self, codes: Codes) -> tuple[tuple[int, ...], ...]:
        """The waveform's waypoints, with an offset that goes evenly from the last to the first."""
        way = self.waveform.way_back
        if way is None or not self.waveform.waypoints:
            return ()
        offsets = np.linspace(codes.final - way[0], codes.idle - way[-1], len(way))
        rows = np.round(way + offsets).clip(*codes.extremes).astype(int)
        return tuple(map(tuple, rows.tolist()))


def _places_in_time(schedule: Schedule) -> tuple[Floats, Floats]:
    """Times (K,) between which no well goes far, and the x and z (K, M, 2) of each mode's well."""
    times, places = [np.zeros(1)], [schedule.start.places[None]]
    for start, layer in zip(schedule.edges, schedule.layers, strict=False):
        if not layer.transports:
            continue
        edges = [time for track, _ in layer.paths() for time in (track.start, track.end)]
        probes = np.union1d(np.linspace(min(edges), max(edges), _PROBES), edges)
        at = layer.poses(probes)[..., :2]
        gone = np.linalg.norm(np.diff(at, axis=0, prepend=at[:1]), axis=-1).max(axis=1).cumsum()
        kept = np.isin(probes, edges) | (np.diff(gone // _KNOT_DISTANCE, prepend=0) > 0)
        times.append(start + probes[kept])
        places.append(at[kept])
    times.append(np.array([schedule.duration]))
    places.append(schedule.end.places[None])
    return np.concatenate(times), np.concatenate(places)


def _with_offsets(codes: Codes, times: Floats, offsets: Floats) -> Codes:
    """Add `offsets` (K, C), which are given at `times` (K,), to every row of `codes`."""
    shifted: dict[bytes, Segment] = {}
    is_constant, start, segments = not np.ptp(offsets, axis=0).any(), 0, []
    for segment in codes.segments:
        if is_constant:
            added = offsets[0]
        elif segment.is_hold:
            added = _at(np.array([start + segment.ticks / 2]) * codes.tick, times, offsets)
        else:
            added = _at((start + np.arange(segment.ticks)) * codes.tick, times, offsets)
        whole = np.round(added).astype(int)
        key = segment.digest + whole.tobytes()
        if key not in shifted:
            shifted[key] = Segment(segment.codes + whole, segment.ticks)
        segments.append(shifted[key])
        start += segment.ticks
    return replace(codes, segments=tuple(segments))


def _at(times: Floats, known_times: Floats, values: Floats) -> Floats:
    """Interpolate `values` (K, C) linearly from `known_times` (K,) to `times` (T,)."""
    return np.column_stack([np.interp(times, known_times, column) for column in values.T])
