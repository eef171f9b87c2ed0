"""What a merge or a split does to the states, and how it is made to do just that.

A merge or a split leaves each state on its ion. Its gate is therefore the overlap of the modes
after it with those before: two like ions go to the in-phase mode (a + b)/√2 and the rocking mode,
and come back from them. Unlike ions swing at frequencies far apart even in one well, so each of
their states goes to the mode in which its ion swings the most.

Like ions at one frequency ω have the stiffness ω² + κ(t) L as they approach, with a fixed matrix L.
That commutes with itself at all times, so it only turns the phases of the crystal's modes. The gate
is exact if the ions become resonant with the right phases, which bumps in their ramps see to. For
a split, the crystal's modes must start with the right phases, which they reach by waiting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import pi, tau
from typing import Self

import numpy as np
from scipy.linalg import polar
from scipy.optimize import linear_sum_assignment

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.margins import Margin
from trapctl.ramps.motion import Path
from trapctl.ramps.profiles import SmoothRamp
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Parameter, Recipe
from trapctl.recipes.shapes import Shape, folded, folding_margin
from trapctl.recipes.step import RoutedGate
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.reduced import coupled_map, nearness
from trapctl.schedule.wells import Configuration, Well
from trapctl.units import ANGULAR_KHZ

_WIDEST_PHASE = 1.5 * pi
"""More than π, so that a fit can pass through ±π without a jump."""
_WIDEST_TWIST = 2.0
"""In rad. A twist only mends the small asymmetry of a chip, and a wider one needs many volts."""
_GENTLE_DETUNING = 15 * ANGULAR_KHZ
"""A slow twist may be wider, as long as it detunes its ion by no more than this on average."""
_TWIST_REGULARISATION = 20.0
"""A twist does nearly what a phase does. This weight makes a fit use the phases first."""
_TWISTED_ANGLES = 0.1, 4.0
"""A twist acts while the ions hop from the first of these angles to the second, in rad. Before that
it would only be a phase, and after it the hopping would average it away."""
_STAGE_SAMPLES = 201
"""The hopping along the way is summed at so many times, which places a stage to half a percent."""
_SAME_TIME = 1e-12
"""Times this close, in seconds, differ only by rounding."""
_SPARE_PERIODS = 0.6
"""The wait before a split has room to change by so many periods of the crystal's slowest beat, in
either direction. Half a period makes up for any phase that the reduced model has missed."""
_MOST_PERIODS = 30
"""Three or more modes have several beats. So many periods are searched for a time to suit all."""
_GUESSES_PER_PERIOD = 6
"""One of so many waits in a beat lies within 30° of the right one, from where a fit finds it."""


def regrouping_recipe(
    gate: RoutedGate, context: LayerContext, end: Configuration, tracks: Sequence[Track]
) -> Recipe:
    """The recipe of a merge or a split.

    Args:
        gate: The merge or the split.
        context: Its layer.
        end: The wells at the end of the layer.
        tracks: The ions' paths, and a plain ramp of each mode from its old frequency to its new.
    """
    start, trap, modes = context.start, context.trap, list(gate.modes)
    overlap = polar(trap.mode_overlap(start, end)[np.ix_(modes, modes)])[0]
    merges = len(gate.wells) == 1
    apart, together = (start, end) if merges else (end, start)
    wells = [apart.mode_wells[mode] for mode in modes]
    are_alike = len({trap.masses[ion] for well in wells for ion in well.ions}) == 1
    wanted = AffineMap.from_ladder((overlap if are_alike else _nearest_permutation(overlap)) + 0j)
    if not (are_alike and all(len(w.ions) == 1 and not w.direction[2] for w in wells)):
        return _PlainRegrouping(gate, tracks[0].start, wanted, tuple(tracks))

    paths = {track.mode: track.profile for track in tracks if isinstance(track.profile, Path)}
    duration = tracks[0].profile.duration
    resting = {m: Path((well.pose,) * 2, duration) for m, well in zip(modes, wells, strict=True)}
    ways, coupling = tuple((resting | paths).values()), trap.coupling(apart)[np.ix_(modes, modes)]
    omega = together.omega[modes[0]]
    least_ramp = 2 * max(context.timing.default_ramp(apart.omega[mode], omega) for mode in modes)
    fields = (
        gate,
        tracks[0].start,
        wanted,
        ways,
        *_stages(ways, coupling / omega, least_ramp, merges),
        tuple(apart.omega[mode] for mode in modes),
        omega,
        tuple(map(tuple, coupling.tolist())),
        (0.0,) * len(modes),
    )
    if merges:
        return _Merging(*fields, phases=(0.0,) * len(modes))
    beats = np.abs(np.take(together.omega, modes[1:]) - together.omega[modes[0]])
    period = tau / float(beats.min())
    periods = 1 if len(modes) == 2 else _MOST_PERIODS
    return _Splitting(*fields, period, longest_lead=(periods + 2 * _SPARE_PERIODS) * period)


def _stages(
    paths: Sequence[Path], rates: Floats, least_ramp: float, merges: bool
) -> tuple[float, float]:
    """The time for the ions' ramps into resonance, and that for their twists after those.

    Args:
        paths: The way of each ion.
        rates: (M, M): their hopping rates κ in their own wells.
        least_ramp: The ramps are no shorter than this, unless half of the way is.
        merges: Whether the paths lead together, and not apart.
    """
    duration = paths[0].duration
    times = np.linspace(0, duration, _STAGE_SAMPLES)
    poses = np.stack([path.poses(times if merges else duration - times) for path in paths], axis=1)
    fastest = np.abs(rates * nearness(poses[0], poses)).max(axis=(1, 2))
    begins, ends = np.interp(_TWISTED_ANGLES, fastest.cumsum() * times[1], times)
    ramp = min(max(begins, least_ramp), duration / 2)
    twist = max(ends - ramp, ramp)
    # A brief rest after the twist would only need finer waypoints, so the twist takes it in.
    return float(ramp), float(twist if duration - ramp - twist > ramp else duration - ramp)


def _nearest_permutation(overlap: Floats) -> Floats:
    """The matrix of zeros and ±1 that is most like the orthogonal matrix `overlap`."""
    rows, columns = linear_sum_assignment(np.square(overlap), maximize=True)
    permutation = np.zeros_like(overlap)
    permutation[rows, columns] = np.sign(overlap[rows, columns])
    return permutation


@dataclass(frozen=True)
class _PlainRegrouping(Recipe):
    """The wells go over from the one hold to the other, and the phases that they leave are tracked.

    That is the gate itself for unlike ions. It is not where like ions are already in a crystal, or
    swing along the chain. No electrodes can then set their phases, and the error counts.
    """

    plain_tracks: tuple[Track, ...]

    @property
    def end(self) -> float:
        return max(track.end for track in self.plain_tracks)

    @property
    def takes_phases(self) -> bool:
        return False

    @property
    def tracked_modes(self) -> tuple[int, ...]:
        return self.gate.modes

    def tracks(self, finish: float) -> list[Track]:
        return list(self.plain_tracks)


@dataclass(frozen=True)
class _ResonantRegrouping(Recipe):
    """M like ions, which are resonant wherever they are near enough to hop.

    The tracks give the frequency that each ion would have without the others' push.
    """

    paths: tuple[Path, ...]
    ramp_time: float
    """The time, at the far end of the way, in which the ions ramp into or out of resonance."""
    twist_time: float
    """The time next to that in which they get their twists."""
    omega_apart: tuple[float, ...]
    """The memory frequency of each ion in its own well."""
    omega_together: float
    """The frequency of the crystal's in-phase mode."""
    coupling: tuple[tuple[float, ...], ...]
    """c_jk (M, M) between the ions in their own wells."""
    twists: tuple[float, ...]
    """A phase that each ion gains while it is resonant, which undoes any asymmetry of the chip."""

    @property
    def duration(self) -> float:
        """The time for which the ions travel."""
        return self.paths[0].duration

    @property
    def takes_phases(self) -> bool:
        return False

    @property
    def margin(self) -> Margin:
        return folding_margin(self._resonant(self.twist_time), max(self.twists, key=abs))

    @property
    def may_mislead(self) -> bool:
        return True

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        widest = max(_WIDEST_TWIST, _GENTLE_DETUNING * self.twist_time)
        return [
            Parameter("twists", 1.0, -widest, widest, _TWIST_REGULARISATION, index=ion)
            for ion in range(len(self.twists) - 1)
        ]

    def _resonant(self, duration: float) -> SmoothRamp:
        return SmoothRamp(self.omega_together, self.omega_together, duration)

    def _travel(self, departure: float, twist_start: float) -> Iterator[Track]:
        """The ions' paths from the time `departure` on, and their twists from `twist_start` on."""
        for mode, path, twist in zip(self.gate.modes, self.paths, self.twists, strict=True):
            if path.start != path.end:
                yield Track(mode, departure, path)
            yield folded(Track(mode, twist_start, self._resonant(self.twist_time)), twist)

    def _in_own_modes(self, layer: Layer, omega: Sequence[float], coupling: Floats) -> AffineMap:
        """The map of `layer` on the ions' own modes, which start at `omega` and with `coupling`."""
        wells = tuple(Well((n,), (n,)).at(path.start) for n, path in enumerate(self.paths))
        start = Configuration(wells, tuple(omega))
        own = Layer.between(start, start, layer.duration, layer.tracks)
        return coupled_map(own, coupling, with_push=True)


