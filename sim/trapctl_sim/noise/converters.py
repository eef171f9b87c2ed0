"""What the uneven steps, the glitches and the skew of the DACs do to played codes, to first order.

A level that is off by δV detunes the modes for as long as it is held. A glitch is a pulse of area A
before the filter, and a code that comes τ late is one of area −τ times its step. Let g(t) be the
kick of a pulse of unit area, from the burst's `Sensitivity`. Where δV changes by Δ, the well jumps
and leaves the ion behind, so that the kick is

    α = g(t) · (A + iΔ/ω).

That takes ω as steady while the filter answers, which holds for any ramp that is long against a
period of the motion. A DAC's errors are sums over the sources of its `Ladder`, so one pass over the
codes serves every unit of a data sheet.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, vstack

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.evaluation.run import PlayedCodes
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.hardware.converters import Converter
from trapctl.model.playback import Burst
from trapctl.model.played_sensitivity import sensitivity
from trapctl.model.sensitivity import Sensitivity
from trapctl_sim.noise.cells import NoiseCell
from trapctl_sim.noise.fluctuations import Fluctuation
from trapctl_sim.noise.slopes import coordinates
from trapctl_sim.noise.timeline import Disturbance, Timeline

_FAINT = 1e-4
"""An effect below this share of a channel's largest is left out, which keeps long chains sparse."""
_LONG_CHAIN = 16
"""With more modes than this, a ramp gets the quick sensitivity, or a dry-run would take minutes."""


class _Hold:
    """One `cell` of a hold of the codes `row` (C,), with the slopes `per_volt` (M + P, C)."""

    def __init__(self, cell: NoiseCell, row: Ints, per_volt: Floats) -> None:
        self.cell, self.codes, self._per_volt = cell, np.array([row, row]), per_volt

    def of_levels(self, column: int, volts: Floats) -> Complexes:
        """The kicks, angles and hops (2M + P, K) of K errors `volts` (2, K) of one channel."""
        turns = np.outer(self._per_volt[:, column] * self.cell.duration, volts[0])
        return np.pad(turns, ((len(self.cell.omega), 0), (0, 0))).astype(complex)

    def of_pulses(self, column: int, areas: Floats, instant: bool = False) -> Complexes:
        """No code changes in a hold, so there are no pulses."""
        return np.zeros((len(self.cell.omega) + len(self._per_volt), areas.shape[1]), complex)


@dataclass(frozen=True, eq=False)
class _Kernels:
    """What signals on n channels that share a filter do in one burst, as R products of two factors.

    Each product is a series in time (T,) times a pattern over the channels (n,).
    """

    steps: Complexes
    """(T, R): per volt of a change at the start of a sample, which lasts to the burst's end."""
    glitches: Complexes
    """(T, R): per V·s of a pulse that lasts for the first step of a sample."""
    instants: Complexes
    """(T, R): per V·s of a pulse at the very start of a sample."""
    patterns: dict[int, Floats]
    """(R,), by the column of each channel."""
    firsts: Ints
    """(2M + P,): the first product of each kick, angle and hop."""

    def effects(self, series: Complexes, column: int, signals: Floats) -> Complexes:
        """The effects (2M + P, K) of K `signals` (T, K) on one channel, through some `series`."""
        # A channel far from the gates keeps its code in most samples.
        changing = signals.any(axis=1)
        # Real and imaginary parts lie side by side, or NumPy would make the signals complex too.
        sums = signals[changing].T @ series[changing].view(float)
        products = sums.view(complex) * self.patterns[column]
        return np.asarray(np.add.reduceat(products, self.firsts, axis=1).T)


