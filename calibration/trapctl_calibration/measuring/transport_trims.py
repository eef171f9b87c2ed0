"""Trimming a move, merge or split: the motion that it leaves in each mode, beyond the model.

That motion is a displacement α of each mode, called its kick. A lab reads only whether a mode has
left its ground state. So the transport is played with trial trims g, each of which leaves α − g.
A search finds a g that leaves the mode cold, and trims about that one then give α by a fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from math import tau

import numpy as np

from trapctl import UnreachableError, Waveform
from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.hardware.codes import Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_name, mode_order
from trapctl.model.trims import transports_in
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.table import TransportTrimRecord
from trapctl.setup.trim import Route, TransportTrim
from trapctl_calibration.compiling import TransportCompiler
from trapctl_calibration.fitting.counts import fit_kick
from trapctl_calibration.measuring.batches import Measurement, together
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_drivers.lab import Excitation

_LATTICE_SPACING = 2.0
"""The distance between the trial trims of a search. Midway between three of them, a quarter of the
shots still find the mode cold."""
_LARGEST_KICK = 16.0
"""The largest |α| that is searched for. That is 256 phonons, and some 230 trial trims."""
_SEARCH_SHOTS = 32
"""The shots with each trim of a search, which tell a quarter of cold shots from misread ones."""
_FIRST_SEARCH = 6
"""The second round trip of a search tries this many trims, which is one ring of the lattice. Each
later one tries twice as many as the last, so that a large kick takes few round trips too."""
_NEARBY = 0.14
"""A mode that is cold in this share of the shots has its kick at that trim or next to it."""
_FOUND = 0.6
"""A mode that is cold in this share of the shots has its kick within 0.7, and its search ends."""
_STEEPEST = 0.8
"""About the |α − g| at which a shot tells the most of α."""
_ROUNDS = 4
"""At most so many triangles of trial trims are played, each about the kick that the last gave."""
_EARLY_SHARE = 0.12
"""The share of the remaining shots that a round takes, until the kicks have stopped moving."""
_SIGNIFICANT = 3.0
"""A kick within so many standard errors of zero is not trimmed."""
_TRIAL_ERROR = 0.03
"""How far the lab's gains and frequencies make a trial trim differ from what was asked for."""
_STRONG_COUPLING = 0.02
"""A coupling of this share of the softest mode's ω² splits it by more than a model can miss."""

_Outcome = tuple[TransportTrimRecord, list[str]]
"""The trim of one transport, and the warnings about it."""


