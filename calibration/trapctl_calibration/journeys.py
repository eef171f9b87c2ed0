"""Trimming a move, merge or split: the motion that it leaves in each mode, beyond the model.

A lab reads only whether a mode has left its ground state. So the journey is played with trial trims
g, each of which leaves the displacement α − g. A mode with n̄ thermal phonons is then found in its
ground state with the chance exp(−|α − g|²/(1 + n̄))/(1 + n̄).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import floor, tau

import numpy as np
from scipy.optimize import least_squares

from trapctl import UnreachableError, Waveform
from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.compiler.pipeline import sampler_for
from trapctl.compiler.render import Renderer
from trapctl.compiler.timing import Timing
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.way_back import strides, way_out
from trapctl.hardware.codes import Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.journeys import Leg, legs_of
from trapctl.model.modes import mode_name, mode_order
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.table import Journey
from trapctl.setup.trim import JourneyTrim, Route
from trapctl_calibration.bench import Bench
from trapctl_calibration.measure import evened
from trapctl_drivers.lab import Excitation

_SPACING = 2.0
"""That of the trial trims in a search. Midway between three of them, a quarter is still cold."""
_FARTHEST = 16.0
"""The largest |α| that is searched for."""
_SEARCH_SHOTS = 32
_FOUND = 0.14
"""A mode that is cold in this share of the shots is looked for only nearby from then on."""
_HIT = 0.6
"""And in this share, no further."""
_STEEPEST = 0.8
"""About the |α − g| at which a shot tells the most."""
_ROUNDS = 4
_EARLY_SHARE = 0.12
"""What a round takes of the shots that are left, until the kicks have settled."""
_SIGNIFICANT = 3.0
"""A kick within so many standard errors of zero is not trimmed."""
_TRIAL_ERROR = 0.03
"""How far the lab's gains and frequencies make a trial trim differ from what was asked for."""
_JOINT = 0.02
"""A coupling of this share of the softest mode's ω² splits it by more than a model can miss."""