class _Ramp:
    """A `burst` of the codes `played`, which gives one `interval` of `timeline`.

    All its effects are placed in the cell at its onset.
    """

    def __init__(
        self, timeline: Timeline, played: PlayedCodes, interval: Interval, burst: Burst
    ) -> None:
        self._timeline, self._played, self._burst = timeline, played, burst
        self._interval, self.cell = timeline.alone[interval], timeline.cells_of[interval][0]

    @cached_property
    def codes(self) -> Ints:
        """(T + 1, C), from the row before the burst."""
        return np.vstack([self._burst.before, self._burst.codes]).astype(int)

    def of_levels(self, column: int, volts: Floats) -> Complexes:
        """The kicks, angles and hops (2M + P, K) of K errors `volts` (T + 1, K) of one channel."""
        count, kernels = len(self.cell.omega), self._kernels[column]
        effects = kernels.effects(kernels.steps, column, np.diff(volts, axis=0))
        # An ion follows a steady offset, and is not kicked by it.
        steady = self._sensitivity.steady(column)[self._kept[count:]]
        effects[count:] += np.outer(steady, volts[0])
        # A phase also turns the displacement that the burst itself is about to add.
        effects[:count] -= 1j * (effects[count : 2 * count].T * self.cell.coming).T
        return effects

    def of_pulses(self, column: int, areas: Floats, instant: bool = False) -> Complexes:
        """The kicks, angles and hops (2M + P, K) of pulses with the `areas` (T, K), in V·s.

        They come at the starts of the samples. Unless they are `instant`, they last for one step,
        as a glitch does in the forward model.
        """
        kernels = self._kernels[column]
        return kernels.effects(kernels.instants if instant else kernels.glitches, column, areas)

    @cached_property
    def _kernels(self) -> dict[int, _Kernels]:
        """By the column of each channel."""
        found: dict[int, _Kernels] = {}
        for channels in self._played.playback.electronics.paths.values():
            found |= dict.fromkeys(channels.tolist(), self._kernels_of(channels))
        return found

    def _kernels_of(self, channels: Ints) -> _Kernels:
        series, patterns, effects = self._sensitivity.stepwise_factors(channels)
        kept, step = np.isin(effects, self._kept), self._played.playback.electronics.step
        series, effects = series.compress(kept, axis=2), effects[kept]
        glitches = series[:, 0] / step
        steps, instants = series.sum(axis=1)[::-1].cumsum(axis=0)[::-1].copy(), glitches.copy()
        # The kick of a jump at the start of a step is that of a pulse of one step times this ratio.
        kicks = effects < len(self.cell.omega)
        omega = self._omega[:, effects[kicks]]
        jump_per_step = 1 / np.expm1(1j * omega * step)
        steps[:, kicks] = -series[:, 0, kicks] * jump_per_step
        instants[:, kicks] *= 1j * omega * step * jump_per_step
        by_column = dict(zip(channels.tolist(), patterns[kept].T, strict=True))
        return _Kernels(steps, glitches, instants, by_column, np.searchsorted(effects, self._kept))

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        playback = self._played.playback
        count, at_rest = len(self.cell.omega), None
        if count > _LONG_CHAIN:
            at_rest = playback.settled(self._burst.before, self.cell.positions)
        return sensitivity(
            playback,
            self._interval,
            ModeBasis.of(self.cell.omega),
            count,
            self._timeline.pairs,
            at_rest=at_rest,
            coordinates=partial(coordinates, run=self._timeline.run),
        )

    @cached_property
    def _kept(self) -> Ints:
        """The places of the kicks, phases and hops among the effects. Squeezing is far weaker."""
        count = len(self.cell.omega)
        return np.delete(np.arange(self._sensitivity.size), slice(2 * count, 3 * count))

    @cached_property
    def _omega(self) -> Floats:
        """(T, M): the modes' frequencies during each sample."""
        ticks, slices = self._burst.ticks, 2 * self._played.playback.electronics.substeps
        squares = self._interval.omega_squared.reshape(-1, self._interval.size)[: ticks * slices]
        return np.asarray(np.sqrt(np.abs(squares.reshape(ticks, slices, -1).mean(axis=1))))


def converter_fluctuations(
    timeline: Timeline, converters: Mapping[int, Converter]
) -> dict[str, Fluctuation]:
    """What the unknown errors of some DACs do to played codes, by the key of their data sheet.

    `converters` has the DACs by their column in the codes. Each fluctuation has a number for each
    source of each DAC whose scatter is not zero.
    """
    keys = (key for converter in converters.values() for key in converter.unknown)
    return figure_fluctuations(timeline, dict.fromkeys(keys, converters))