def trim_transports(
    session: CalibrationSession, apparatus: Apparatus, waveform: Waveform, shots: int
) -> tuple[list[TransportTrimRecord], list[str]]:
    """Measure a trim for each distinct transport of a program.

    Args:
        session: Gives the lab, with the program.
        apparatus: The model of the lab.
        waveform: The program, compiled for that model.
        shots: How many to take.

    Returns:
        The trims, and a warning for each mode that no trim leaves cold.
    """
    connection = session.connection
    if not connection.offers(Excitation):
        return [], []
    limit = connection.spent + shots
    compiler = TransportCompiler(connection.program, apparatus)
    steps, layers, first_of_route = [], list[Layer](), dict[Route, int]()
    for layer in waveform.schedule.layers:
        for transport in transports_in(layer):
            first_of_route.setdefault(transport.route, len(layers))
            steps.append(layer.operations[0].step)
            layers.append(compiler.alone(layer, transport))

    def trim(route: Route, shots: int) -> _Outcome:
        index = first_of_route[route]
        # Transports that overlap in time have the same layer, which is gone through only once.
        earlier = [layer for layer, _ in groupby(layers[:index]) if layer != layers[index]]
        approach = compiler.slow_path(earlier)
        if approach is None:
            raise UnreachableError(
                f"no slow way keeps the ions up to step {steps[index]}, so its transport cannot "
                "be measured."
            )
        connection.approach = approach
        trials = _TransportTrials(connection, compiler, waveform, layers[index], route)
        kicks, never_cold = trials.measure(shots)
        record = TransportTrimRecord(
            from_m=route.start,
            to_m=route.end,
            durations_s=route.durations,
            kicks=[(kick.real, kick.imag) for kick in kicks.tolist()],
        )
        names = (mode_name(trials.wells_as_read, apparatus.ion_axes, mode) for mode in never_cold)
        return record, [
            f"step {steps[index]} leaves {name} excited whatever the trim. "
            "Cool that mode better, or let the ions travel for longer."
            for name in names
        ]

    records, warnings = [], []
    for done, route in enumerate(first_of_route):
        work = partial(trim, route, (limit - connection.spent) // (len(first_of_route) - done))
        record, its_warnings = session.stage(f"transport {done + 1}", work, _Outcome)
        records.append(record)
        warnings += its_warnings
    return records, warnings


@dataclass(frozen=True, eq=False)
class _TransportTrials:
    """Plays one transport with trial trims, for all of its 3N modes side by side."""

    connection: LabConnection
    compiler: TransportCompiler
    program_waveform: Waveform
    """The whole program's, from which the trial waveforms take all but their codes and schedule."""
    layer: Layer
    """The transport by itself."""
    route: Route

    @cached_property
    def wells_as_read(self) -> Configuration:
        """The wells at the end. Those so close that a lab sees their joint modes count as one."""
        end, crystal = self.layer.end, self.compiler.crystal(self.layer.end)
        ions, softest = len(end.ion_modes), crystal.modes(end.groups).omega_squared.min()
        coupling = np.abs(crystal.mutual).reshape(ions, 3, ions, 3).max(axis=(1, 3))
        wells: list[Well] = []
        for well in sorted(end.wells, key=lambda well: well.z):
            if wells and coupling[wells[-1].ions[-1], well.ions[0]] > _STRONG_COUPLING * softest:
                last = wells[-1]
                wells[-1] = replace(last, ions=last.ions + well.ions, modes=last.modes + well.modes)
            else:
                wells.append(well)
        return end.with_wells(wells)

    def measure(self, shots: int) -> tuple[Complexes, list[int]]:
        """The kicks (3N,) from about so many `shots`, and the modes that were never found cold."""
        limit = self.connection.spent + shots
        kicks, found = self._search(shots // 2)
        modes, sigmas = np.flatnonzero(found), np.full(len(kicks), np.inf)
        trims, cold, counts = [], [], []
        have_settled = False
        for rounds_left in reversed(range(_ROUNDS if found.any() else 0)):
            is_last, before = have_settled or not rounds_left, kicks.copy()
            share = (limit - self.connection.spent) * (1.0 if is_last else _EARLY_SHARE)
            counts += [max(int(share) // (3 * len(modes)), 1)] * 3
            corners = _STEEPEST * np.exp(1j * tau * np.arange(3) / 3)
            trims += [kicks + corner * found for corner in corners]
            played = [self.compiler.segments(self.layer, self._trim(one)) for one in trims[-3:]]
            cold += self.connection.run(
                together(self._cold_shares(segments, modes, counts[-1]) for segments in played)
            )
            for mode, shares in zip(modes, np.transpose(cold), strict=True):
                kicks[mode], sigmas[mode] = fit_kick(np.array(trims)[:, mode], shares, counts)
            if is_last:
                break
            have_settled = np.abs(kicks - before).max() < _STEEPEST / 2
        is_significant = np.abs(kicks) > _SIGNIFICANT * np.hypot(sigmas, _TRIAL_ERROR)
        on_arrival = self._to_arrival_modes @ (kicks * is_significant)
        return on_arrival.round(6) + 0.0, np.flatnonzero(~found).tolist()  # adding 0 clears −0.0

    def _search(self, shots: int) -> tuple[Complexes, Bools]:
        """Find trims (3N,) within about one of the kicks, and tell for which modes there is one.

        Each mode is tried on a lattice, from zero outwards and then about its best point so far.
        """
        lattice, limit = _hexagonal_lattice(), self.connection.spent + shots
        modes = np.arange(len(mode_order(self.layer.end)))
        cold = np.full((len(modes), len(lattice)), -1.0)  # negative where a trim is untried

        def about_best() -> Bools:
            return np.abs(lattice - lattice[cold.argmax(axis=1), None]) < 1.5 * _LATTICE_SPACING

        at_once = 1
        while self.connection.spent < limit:
            coldest = cold.max(axis=1, keepdims=True)
            to_try = (cold < 0) & (about_best() | (coldest <= _NEARBY)) & (coldest < _FOUND)
            if not to_try.any():
                break
            affordable = (limit - self.connection.spent) // (
                _SEARCH_SHOTS * to_try.any(axis=1).sum()
            )
            tried, trials = [], []
            for _ in range(min(at_once, to_try.sum(axis=1).max(), max(affordable, 1))):
                seeking, points = to_try.any(axis=1), to_try.argmax(axis=1)
                to_try[modes, points] = False
                trim = self._trim(lattice[np.where(seeking, points, cold.argmax(axis=1))])
                segments = self.compiler.rough_segments(self.layer, trim)
                tried.append((modes[seeking], points[seeking]))
                trials.append(self._cold_shares(segments, modes[seeking], _SEARCH_SHOTS))
            for where, shares in zip(tried, self.connection.run(together(trials)), strict=True):
                cold[where] = shares
            at_once = max(2 * at_once, _FIRST_SEARCH)
        found, weights = cold.max(axis=1) > _NEARBY, cold.clip(0) * about_best()
        return weights @ lattice / np.maximum(weights.sum(axis=1), _NEARBY) * found, found

    def _trim(self, kicks: Complexes) -> TransportTrim:
        """The trim that cancels these `kicks` (3N,) of the modes as the lab reads them."""
        return TransportTrim(self.route, tuple((self._to_arrival_modes @ kicks).tolist()))

    @cached_property
    def _to_arrival_modes(self) -> Complexes:
        """(3N, 3N): from the modes that are read at the end to each well's own modes on arrival.

        In between, neighbouring wells can trade much of their motion.
        """
        layer, crystal = self.layer, self.compiler.crystal(self.layer.end)
        own, read = (
            crystal.modes(wells.groups).vectors[:, mode_order(wells)]
            for wells in (layer.end, self.wells_as_read)
        )
        transport = next(one for one in transports_in(layer) if one.route == self.route)
        onwards = transport.map_after(self.compiler.hamiltonian(layer), layer)
        return np.asarray(onwards.inverse().ladder()[0] @ own.T @ read)

    def _cold_shares(self, segments: list[Segment], modes: Ints, shots: int) -> Measurement[Floats]:
        """Measure the share of so many `shots` in which `segments` leave each of `modes` cold."""
        layer, wells = self.layer, self.wells_as_read
        backwards = [Segment(one.codes[::-1], one.ticks) for one in reversed(segments)]
        there = self._waveform(segments, replace(layer, wells_end=wells.wells))
        back = self._waveform(backwards, Layer.between(layer.end, layer.start, layer.duration))
        squares = self.compiler.crystal(layer.end).modes(wells.groups).omega_squared
        requests = []
        for column in mode_order(wells)[modes].tolist():
            ion, axis = divmod(column, 3)
            frequency = float(np.sqrt(squares[ion, axis]) / tau)
            experiment = Excitation(there, ion, (frequency,), shots, ("x", "y", "z")[axis], back)
            requests.append(self.connection.request(experiment))
        return 1 - np.concatenate((yield requests))

    def _waveform(self, segments: list[Segment], layer: Layer) -> Waveform:
        codes = replace(self.program_waveform.codes, segments=tuple(segments))
        return replace(self.program_waveform, codes=codes, schedule=Schedule((layer,)), warnings=())


def _hexagonal_lattice() -> Complexes:
    """The trial trims of a search, from zero outwards."""
    steps = np.arange(-_LARGEST_KICK, _LARGEST_KICK + 1)
    points = _LATTICE_SPACING * np.add.outer(steps, steps * np.exp(1j * tau / 6)).ravel()
    sizes = np.abs(points).round(6)
    return np.asarray(points[np.argsort(sizes, kind="stable")][: np.sum(sizes <= _LARGEST_KICK)])