@dataclass(frozen=True)
class _Merging(_ResonantRegrouping):
    """The ions ramp to the crystal's frequency, and gain their `phases` within those ramps."""

    phases: tuple[float, ...]

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def self_closing_modes(self) -> tuple[int, ...]:
        return self.gate.modes[:1]

    @property
    def margin(self) -> Margin:
        ramps = (SmoothRamp(w, self.omega_together, self.ramp_time) for w in self.omega_apart)
        return min(super().margin, *map(folding_margin, ramps, self.phases))

    def tracks(self, finish: float) -> list[Track]:
        tracks = list(self._travel(self.start, self.start + self.ramp_time))
        for mode, omega, phi in zip(self.gate.modes, self.omega_apart, self.phases, strict=True):
            ramp = SmoothRamp(omega, self.omega_together, self.ramp_time)
            tracks.append(folded(Track(mode, self.start, ramp), phi))
        return tracks

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        ions = range(len(self.phases))
        phases = [Parameter("phases", 1.0, -_WIDEST_PHASE, _WIDEST_PHASE, index=n) for n in ions]
        return phases + super().parameters(holds_are_free)

    def estimate(self, layer: Layer) -> AffineMap:
        assert self.wanted is not None
        return self.wanted @ self._in_own_modes(layer, layer.omega, np.array(self.coupling))

    def after_action(self, layer: Layer) -> AffineMap:
        return AffineMap.identity(len(self.phases))

    def aimed(self, expected: AffineMap, aim: AffineMap) -> Self:
        """Every ion has a part in the in-phase mode, and the phase of that part is its error."""
        errors = np.angle(expected.ladder()[0][0] / aim.ladder()[0][0])
        phases = np.add(self.phases, errors)
        phases = np.where(np.abs(phases) < _WIDEST_PHASE - 1, phases, np.angle(np.exp(1j * phases)))
        return replace(self, phases=tuple(phases.tolist()))