def figure_fluctuations(
    timeline: Timeline, figures: Mapping[str, Mapping[int, Converter]]
) -> dict[str, Fluctuation]:
    """What some figures of a data sheet do to played codes, each in DACs of its own.

    `figures` gives the DACs by the key of the figure, and then by their column in the codes.
    """
    wiring = timeline.apparatus.wiring

    def effects(key: str, part: _Hold | _Ramp) -> Iterator[Complexes]:
        for column, converter in figures[key].items():
            if (sizes := converter.unknown.get(key)) is None:
                continue
            codes, counted = part.codes[:, column], sizes > 0
            if key == "glitch_nv_s":
                changes = np.diff(converter.ladder.shapes(codes)[:, counted], axis=0)
                yield part.of_pulses(column, changes) * (sizes[counted] * wiring.lines[column].gain)
            else:
                shapes = converter.unmeasured(codes)[:, counted]
                yield part.of_levels(column, shapes) * (
                    sizes[counted] * wiring.volts_per_code[column]
                )

    found = _fluctuations(timeline, [partial(effects, key) for key in figures])
    return dict(zip(figures, found, strict=True))


def skew_fluctuation(timeline: Timeline, delays: Floats) -> Fluctuation:
    """What it does to played codes if K independent causes make the channels late.

    `delays` (C, K) has the rms, in seconds, by which each cause delays each channel.
    """

    def effects(part: _Hold | _Ramp) -> Iterator[Complexes]:
        changes = np.diff(timeline.apparatus.wiring.levels(part.codes), axis=0)
        late = [part.of_pulses(c, -one[:, None], instant=True) for c, one in enumerate(changes.T)]
        yield np.hstack(late) @ delays

    return _fluctuations(timeline, [effects])[0]


def _fluctuations(
    timeline: Timeline, causes: list[Callable[[_Hold | _Ramp], Iterator[Complexes]]]
) -> list[Fluctuation]:
    """One for each of `causes`, which gives the effects (2M + P, K) of its numbers on any part."""
    rows: dict[NoiseCell, int] = {}
    blocks: list[list[csr_array]] = [[] for _ in causes]
    for part in _distinct_parts(timeline) if causes else ():
        rows[part.cell] = len(rows)
        for cause, own in zip(causes, blocks, strict=True):
            own.append(csr_array(np.hstack([_without_faint(one) for one in cause(part)])))
    # The other cells share a last block of zeros.
    order = np.array([rows.get(cell, len(rows)) for cell in timeline.cells])
    matrices = (csr_array(vstack([*own, csr_array(own[0].shape)])) for own in blocks)
    effects = [_Effects(timeline, _real_over_imaginary(matrix), order) for matrix in matrices]
    return [Fluctuation(one.matrix.shape[1], one.disturb) for one in effects]


def _real_over_imaginary(matrix: csr_array) -> csr_array:
    """The two parts of a complex `matrix`, stacked. Its many real entries then take less work."""
    parts = csr_array(vstack([matrix.real, matrix.imag]))
    parts.eliminate_zeros()
    return parts


@dataclass(frozen=True, eq=False)
class _Effects:
    """A disturbance that is linear in K numbers."""

    timeline: Timeline
    matrix: csr_array
    """(2 · blocks · (2M + P), K): the real parts of the kicks, angles and hops in each distinct
    cell, and then their imaginary parts."""
    order: Ints
    """(cells,): the block of each cell of the timeline."""

    def disturb(self, numbers: Floats, _: np.random.Generator) -> Disturbance:
        count = self.timeline.omega.shape[1]
        shape = 2, -1, 2 * count + len(self.timeline.pairs), len(numbers)
        real, imaginary = (self.matrix @ numbers.T).reshape(shape).mT
        kicks, angles, hops = np.split(real + 1j * imaginary, [count, 2 * count], axis=-1)
        return Disturbance(angles.real[self.order], kicks[self.order], hops[self.order])


def _distinct_parts(timeline: Timeline) -> Iterator[_Hold | _Ramp]:
    """The holds and the bursts of the played codes, each once however often it recurs."""
    played, seen = timeline.run.played, set()
    assert played is not None
    slopes = {timeline.cells[cell]: own for cells, own in timeline.slopes for cell in cells}
    row, parts = played.codes.idle, played.playback.parts(played.codes.idle, played.codes.segments)
    for interval, part in zip(timeline.run.hamiltonian.intervals, parts, strict=True):
        if isinstance(part, Burst):
            row = part.after.astype(int)
        if interval in seen:
            continue
        seen.add(interval)
        if isinstance(part, Burst):
            yield _Ramp(timeline, played, interval, part)
        else:
            cell = timeline.cells_of[interval][0]
            yield _Hold(cell, row, slopes[cell].per_volt)


def _without_faint(effects: Complexes) -> Complexes:
    powers = np.vecdot(effects, effects).real[:, None]
    return np.asarray(effects * (powers > _FAINT**2 * powers.max()))
