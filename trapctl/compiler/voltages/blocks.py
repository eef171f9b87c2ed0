"""The samples of a block, which is a span of change between two holds, on a DAC with no steps.

Every block goes the same way, whether its wells travel or only change their frequencies:

1. Find the voltages that the electrodes should see, and add any resonant drives.
2. Pre-distort them, so that they come out of the filters like that.
3. Keep them within the DACs' limits.
4. Play them on the model, and cancel any motion that they leave in the ions.

A block that is too fast for any of these gets a negative margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.compiler.voltages.limits import Freedom, within_limits
from trapctl.compiler.voltages.predistortion import predistort
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.voltages.shimming import cancelling_change, cancelling_tone
from trapctl.errors import InputError, UnreachableError
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Segment
from trapctl.margins import Margin
from trapctl.model.mode_functions import Pairs
from trapctl.model.modes import mode_order
from trapctl.model.playback import Burst, Piece, Playback, Unrounded
from trapctl.model.played_sensitivity import burst_sensitivity
from trapctl.model.sensitivity import Sensitivity
from trapctl.model.sidebands import Sidebands, find_sidebands
from trapctl.model.trims import trimmed_map
from trapctl.ramps.motion import Drive, Pose
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration
from trapctl.setup.trim import TransportTrim
from trapctl.trap.crystal import IonsLostError
from trapctl.units import US

_ADJUSTED_SAMPLES, _ADJUSTED_TIME = 2**11, 40 * US
"""Only so many samples at the start of a transport are changed to cancel its kicks, or those of
this time if they are more. That tells modes 25 kHz apart, and a slower move takes no more work."""
_SMALL_KICK = 0.015
"""A kick below this |α|, or 2e-4 phonons, is left to the rounding, whose own kicks are larger."""
_SAME_DURATION = 0.2 * US
"""A shim is a good start for a block that is longer or shorter by up to this, which turns an axial
mode by about a radian."""
_LARGEST_KICK = 1.0
"""Ions that are left with a larger |α| than this could not follow their wells."""
_SHIM_ROUNDS = 4
"""Each round gains a digit or more, unless a limit is in the way."""


@dataclass(frozen=True, eq=False)
class BlockSolver:
    """Finds the samples of blocks.

    Where a method takes `rows` (2, C), those are the codes of the holds on either side.
    """

    sampler: Sampler
    playback: Playback
    """The forward model of the sampler's lab."""
    default_ramp: float
    """In seconds. What rounding has added to a hold fades out within this time."""
    trims: Sequence[TransportTrim] = ()
    """The motion that the lab has measured after each transport, which is cancelled too."""
    _shims: dict[object, tuple[float, Floats]] = field(default_factory=dict)
    """The last duration and shim (T, C) for each set of paths, since tuning repeats them."""

    def with_trims(self, trims: Sequence[TransportTrim]) -> "BlockSolver":
        """A solver for other `trims`. It starts from this one's shims, and leaves them alone."""
        return replace(self, trims=trims, _shims=dict(self._shims))

    def solve(self, block: Layer, rows: Ints) -> tuple[Unrounded, Margin]:
        """The codes of `block`, not yet rounded, and the margin by which they can be played.

        Raises:
            UnreachableError: If the block cannot be played, however slow it is made.
        """
        wiring = self.playback.apparatus.wiring
        volts, margin, freedom = self._samples(block, wiring.levels(rows), thorough=True)
        exact = Unrounded(wiring.codes(volts), len(volts))
        del volts
        # A lone ion that stays in place feels no force, and so has no motion to cancel.
        lone = len(block.start.wells) == len(block.start.ion_modes)
        if not margin.is_kept or (lone and not block.transports):
            return exact, margin
        exact, kick = self._shimmed(block, rows, exact, freedom)
        if block.transports:
            cause = f"the ions cannot follow so fast, and gain {kick**2:.2g} phonons."
            margin = min(margin, Margin(1 - kick / _LARGEST_KICK, cause))
        return exact, margin

    def quick_margin(self, block: Layer) -> Margin:
        """An estimate of the margin that `solve` finds. It rounds no hold and plays nothing."""
        ends = np.array([self.sampler.hold(block.start), self.sampler.hold(block.end)])
        return self._samples(block, ends, thorough=False)[1]

    def played_map(
        self, block: Layer, rows: Ints, piece: Piece, trims: Sequence[TransportTrim] = ()
    ) -> AffineMap:
        """What `piece` does to all 3N modes when it is played for `block`, filter tails included.

        Any `trims` replace the solver's own.
        """
        near = self.playback.apparatus.places(block.start)
        hamiltonian = self.playback.play(rows[0], self._burst(rows, piece).pieces, near)
        return trimmed_map(hamiltonian, block, transport_trims=trims or self.trims)

    def sensitivity(
        self, block: Layer, rows: Ints, piece: Piece, pairs: Pairs = (), *, quick: bool = False
    ) -> Sensitivity:
        """What one more code on a sample of `piece` would do, when it is played for `block`.

        Of a block in which ions travel, it covers only the first few thousand samples.
        `pairs` and `quick` are as in `burst_sensitivity`.
        """
        enough = max(_ADJUSTED_SAMPLES, round(_ADJUSTED_TIME / self.playback.apparatus.wiring.tick))
        samples = min(piece.ticks, enough) if block.transports else None
        burst = self._burst(rows, piece)
        return burst_sensitivity(self.playback, burst, block.start, samples, pairs, quick=quick)

    def sidebands(
        self, block: Layer, rows: Ints, piece: Piece, sensitivity: Sensitivity
    ) -> Sidebands | None:
        """How the codes of `piece` kick the modes through their micromotion, if that matters.

        `sensitivity` is that of the same piece, when it is played for `block`.
        """
        steady = len(sensitivity.knots) == 1
        return find_sidebands(self.playback, self._burst(rows, piece), block.start, steady)

    def _burst(self, rows: Ints, piece: Piece) -> Burst:
        tail = Segment.hold(rows[1], self.playback.electronics.settling_ticks)
        return Burst(rows[0], (piece, tail))

    def _samples(
        self, block: Layer, ends: Floats, thorough: bool
    ) -> tuple[Floats, Margin, Freedom]:
        """The voltages (T, C) to put out between holds at `ends` (2, C), before any shimming."""
        electronics = self.playback.electronics
        ticks = round(block.duration / electronics.wiring.tick)
        self.playback.check_size(ticks)
        if frozen := self.sampler.envelope.why_frozen():
            raise UnreachableError(frozen)
        times = (np.arange(ticks) + 0.5) * electronics.wiring.tick
        volts, held, freedom = self.sampler.along(block, times, ends, self.default_ramp)
        if not held.is_kept:
            return volts, held, freedom
        self.sampler.add_drives(volts, block, times, electronics)
        volts = predistort(electronics, volts)
        volts, playable = within_limits(volts, ends, freedom, thorough)
        when = "on the way" if block.transports else "during a ramp"
        return volts, min(held, replace(playable, cause=f"{when}, {playable.cause}")), freedom

    def _below_nyquist(self, wells: Configuration) -> Bools:
        """(3N,): the modes of `wells` that the DACs can drive at their own frequency."""
        squares = self.sampler.crystal(wells).modes(wells.groups, wells.ion_frames).omega_squared
        omega = np.sqrt(squares.ravel()[mode_order(wells)])
        return np.asarray(omega * self.playback.apparatus.wiring.tick < np.pi)

    def _shimmed(
        self, block: Layer, rows: Ints, exact: Unrounded, freedom: Freedom
    ) -> tuple[Unrounded, float]:
        """Add the least voltages that leave the ions at rest, and give the largest |α| left."""
        wiring, undriven = self.playback.apparatus.wiring, undriven_modes(block)

        def tried(shim: Floats) -> tuple[Unrounded, Complexes] | None:
            """The codes with `shim` added and the kicks that they leave, if they can be played."""
            volts = wiring.volts(exact.codes)
            volts[: len(shim)] += shim[: exact.ticks] * wiring.volts_per_code
            volts, margin = within_limits(volts, wiring.levels(rows), freedom, thorough=False)
            if not margin.is_kept:
                return None
            piece = Unrounded(wiring.codes(volts), exact.ticks)
            try:
                return piece, kicks_of(self.played_map(block, rows, piece)) * undriven
            except (IonsLostError, InputError):  # The latter, once an ion has hit the chip.
                return None

        key = _route(block)
        duration, shim = self._shims.get(key, (np.inf, exact.codes[:0]))
        found = tried(shim) if key and abs(duration - block.duration) < _SAME_DURATION else None
        if found is None:
            shim, found = (
                shim[:0],
                (exact, kicks_of(self.played_map(block, rows, exact)) * undriven),
            )
        best, kicks = found
        # A tone for the fast modes leaves a little in the slow ones, so those come last.
        is_slow = self._below_nyquist(block.start)
        tone = partial(cancelling_tone, is_slow=is_slow)
        for modes, cancelling in ((~is_slow, tone), (is_slow, cancelling_change)):
            for _ in range(_SHIM_ROUNDS):
                if np.abs(kicks * modes).max() < _SMALL_KICK:
                    break
                sensitivity = self.sensitivity(block, rows, best, quick=True)
                better = cancelling(sensitivity, kicks * modes, exact.ticks)
                better[: len(shim)] += shim[: len(better)]
                found = tried(better)
                if found is None or np.linalg.norm(found[1][modes]) > np.linalg.norm(kicks[modes]):
                    break
                shim, (best, kicks) = better, found
        if len(shim) and np.abs(kicks).max() < _SMALL_KICK:
            self._shims[key] = block.duration, shim
        return best, float(np.abs(kicks).max())


def _route(block: Layer) -> tuple[tuple[int, tuple[Pose, ...]], ...]:
    """The waypoints along which each mode of `block` travels, whenever it does so."""
    return tuple(sorted((track.mode, path.waypoints) for track, path in block.paths()))


def kicks_of(played: AffineMap) -> Complexes:
    """The displacement α (3N,) that a map gives each mode, referred to the start of the map."""
    return -played.inverse().ladder()[2]


def undriven_modes(block: Layer) -> Bools:
    """(3N,): the modes that `block` is not meant to displace, with the computing modes first."""
    driven = [track.mode for track in block.tracks if isinstance(track.profile, Drive)]
    return np.isin(np.arange(3 * len(block.start.ion_modes)), driven, invert=True)