@dataclass(frozen=True)
class _Splitting(_ResonantRegrouping):
    """The crystal waits for the `lead`. The closing phases go into the ions' last ramps."""

    period: float
    """The period of the slowest beat between the crystal's modes."""
    longest_lead: float
    lead: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.longest_lead + self.duration

    @property
    def closing_start(self) -> float:
        return self.start

    @property
    def folds_phases(self) -> bool:
        return True

    def tracks(self, finish: float) -> list[Track]:
        departure = self.start + self.lead
        near = self.duration - self.ramp_time - self.twist_time
        tracks = list(self._travel(departure, departure + near))
        if near > _SAME_TIME:
            tracks += (Track(mode, departure, self._resonant(near)) for mode in self.gate.modes)
        for mode, omega in zip(self.gate.modes, self.omega_apart, strict=True):
            ramp = SmoothRamp(self.omega_together, omega, self.ramp_time)
            tracks.append(Track(mode, departure + self.duration - self.ramp_time, ramp))
        return tracks

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        lead = Parameter("lead", self.period / tau, 0.0, self.longest_lead)
        return [lead, *super().parameters(holds_are_free)]

    def guesses(self) -> Iterator[Self]:
        spare, step = _SPARE_PERIODS * self.period, self.period / _GUESSES_PER_PERIOD
        step /= (len(self.paths) - 1) ** 2  # The fastest beat grows about as that.
        for lead in np.arange(spare, self.longest_lead - spare, step).tolist():
            yield replace(self, lead=lead)

    def estimate(self, layer: Layer) -> AffineMap:
        """The crystal's modes wait at their true frequencies, and then count by their ions."""
        assert self.wanted is not None
        departure = self.start + self.lead
        tracks = tuple(replace(t, start=t.start - departure) for t in layer.tracks)
        rest = replace(layer, duration=layer.duration - departure, tracks=tracks)
        ends = (
            np.array([path.end for path in self.paths]),
            np.array([p.start for p in self.paths]),
        )
        coupling = np.array(self.coupling) * nearness(*ends)
        parting = self._in_own_modes(rest, [self.omega_together] * len(self.paths), coupling)
        return parting @ self.wanted @ AffineMap.rotation(np.multiply(layer.omega, departure))

    def after_action(self, layer: Layer) -> AffineMap:
        """The whole estimate, since it errs mostly in the phases of the crystal's modes."""
        return self.estimate(layer)

    def closing_shape(self, usual: Shape) -> Shape:
        return usual

    def tightened(self) -> Self:
        return replace(self, longest_lead=self.lead + _SPARE_PERIODS * self.period)