def trim_journeys(
    bench: Bench, apparatus: Apparatus, waveform: Waveform, shots: int
) -> tuple[list[Journey], list[str]]:
    """A trim for each distinct journey of the bench's program, and warnings.

    Args:
        bench: The lab.
        apparatus: Its model.
        waveform: The program, compiled for that model.
        shots: How many to take.
    """
    limit, firsts = bench.spent + shots, dict[Route, int]()
    renderer = Renderer(sampler_for(bench.program, apparatus))
    legs = [(layer, leg) for layer in waveform.schedule.layers for leg in legs_of(layer)]
    alone = [_alone(layer, leg, renderer.timing) for layer, leg in legs]
    for index, (_, leg) in enumerate(legs):
        firsts.setdefault(leg.route, index)
    journeys, warnings = [], list[str]()
    for done, (route, index) in enumerate(firsts.items()):
        step = legs[index][0].operations[0].step
        # Legs that overlap in time are played together.
        earlier = [one for one, _ in groupby(alone[:index]) if one != alone[index]]
        bench.way = _way(renderer, earlier, step)
        trials = _Trials(bench, renderer, waveform, alone[index], route)
        kicks, lost = trials.measure((limit - bench.spent) // (len(firsts) - done))
        pairs = tuple((kick.real, kick.imag) for kick in kicks.tolist())
        journeys.append(
            Journey(from_m=route.start, to_m=route.end, durations_s=route.durations, kicks=pairs)
        )
        warnings += (
            f"step {step} leaves {name} excited whatever the trim. "
            "Cool that mode better, or let the ions travel for longer."
            for name in (mode_name(trials.read, apparatus.ion_axes, mode) for mode in lost)
        )
    return journeys, warnings


def _alone(layer: Layer, leg: Leg, timing: Timing) -> Layer:
    """One `leg` of `layer` as a layer of its own, with whatever else is played on the way."""
    start, end, tracks = next(one for one in layer.busy_spans() if leg.departure < one[1])
    shift = timing.rounded(timing.opening) - floor(start / timing.grid) * timing.grid
    moved = tuple(replace(track, start=track.start + shift) for track in tracks)
    duration = timing.rounded(end + shift + timing.closing)
    return Layer.between(layer.configuration(start), layer.configuration(end), duration, moved)


@dataclass(frozen=True, eq=False)
class _Trials:
    """Playing one journey with trial trims, for all of its 3N modes side by side."""

    bench: Bench
    renderer: Renderer
    """With no trial trim."""
    whole: Waveform
    layer: Layer
    route: Route

    @property
    def sampler(self) -> Sampler:
        return self.renderer.sampler

    @cached_property
    def read(self) -> Configuration:
        """The wells at the end. Those so close that a lab sees their joint modes count as one."""
        end, crystal = self.layer.end, self.sampler.crystal(self.layer.end)
        ions, softest = len(end.ion_modes), crystal.modes(end.groups).omega_squared.min()
        coupling = np.abs(crystal.mutual).reshape(ions, 3, ions, 3).max(axis=(1, 3))
        wells: list[Well] = []
        for well in sorted(end.wells, key=lambda well: well.z):
            if wells and coupling[wells[-1].ions[-1], well.ions[0]] > _JOINT * softest:
                last = wells[-1]
                wells[-1] = replace(last, ions=last.ions + well.ions, modes=last.modes + well.modes)
            else:
                wells.append(well)
        return end.with_wells(wells)

    def measure(self, shots: int) -> tuple[Complexes, list[int]]:
        """The kicks (3N,) from about so many `shots`, and the modes that were never found cold."""
        limit = self.bench.spent + shots
        kicks, found = self._search(shots // 2)
        modes, sigmas = np.flatnonzero(found), np.full(len(kicks), np.inf)
        trims, cold, counts = [], [], []
        settled = False
        for left in reversed(range(_ROUNDS if found.any() else 0)):
            is_last, before = settled or not left, kicks.copy()
            share = (limit - self.bench.spent) * (1.0 if is_last else _EARLY_SHARE)
            counts += [max(int(share) // (3 * len(modes)), 1)] * 3
            for step in _STEEPEST * np.exp(1j * tau * np.arange(3) / 3):
                trims.append(kicks + step * found)
                renderer = Renderer(self.sampler, journeys=(self._trim(trims[-1]),))
                cold.append(self._cold(renderer.segments(self.layer), modes, counts[-1]))
            for mode, own in zip(modes, np.transpose(cold), strict=True):
                kicks[mode], sigmas[mode] = fit_kick(np.array(trims)[:, mode], own, counts)
            if is_last:
                break
            settled = np.abs(kicks - before).max() < _STEEPEST / 2
        trusted = np.abs(kicks) > _SIGNIFICANT * np.hypot(sigmas, _TRIAL_ERROR)
        own = self._to_own_modes @ (kicks * trusted)
        return own.round(6) + 0.0, np.flatnonzero(~found).tolist()

    def _search(self, shots: int) -> tuple[Complexes, Bools]:
        """Trims (3N,) within about one of the kicks, and the modes for which there is one.

        Each mode is tried on a lattice, from zero outwards and then about its best point so far.
        """
        lattice, limit = _lattice(), self.bench.spent + shots
        modes = np.arange(len(mode_order(self.layer.end)))
        cold = np.full((len(modes), len(lattice)), -1.0)
        while self.bench.spent < limit:
            best, found = lattice[cold.argmax(axis=1)], cold.max(axis=1) > _FOUND
            near = np.abs(lattice - best[:, None]) < 1.5 * _SPACING
            untried = (cold < 0) & (near | ~found[:, None]) & (cold.max(axis=1) < _HIT)[:, None]
            seeking, points = untried.any(axis=1), untried.argmax(axis=1)
            if not seeking.any():
                break
            trim = self._trim(np.where(seeking, lattice[points], best))
            segments = self.renderer.rough_segments(self.layer, trim)
            cold[seeking, points[seeking]] = self._cold(segments, modes[seeking], _SEARCH_SHOTS)
        best, found = lattice[cold.argmax(axis=1)], cold.max(axis=1) > _FOUND
        weights = cold.clip(0) * (np.abs(lattice - best[:, None]) < 1.5 * _SPACING)
        return weights @ lattice / np.maximum(weights.sum(axis=1), _FOUND) * found, found

    def _trim(self, kicks: Complexes) -> JourneyTrim:
        return JourneyTrim(self.route, tuple((self._to_own_modes @ kicks).tolist()))

    @cached_property
    def _to_own_modes(self) -> Complexes:
        """(3N, 3N): from the modes that are read at the end to each well's own on arrival.

        In between, neighbouring wells can trade much of their motion.
        """
        layer, crystal = self.layer, self.sampler.crystal(self.layer.end)
        both = layer.end, self.read
        own, read = (crystal.modes(one.groups).vectors[:, mode_order(one)] for one in both)
        leg = next(leg for leg in legs_of(layer) if leg.route == self.route)
        onwards = leg.onwards(self.renderer.played_unrounded(layer), layer)
        return np.asarray(onwards.inverse().ladder()[0] @ own.T @ read)

    def _cold(self, segments: list[Segment], modes: Ints, shots: int) -> Floats:
        """The share of so many `shots` in which `segments` leave each of `modes` cold."""
        layer = self.layer
        backwards = [Segment(one.codes[::-1], one.ticks) for one in reversed(segments)]
        there = self._waveform(segments, replace(layer, wells_end=self.read.wells))
        back = self._waveform(backwards, Layer.between(layer.end, layer.start, layer.duration))
        squares = self.sampler.crystal(layer.end).modes(self.read.groups).omega_squared
        cold = []
        for ion, axis in (divmod(place, 3) for place in mode_order(self.read)[modes].tolist()):
            point = (float(np.sqrt(squares[ion, axis]) / tau),)
            experiment = Excitation(there, ion, point, shots, ("x", "y", "z")[axis], back)
            cold.append(1 - self.bench.fractions(experiment)[0])
        return np.array(cold)

    def _waveform(self, segments: list[Segment], layer: Layer) -> Waveform:
        codes = replace(self.whole.codes, segments=tuple(segments))
        return replace(self.whole, codes=codes, schedule=Schedule((layer,)), warnings=())


def fit_kick(trims: Complexes, cold: Floats, counts: Sequence[int]) -> tuple[complex, float]:
    """The α of one mode, and the standard error of each of its two parts.

    Args:
        trims: (T,): those that were tried.
        cold: (T,): the share of the shots in which each left the mode in its ground state.
        counts: (T,): how many shots there were.
    """
    shots = np.array(counts)

    def misfit(unknowns: Floats) -> Floats:
        real, imaginary, thermal, flip = unknowns
        chance = np.exp(-(np.abs(real + 1j * imaginary - trims) ** 2) / (1 + thermal))
        expected = flip + (1 - 2 * flip) * chance / (1 + thermal)
        misses = 2 * np.sqrt(shots) * (evened(expected, shots) - evened(cold, shots))
        # Most labs cool to below a phonon, and read out to a few per cent.
        return np.append(misses, [thermal, flip / 0.03])

    best = trims[cold.argmax()]
    bounds = [-np.inf, -np.inf, 0.0, 0.0], [np.inf, np.inf, np.inf, 0.3]
    fit = least_squares(misfit, [best.real, best.imag, 0.05, 0.01], bounds=bounds)
    variances = np.square(np.linalg.pinv(np.asarray(fit.jac))[:2]).sum(axis=1)
    return complex(*fit.x[:2]), float(np.sqrt(variances.mean()))


def _lattice() -> Complexes:
    """The points of a hexagonal lattice, from zero outwards."""
    steps = np.arange(-_FARTHEST, _FARTHEST + 1)
    points = _SPACING * np.add.outer(steps, steps * np.exp(1j * tau / 6)).ravel()
    sizes = np.abs(points).round(6)
    return np.asarray(points[np.argsort(sizes, kind="stable")][: np.sum(sizes <= _FARTHEST)])


def _way(renderer: Renderer, legs: Sequence[Layer], number: int) -> list[Ints]:
    """Rows (C,) that lead from home along some `legs`, to the start of one of step `number`.

    The waveform's own codes will not do. They are pre-distorted, and hold nothing when they rest.
    """
    lab = renderer.apparatus
    path = np.vstack([renderer.row(lab.start), *way_out(legs, renderer)])
    if (found := strides(lab, path, lab.places(lab.start))) is None:
        raise UnreachableError(
            f"no slow way keeps the ions up to step {number}, so its journey cannot be measured."
        )
    return list(found[0][1:])
