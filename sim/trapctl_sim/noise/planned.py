"""The timeline of a layer that is planned, but has no codes yet.

The modes follow the plan exactly. The trap's slopes are known where the wells rest, and are blended
in between. Every source of noise acts on this timeline as it does on a played one, except for the
errors that depend on the codes. Those count by their statistics.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import polar

from trapctl.arrays import Floats, Ints
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.converters import Converter, Ladder
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_order
from trapctl.ramps.profiles import smooth_step
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_HZ
from trapctl_sim.noise.fluctuations import Source, linear_turns
from trapctl_sim.noise.slopes import Slopes, coordinates
from trapctl_sim.noise.timeline import Timeline

_LEAST_CELLS = 12
"""So few cells give white noise to a few per cent, which is enough for a forecast."""
_DITHER = 0.5
"""The codes by which rounding moves a channel from one sample to the next, on average."""
_STRAY = 3
"""The codes by which rounding may take a channel beyond the voltages of its plan."""


@dataclass(frozen=True, eq=False)
class PlannedRest:
    """A span of a layer in which the wells rest, with the trap meanwhile."""

    start: float
    end: float
    configuration: Configuration
    volts: Floats
    """(C,)."""
    crystal: Crystal
    repeats: float
    """How many times as long the whole program holds these wells. Their errors add up over that."""


class PlannedTimeline(Timeline):
    """The cells of one planned layer.

    Args:
        run: The layer under ideal control.
        apparatus: The lab that will play it.
        rests: In order of time, from the start of the layer to its end.
        repeats: For how many such layers the program lasts. Slow noise adds up over them all.
        before: What the program's earlier steps do to its input states.
    """

    def __init__(
        self,
        run: Run,
        apparatus: Apparatus,
        rests: Sequence[PlannedRest],
        repeats: float,
        before: AffineMap,
    ) -> None:
        super().__init__(run, _LEAST_CELLS)
        self.before = before
        self._apparatus, self.rests, self.repeats = apparatus, rests, repeats
        self.shares = self.shares_at(self.middles)
        """(cells, rests): how much the trap in each cell is like that in each rest."""
        volts = self.shares @ [rest.volts for rest in rests]
        nearest = [rests[place] for place in self.shares.argmax(axis=1)]
        self.cells = [
            replace(cell, volts=rest.volts, positions=rest.crystal.positions)
            for cell, rest in zip(self.cells, nearest, strict=True)
        ]
        self.volts: Floats = volts
        """(cells, C), blended."""
        # Under ideal control, the coordinates of a crystal are its modes and not its ions.
        start, crystal = run.schedule.start, rests[0].crystal
        computing = mode_order(start)[: len(start.omega)]
        modes = crystal.modes(start.groups, start.ion_frames).vectors[:, computing]
        self.mixing = polar(coordinates(crystal, run).T @ modes)[0]

    @property
    def apparatus(self) -> Apparatus:
        return self._apparatus

    def shares_at(self, times: Floats) -> Floats:
        """(T, rests): the weight of each rest in the trap at `times` (T,). They add up to one."""
        edges = [time for rest in self.rests for time in (rest.start, rest.end)]
        place = np.interp(times, edges, np.repeat(np.arange(len(self.rests)), 2))
        distances = np.abs(place[:, None] - np.arange(len(self.rests)))
        return smooth_step(np.clip(1 - distances, 0, 1))

    def _slopes_by_cells(self) -> Iterator[tuple[list[int], Slopes]]:
        known: dict[Configuration, Slopes] = {}
        for rest in self.rests:
            if rest.configuration not in known:
                slopes = Slopes.of(rest.crystal, rest.volts, self.run, self.pairs, self.mixing)
                known[rest.configuration] = slopes
        at_rest = [known[rest.configuration] for rest in self.rests]
        tables = (np.array([getattr(one, f.name) for one in at_rest]) for f in fields(Slopes))
        blended = Slopes(*(np.tensordot(self.shares, table, 1) for table in tables))
        # On their way the ions pass other electrodes, which push them no less than the first did.
        strengths = self.shares @ [np.sum(one.push**2, axis=-1) for one in at_rest]
        push = blended.push * np.sqrt(strengths / np.sum(blended.push**2, axis=-1))[..., None]
        blended = replace(blended, push=push)
        return (([cell], blended[cell]) for cell in range(len(self.cells)))


def planned_converters(
    timeline: PlannedTimeline, converters: Mapping[int, Converter]
) -> Iterator[Source]:
    """What the unknown errors of some DACs, by their column, are expected to do to a plan.

    The errors of the levels in the rests detune the modes. In the ramps the elements of each DAC's
    ladder switch like random telegraphs, whose noise at the modes' frequencies heats them.
    """
    wiring = timeline.apparatus.wiring
    per_volt, speeds = _turns_per_volt(timeline), _speeds(timeline)
    held = np.round(wiring.codes(np.array([rest.volts for rest in timeline.rests]))).astype(int)
    away = np.abs(wiring.codes(timeline.volts)[:, None] - held)
    for key in dict.fromkeys(key for one in converters.values() for key in one.unknown):
        turns, power = [], np.zeros((*timeline.omega.shape, len(wiring.lines)))
        for column, converter in converters.items():
            if (sizes := converter.unknown.get(key)) is None:
                continue
            codes, lsb = held[:, column], wiring.volts_per_code[column]
            switching = _switching(timeline, converter.ladder, sizes, codes, speeds[:, column])
            if key == "glitch_nv_s":
                # A glitch comes with each change, so at ω it is like a level of its area times ω.
                power[..., column] = switching * (timeline.omega * wiring.lines[column].gain) ** 2
                continue
            power[..., column] = switching * lsb**2
            volts = _mean_shapes(timeline, converter, codes, away[..., column]) * sizes * lsb
            turns.append(per_volt[..., column, None] * volts[:, None, sizes > 0])
        fluctuations = (linear_turns(timeline, np.concatenate(turns, axis=-1)),) if turns else ()
        yield Source(f"dac.{key}", _heating_by(timeline, power), fluctuations)


def _mean_shapes(
    timeline: PlannedTimeline, converter: Converter, codes: Ints, away: Floats
) -> Floats:
    """(cells, K): the mean over each cell of the shapes of one DAC's K sources of error.

    The DAC holds `codes` (rests,), and in each cell is `away` (cells, rests) from those. An element
    of its ladder keeps its state until the code has moved by that element's weight, and from then
    on averages away. A bow changes only over the whole range.
    """
    ladder = converter.ladder
    weights = 2.0 ** np.minimum(np.arange(ladder.size), ladder.binary)
    weights[converter.unknown.get("inl_lsb", 0 * weights) > 0] = np.inf
    shares = timeline.shares * np.sqrt([rest.repeats for rest in timeline.rests])
    kept = shares[..., None] * np.clip(1 - away[..., None] / weights, 0, 1)
    return np.asarray((kept * converter.unmeasured(codes)).sum(axis=1))


def _switching(
    timeline: PlannedTimeline, ladder: Ladder, sizes: Floats, codes: Ints, speeds: Floats
) -> Floats:
    """(cells, M): the two-sided density, at each mode's frequency, of one DAC's switching errors.

    The elements of its `ladder` err by the rms `sizes` (K,). It moves between its `codes` (rests,)
    by `speeds` (cells,) codes a sample, and an element switches at each multiple of its weight.
    """
    tick, weights = timeline.apparatus.wiring.tick, 2 ** np.arange(ladder.binary + 1)
    low, high = codes.min() - _STRAY, codes.max() + _STRAY
    per_code = (high // weights - low // weights) / (high - low)
    chances = np.minimum(np.outer(speeds, per_code), 0.5)
    densities = _telegraph(chances[:, None], timeline.omega[..., None] * tick) * tick
    # The segments count as one more element. As one of them turns on, another turns off.
    variances = np.append(sizes[: ladder.binary] ** 2, 2 * sizes[ladder.binary] ** 2)
    return np.asarray(densities @ variances)


def planned_skew(timeline: PlannedTimeline, delays: Floats) -> Source:
    """The expected effect on a plan if K causes delay the channels by the rms `delays` (C, K).

    A channel that is late by τ errs by −τ dV/dt. Its ramps turn the modes, and its rounding errors,
    which no longer cancel against those of the other channels, kick them.
    """
    wiring = timeline.apparatus.wiring
    edges = np.append(0.0, timeline.durations.cumsum())
    changes = np.diff(timeline.shares_at(edges) @ [rest.volts for rest in timeline.rests], axis=0)
    rates = changes / np.where(timeline.durations > 0, timeline.durations, np.inf)[:, None]
    turns = -(_turns_per_volt(timeline) * rates[:, None]) @ delays
    # Rounding with error diffusion has the two-sided density (LSB²/12) · tick · 4 sin²(ω tick/2).
    rounding = np.square(2 * np.sin(timeline.omega * wiring.tick / 2)) * wiring.tick / 12
    late = (_speeds(timeline) > 0) * np.sum(delays**2, axis=1) * wiring.volts_per_code**2
    power = (rounding * timeline.omega**2)[..., None] * late[:, None]
    return Source("skew_ns", _heating_by(timeline, power), (linear_turns(timeline, turns),))


def _speeds(timeline: PlannedTimeline) -> Floats:
    """(cells, C): by how many codes each channel moves from one sample to the next."""
    wiring, (layer,) = timeline.apparatus.wiring, timeline.run.schedule.layers
    held = wiring.codes(np.array([rest.volts for rest in timeline.rests]))
    now, later = (timeline.shares_at(timeline.middles + lag) for lag in (0, wiring.tick))
    busy = np.zeros(len(timeline.cells), bool)
    for start, end, _ in layer.busy_spans():
        busy |= (timeline.middles > start) & (timeline.middles < end)
    moving = np.outer(busy, [not line.static for line in wiring.lines])
    return np.asarray(moving * (np.abs((later - now) @ held) + _DITHER))


def _telegraph(chances: Floats, angles: Floats) -> Floats:
    """The two-sided density, per tick, of a bit that flips with `chances` in each sample.

    It is taken at the frequencies that turn by `angles` in a tick.
    """
    memory = 1 - 2 * chances
    shaped = (1 - memory**2) / np.maximum(1 - 2 * memory * np.cos(angles) + memory**2, 1e-12)
    return np.asarray(shaped * np.sinc(angles / (2 * np.pi)) ** 2 / 4)


def _turns_per_volt(timeline: PlannedTimeline) -> Floats:
    """(cells, M + P, C): the angles and the hops from a volt that lasts for the whole of a cell."""
    per_volt = np.array([slopes.per_volt for _, slopes in timeline.slopes])
    return np.asarray(per_volt * timeline.durations[:, None, None])


def _heating_by(timeline: PlannedTimeline, power: Floats) -> Floats:
    """The `Timeline.covariance` from DAC noise of the two-sided density `power` (cells, M, C)."""
    frequency, lines = timeline.omega / ANGULAR_HZ, timeline.apparatus.wiring.lines
    passed = {one: np.abs(one.transfer(frequency)) ** 2 for one in {line.filter for line in lines}}
    push = np.array([slopes.push for _, slopes in timeline.slopes])
    rates = np.sum(push**2 * power * np.stack([passed[line.filter] for line in lines], -1), axis=-1)
    return timeline.covariance(map(np.diag, rates * timeline.durations[:, None]))
