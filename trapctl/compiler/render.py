"""From a layer to samples: holds of one row each, and a block wherever anything changes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import ceil, floor

import numpy as np

from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.caching import cached_method
from trapctl.compiler.remedies import ALL_REMEDIES, Remedies
from trapctl.compiler.rounding.dither import diffuse, dither, effect_weights
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.timing import Timing
from trapctl.compiler.voltages.predistortion import margins, predistort
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.voltages.shimming import cancelling
from trapctl.compiler.voltages.transport import within_limits
from trapctl.errors import TooFastError, UnreachableError
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.journeys import with_leftover
from trapctl.model.modes import mode_map
from trapctl.model.moments import rotation_angles
from trapctl.model.playback import Burst, Piece, Playback, Unrounded
from trapctl.model.susceptibility import Susceptibility, susceptibility
from trapctl.ramps.motion import Drive
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.trim import JourneyTrim

SAMPLES_PER_RAMP = 40
"""A default ramp has at least this many."""
_FILTER_DELAYS_PER_RAMP = 8
_SIDE_WEIGHT = 1e-3
"""What a kick to a mode with no state counts for, when splines are chosen."""
_TRAVELLING_SIDE_WEIGHT = 0.03
"""The same on a journey, whose splines miss the axial field by far more."""
_SHIM_FROM = 0.01
"""Smaller kicks than this |α| are left for the rounding to cancel."""
_SHIM_ROUNDS = 4
_HOPELESS_KICK = 1.0
_JOURNEY_SAMPLES = 4000


class Renderer:
    """Renders layers with the voltages of `sampler`. A hold or block that recurs is reused.

    `journeys` replaces the trims that the sampler's apparatus has for them.
    """

    def __init__(
        self,
        sampler: Sampler,
        remedies: Remedies = ALL_REMEDIES,
        journeys: Sequence[JourneyTrim] = (),
    ) -> None:
        self._journeys = journeys or sampler.apparatus.journey_trims
        self.sampler, self.apparatus, self._remedies = sampler, sampler.apparatus, remedies
        self.wiring = self.apparatus.wiring
        self._encoder = encoder_for(self.wiring)
        self._quantum = self._encoder.granularity if self._encoder else 1
        self._fewest = self._whole(self._encoder.min_ticks if self._encoder else 1)
        self._rows: dict[tuple[tuple[Well, ...], tuple[float, ...]], Ints] = {}
        self._exact = cached_method(self._exact_block, 16)
        self._rounded = cached_method(self._rounded_block)
        self._journey_time = cache(sampler.journey_time)
        self._susceptibility = cached_method(self._find_susceptibility, 1)
        self.playback = Playback(self.apparatus, self.row(self.apparatus.start), replays=True)
        self._rest = max(self._whole(self.playback.electronics.settling_ticks), self._fewest)
        self._ramp = self._default_ramp()
        self._margins = margins(self.playback.electronics, self._ramp)

    @property
    def timing(self) -> Timing:
        """What this hardware asks of a layer."""
        tick, (before, after) = self.wiring.tick, self._margins
        opening = (self._fewest + self._quantum) * tick + before
        closing = (self._rest + self._quantum + self._fewest) * tick + after
        grid, shortest, settling = self._quantum * tick, self._fewest * tick, self._rest * tick
        return Timing(grid, shortest, opening, closing, self._ramp, settling=settling)

    def row(self, configuration: Configuration) -> Ints:
        """The codes (C,) that hold `configuration`."""
        key = configuration.wells, configuration.well_omega
        if key not in self._rows:
            volts = self.sampler.hold(configuration)
            if self._remedies.lattice:
                self._rows[key] = round_hold(self.apparatus, configuration, volts)
            else:
                self._rows[key] = np.round(self.wiring.codes(volts)).astype(int)
        return self._rows[key]

    def coupling(self, configuration: Configuration) -> Floats:
        """c_jk (M, M) between the computing modes of `configuration`."""
        return self.sampler.coupling(configuration)

    def ion_places(self, configuration: Configuration) -> Floats:
        """The z (N,) at which the ions rest in `configuration`."""
        return self.sampler.crystal(configuration).positions[:, 2]

    def softest(self, configuration: Configuration) -> float:
        """The lowest ω of any mode in `configuration`."""
        modes = self.sampler.crystal(configuration).modes(configuration.groups)
        return float(np.sqrt(modes.omega_squared.min()))

    def holds(self, configuration: Configuration) -> bool:
        """Whether voltages make `configuration`, and leave room for the way there."""
        return self.sampler.holds(configuration)

    def carried_omega(self, well: Well, omega: float, ions: Sequence[int]) -> float:
        """The ω of other `ions` in the static potential that gives those of `well` an `omega`."""
        return self.sampler.carried_omega(well, omega, ions)

    def journey_time(self, block: Layer) -> float:
        """The least time that is good for the journey in `block`, whatever it takes there."""
        return self._journey_time(block, self.timing)

    def check_way(self, start: Configuration, end: Configuration) -> None:
        """Refuse unless the wells of `end` can have all frequencies from `start`'s to its own."""
        self.sampler.check_way(start, end)

    def completed(self, configuration: Configuration) -> Configuration:
        """`configuration`, with the frequencies that its crystals' further modes really have."""
        further = [mode for well in configuration.wells for mode in well.modes[1:]]
        if not further:
            return configuration
        crystal = self.playback.settled(
            self.row(configuration), self.apparatus.places(configuration)
        )
        ions = [configuration.mode_ions[mode] for mode in further]
        squares = crystal.modes(configuration.groups).omega_squared[ions, 0]
        return configuration.with_omega(further, np.sqrt(squares))

    def segments(self, layer: Layer) -> list[Segment]:
        """The codes of `layer`."""
        return [
            self._rounded(span) if span.tracks else self._hold(span) for span in self._spans(layer)
        ]

    def rough_segments(self, layer: Layer, trim: JourneyTrim) -> list[Segment]:
        """The codes of `layer` with a further `trim`, found quickly and right to about α = 0.2."""
        return [
            self._roughly_trimmed(span, trim) if span.transports else own
            for span, own in zip(self._spans(layer), self.segments(layer), strict=True)
        ]

    def journeys(self, layer: Layer) -> list[Layer]:
        """The blocks of `layer` in which ions travel."""
        return [span for span in self._spans(layer) if span.transports] if layer.transports else []

    def journey_volts(self, block: Layer) -> Floats:
        """The voltages (T, C) that the electrodes should see during such a `block`, finely."""
        ends = self.wiring.levels(np.array([self.row(block.start), self.row(block.end)]))
        times = np.linspace(0, block.duration, _JOURNEY_SAMPLES)
        return self.sampler.samples(block, times, ends, self._ramp)

    def played(self, layer: Layer) -> Hamiltonian:
        """What the ions undergo while those play."""
        return self._play(layer, self.segments(layer))

    def played_unrounded(self, layer: Layer) -> Hamiltonian:
        """What they would undergo in `layer` if its ramps were played on a DAC with no steps."""
        spans = self._spans(layer)
        return self._play(layer, [self._exact(s) if s.tracks else self._hold(s) for s in spans])

    def check_size(self, layer: Layer) -> None:
        """Refuse a `layer` whose ramps would not fit in memory."""
        for span in self._spans(layer):
            if span.tracks:
                self.playback.check_size(self._ticks(span))

    def check(self, layer: Layer) -> None:
        """Raise `TooFastError` if a ramp of `layer` cannot be played. This rounds no hold."""
        for span in self._spans(layer):
            if span.tracks:
                ends = np.array([self.sampler.hold(span.start), self.sampler.hold(span.end)])
                self._samples(span, ends, thorough=False)

    def _play(self, layer: Layer, pieces: list[Piece] | list[Segment]) -> Hamiltonian:
        return self.playback.play(self.row(layer.start), pieces, self.apparatus.places(layer.start))

    def _hold(self, span: Layer) -> Segment:
        return Segment.hold(self.row(span.start), self._ticks(span))

    def _spans(self, layer: Layer) -> Iterator[Layer]:
        """The layer cut on the tick grid into holds and blocks, each a small layer itself."""
        tick, (before, after) = self.wiring.tick, self._margins
        now, held = 0, layer.start
        pause = before + after + (self._rest + self._fewest + 2 * self._quantum) * tick
        for start, end, tracks in layer.busy_spans(pause):
            first = floor((start - before) / tick / self._quantum) * self._quantum
            last = max(self._whole((end + after) / tick), first + self._fewest)
            reached = layer.configuration(end)
            shifted = tuple(replace(t, start=round(t.start - first * tick, 16)) for t in tracks)
            yield Layer.between(held, held, (first - now) * tick)
            yield Layer.between(held, reached, (last - first) * tick, shifted)
            now, held = last, reached
        yield Layer.between(held, held, layer.duration - now * tick)

    def _exact_block(self, block: Layer) -> Unrounded:
        ends = self.wiring.levels(np.array([self.row(block.start), self.row(block.end)]))
        volts = self._samples(block, ends, thorough=True)
        exact = Unrounded(self.wiring.codes(volts), self._ticks(block))
        travels = block.transports or len(block.start.wells) < len(block.start.ion_modes)
        return self._shimmed(block, exact, ends) if travels and self._remedies.dither else exact

    def _samples(self, block: Layer, ends: Floats, thorough: bool) -> Floats:
        """The voltages (T, C) to put out between two holds (2, C)."""
        electronics = self.playback.electronics
        self.playback.check_size(self._ticks(block))
        if frozen := self.sampler.envelope.frozen():
            raise UnreachableError(frozen)
        times = (np.arange(self._ticks(block)) + 0.5) * self.wiring.tick
        volts = self.sampler.samples(block, times, ends, self._ramp)
        volts = volts + self.sampler.drives(block, times, electronics)
        if self._remedies.predistortion:
            volts = predistort(electronics, volts)
        return self._playable(block, volts, ends, thorough)

    def _playable(self, block: Layer, volts: Floats, ends: Floats, thorough: bool) -> Floats:
        if block.transports:
            return within_limits(self.sampler.envelope, volts, ends)
        try:
            return self.sampler.solver(block.start).system.playable(
                volts, ends[0], ends[1], thorough
            )
        except UnreachableError as error:
            raise TooFastError(f"during a ramp, {error}") from None

    def _shimmed(self, block: Layer, exact: Unrounded, ends: Floats) -> Unrounded:
        """Ions that travel are left swinging a little. Add the least voltages that undo that."""
        undriven = self._undriven(block)
        kicks = _kicks(self._map(block, exact)) * undriven
        for _ in range(_SHIM_ROUNDS):
            if np.abs(kicks).max() < _SHIM_FROM:
                break
            change = cancelling(self._susceptibility(block, exact), kicks, exact.ticks, self.wiring)
            try:
                volts = self._playable(block, self.wiring.volts(exact.codes + change), ends, False)
                tried = Unrounded(self.wiring.codes(volts), exact.ticks)
                left = _kicks(self._map(block, tried)) * undriven
            except UnreachableError:
                break
            if np.linalg.norm(left) > np.linalg.norm(kicks):
                break
            exact, kicks = tried, left
        if block.transports and np.abs(kicks).max() > _HOPELESS_KICK:
            raise TooFastError(
                f"the ions cannot follow so fast, and gain {np.abs(kicks).max() ** 2:.2g} phonons."
            )
        return exact

    def _rounded_block(self, block: Layer) -> Segment:
        exact, before, after = self._exact(block), self.row(block.start), self.row(block.end)
        if not (self._remedies.dither or self._encoder):
            return Segment.ramp(np.round(exact.codes).astype(int))
        effects = self._susceptibility(block, exact)
        if self._encoder:
            costs = _spline_costs(effects, exact, block)
            return Segment.ramp(self._encoder(exact.codes, before, after, costs))

        own = block.omega + block.omega_end
        others = np.sqrt(self.playback.idle.local_modes.omega_squared[:, 1:])
        bands = (min(own), max(own)), (float(others.min()), float(others.max()))

        aim, undriven = self._map(block, exact), self._undriven(block)

        def measure(codes: Ints | Floats) -> Complexes:
            """The effects beyond those of `exact`, and the kicks that even it should not have."""
            played = (
                aim if codes is exact.codes else self._map(block, Segment.ramp(codes.astype(int)))
            )
            error, count = aim.inverse() @ played, effects.modes
            kicks = _kicks(played) - _kicks(aim) * ~undriven
            squeezing = 1j * np.diag(error.ladder()[1])
            return np.concatenate([kicks, rotation_angles(error)[:count], squeezing[:count]])

        return Segment.ramp(
            dither(exact.codes, (before, after), self.wiring, effects, bands, measure)
        )

    def _roughly_trimmed(self, block: Layer, trim: JourneyTrim) -> Segment:
        exact, before, after = self._exact(block), self.row(block.start), self.row(block.end)
        effects = self._susceptibility(block, exact)
        kicks = _kicks(self._map(block, exact, (trim,)))
        codes = exact.codes + cancelling(effects, kicks, exact.ticks, self.wiring)
        if self._encoder:
            return Segment.ramp(
                self._encoder(codes, before, after, _spline_costs(effects, exact, block))
            )
        return Segment.ramp(diffuse(codes, before, self.wiring))

    def _burst(self, block: Layer, piece: Piece) -> Burst:
        rest = Segment.hold(self.row(block.end), self.playback.electronics.settling_ticks)
        return Burst(self.row(block.start), (piece, rest))

    def _find_susceptibility(self, block: Layer, piece: Piece) -> Susceptibility:
        return susceptibility(self.playback, self._burst(block, piece), block.start)

    def _map(self, block: Layer, piece: Piece, trims: Sequence[JourneyTrim] = ()) -> AffineMap:
        """What `piece` does to all modes when it is played for `block`, with any `trims`."""
        hamiltonian = self._play(block, list(self._burst(block, piece).pieces))
        modelled = mode_map(hamiltonian, block.start, block.end)
        return with_leftover(modelled, hamiltonian, block, trims or self._journeys)

    def _undriven(self, block: Layer) -> Bools:
        """(3N,): the modes that `block` is not meant to displace."""
        driven = [track.mode for track in block.tracks if isinstance(track.profile, Drive)]
        return np.isin(np.arange(3 * len(self.apparatus.isotopes)), driven, invert=True)

    def _default_ramp(self) -> float:
        lags = (path.filter.lag() for path in self.playback.electronics.paths)
        delay = max((abs(float(lag.integrate(0, lag.x[-1]))) for lag in lags), default=0.0)
        ticks = SAMPLES_PER_RAMP * self._quantum
        return max(Timing().ramp, ticks * self.wiring.tick, _FILTER_DELAYS_PER_RAMP * delay)

    def _ticks(self, span: Layer) -> int:
        return round(span.duration / self.wiring.tick)

    def _whole(self, ticks: float) -> int:
        """The next length that a segment can have."""
        return ceil(ticks / self._quantum) * self._quantum


def _kicks(played: AffineMap) -> Complexes:
    """The α (3N,) that a map gives each mode, as if at its start."""
    return -played.inverse().ladder()[2]


def _spline_costs(effects: Susceptibility, exact: Unrounded, block: Layer) -> Floats:
    """(K, T, C): the real effects of each code of `exact` in `block`, by how much they count."""
    side = _TRAVELLING_SIDE_WEIGHT if block.transports else _SIDE_WEIGHT
    table = effects.dense(exact.ticks) * effect_weights(effects, side)[:, None, None]
    return np.concatenate([table.real, np.delete(table, effects.phases, axis=0).imag])
