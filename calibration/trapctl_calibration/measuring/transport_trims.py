"""Trimming a move, rotation, merge or split: what it leaves in each mode, beyond the model.

That is a displacement α of each mode, called its kick. A lab reads only whether a mode has left
its ground state. So the transport is played with trial trims g, each of which leaves α − g.
A search finds a g that leaves the mode cold, and trims about that one then give α by a fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, groupby
from math import tau
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from trapctl import UnreachableError, Waveform
from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_name, mode_order
from trapctl.model.trims import TimedRoute, transports_in
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration
from trapctl.setup.table import TransportTrimRecord
from trapctl.setup.trim import Route, TransportTrim
from trapctl.trap.modes import NormalModes
from trapctl_calibration.fitting.counts import fit_kick
from trapctl_calibration.fitting.kick_search import TRIANGLE, KickSearch
from trapctl_calibration.measuring.batches import Measurement, RepeatedLossError, together
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.transport_compiler import TransportCompiler
from trapctl_drivers.lab import Excitation

_SEARCH_SHARE = 0.7
"""The search for large kicks may take at most this share of a transport's shots."""
_FIRST_SHOTS = 48
"""The shots with the untrimmed transport. They show any kick below 0.7 to be that small."""
_SEARCH_SHOTS, _SEARCH_ROUND_SHOTS = 12, 96
"""The fewest shots with each trim of a search, and with all that share a round trip. A trim that
looks good by chance is tried again, so it may well be judged by few."""
_FIRST_TRIMS = 12
"""The second round trip of a search tries this many trims. Each later one tries twice as many as
the last, so that a large kick takes few round trips too."""
_SEARCH_ROUNDS = 12
"""So many round trips comb the whole plane, and leave a few to circle what they find."""
_MOST_TRIMS, _GATE_TRIMS = 1200, 18
"""A search plays at most so many waveforms, which reach |α| = 32. The approach within a gate gets
the second number, which reaches about 4. Its large kicks are axial, and hardly touch the gate."""
_NEARLY_AT_REST = 0.75
"""A mode that the untrimmed transport leaves cold this often has a kick below about 0.5."""
_STEEPEST = 0.8
"""About the |α − g| at which a shot tells the most of α."""
_ROUNDS = 4
"""At most so many rounds of trial trims are played, each about the kick that the last gave."""
_SQUARE = 1 + 0j, 1j, -1 + 0j, -1j
"""The directions of the last round's trials. Earlier rounds make do with a triangle."""
_MIDDLE_WEIGHT = 0.25
"""The untrimmed transport gets this share of a corner's shots."""
_COMPUTING_WEIGHT = 4
"""A computing mode gets this many times the shots of another, since its kick spoils the gate."""
_EARLY_SHARE = 0.12
"""The share of the remaining shots that a round takes, until the kicks have stopped moving."""
_SIGNIFICANT = 3.3
"""A kick within so many standard errors of zero is not trimmed. Noise passes that once in 230."""
_TRIAL_ERROR = 0.01
"""The |α| that is allowed for trials which differ from the model's by a percent. Without it, one of
a program's many modes would often get a false trim, and 0.03 on a computing mode costs 3e-3."""
_RANDOM_KICK = 2.0
"""A transport gets a trim of zero if rounding and the DACs' unknown steps kick a mode by more than
this |α|, since every trim brings new codes. Uneven steps do so in the soft wells of any merge."""
_STRONG_COUPLING = 0.02
"""A coupling of this share of the softest mode's ω² splits it by more than a model can miss."""
_REMEDY = "whatever the trim. Cool better, allow more shots, or let the ions travel for longer."
_GATE_REMEDY = "by more than a trim's 16 phonons. If later steps mind that, use a longer ramp_us."
_ERRATIC = (
    "leaves axial phonons that no trim can undo, since the DACs' steps kick the ions while their "
    "wells are soft. Cool the axial modes before any later step that minds them."
)

_Outcome = tuple[TransportTrimRecord | None, list[str]]
"""The trim of one transport if it has any, and the warnings about it."""


class TransportTrims(NamedTuple):
    """What has been measured of the transports of a program."""

    records: list[TransportTrimRecord]
    warnings: list[str]
    """One for each transport that no trim leaves cold, or that loses the ions."""
    held_volts: Floats
    """(H, C): the voltages at which the program's ions rest, before and after they travel."""


def measure_transports(
    session: CalibrationSession, apparatus: Apparatus, shots: int
) -> TransportTrims:
    """Measure a trim for each distinct transport of a program, if the lab has `Excitation`.

    Args:
        session: Gives the lab, with the program.
        apparatus: The model of the lab, with the trims of the gates.
        shots: How many to take.
    """
    connection = session.connection
    limit = connection.spent + shots
    compiler = TransportCompiler(connection.program, apparatus)
    program_layers = compiler.layers()
    steps, layers, first_of_route = [], list[Layer](), dict[Route, int]()
    within_gates = set[int]()
    for layer in program_layers if connection.offers(Excitation) else ():
        for transport in transports_in(layer):
            if not any(map(transport.route.is_like, first_of_route)):
                first_of_route[transport.route] = len(layers)
            if any(operation.meeting for operation in layer.operations):
                within_gates.add(len(layers))
            steps.append(layer.operations[0].step)
            layers.append(compiler.alone(layer, transport))

    def trim(route: Route, shots: int) -> _Outcome:
        index = first_of_route[route]
        trials = _TransportTrials(connection, compiler, layers[index], route)
        if not trials.measured_modes.any():
            nothing = TransportTrim(route, (0j,) * len(trials.measured_modes))
            warnings = [f"step {steps[index]} {_ERRATIC}"] if trials.is_erratic else []
            return TransportTrimRecord.of(nothing), warnings
        # Transports that overlap in time have the same layer, which is gone through only once.
        earlier = [layer for layer, _ in groupby(layers[:index]) if layer != layers[index]]
        approach = compiler.slow_path(earlier)
        if approach is None:
            raise UnreachableError(
                f"no slow way keeps the ions up to step {steps[index]}, so its transport cannot "
                "be measured."
            )
        connection.approach = approach
        try:
            kicks, never_cold = trials.measure(
                shots, _GATE_TRIMS if index in within_gates else _MOST_TRIMS
            )
        except RepeatedLossError:
            return None, [
                f"step {steps[index]} lost the ions twice when its transport was tried, so it has "
                "no trim. Do not play it as it is: let the ions travel for longer, and trim again."
            ]
        record = TransportTrimRecord.of(TransportTrim(route, tuple(kicks.tolist())))
        wells = trials.wells_as_read
        names = " and ".join(mode_name(wells, wells.ion_frames, mode) for mode in never_cold)
        remedy = _GATE_REMEDY if index in within_gates else _REMEDY
        return record, [f"step {steps[index]} leaves {names} excited {remedy}"] if names else []

    records, warnings = [], []
    for done, route in enumerate(first_of_route):
        work = partial(trim, route, (limit - connection.spent) // (len(first_of_route) - done))
        record, its_warnings = session.stage(f"transport {done + 1}", work, _Outcome)
        records += [record] if record else []
        warnings += [warning for warning in its_warnings if warning not in warnings]
    return TransportTrims(records, warnings, compiler.held_volts(program_layers))


@dataclass(frozen=True, eq=False)
class _TransportTrials:
    """Plays one transport with trial trims, for all of its 3N modes side by side."""

    connection: LabConnection
    compiler: TransportCompiler
    layer: Layer
    """The transport by itself, or with any others that overlap it in time."""
    route: Route

    @property
    def measured_modes(self) -> Bools:
        """(3N,): the modes whose kicks are this transport's, or none if no trim could work."""
        return self._is_ours & (not self.is_erratic)

    @cached_property
    def is_erratic(self) -> bool:
        """Whether each new set of codes brings a new kick, by its rounding or by unknown steps."""
        if not self._is_ours.any():
            return False
        start, end = self.layer.start, self.layer.end
        merges = start.groups != end.groups or any(w.is_shared for w in start.wells + end.wells)
        if merges and self.connection.nominal.wiring.converters:
            return True
        rounded = np.abs(self.compiler.kicks(self._layer_as_read, self._untrimmed))
        return bool(np.hypot(rounded, self._random_kicks).max() > _RANDOM_KICK)

    @cached_property
    def _random_kicks(self) -> Floats:
        """(3N,): about the |α| by which those steps make one set of codes differ from another."""
        return self.compiler.kicks_of_unknown_steps(self._layer_as_read, self._untrimmed)

    @property
    def _is_computing(self) -> Bools:
        return np.arange(len(self._is_ours)) < len(self.layer.omega)

    @cached_property
    def _layer_as_read(self) -> Layer:
        return replace(self.layer, wells_end=self.wells_as_read.wells)

    @cached_property
    def _untrimmed(self) -> list[Segment]:
        return self.compiler.segments(self.layer)

    @cached_property
    def _transport(self) -> TimedRoute:
        return next(one for one in transports_in(self.layer) if one.route.is_like(self.route))

    @cached_property
    def _is_ours(self) -> Bools:
        """(3N,): the modes whose kicks are put down to this transport, and not to one beside it.

        An ion belongs to the last transport that moves it, or to the very last if none does.
        """
        transports = list(transports_in(self.layer))
        ours = []
        for column in mode_order(self.wells_as_read).tolist():
            mode = self.layer.start.ion_modes[column // 3]
            moving = [one for one in transports if one.route.durations[mode]] or transports
            ours.append(moving[-1] == self._transport)
        return np.array(ours)

    @cached_property
    def wells_as_read(self) -> Configuration:
        """The wells at the end. Those so close that a lab sees their joint modes count as one."""
        end, crystal = self.layer.end, self.compiler.crystal(self.layer.end)
        ions, softest = len(end.ion_modes), self._modes(end).omega_squared.min()
        coupling = np.abs(crystal.mutual).reshape(ions, 3, ions, 3).max(axis=(1, 3))
        members = np.array([np.isin(np.arange(ions), well.ions) for well in end.wells], int)
        _, labels = connected_components(
            members @ (coupling > _STRONG_COUPLING * softest) @ members.T
        )
        wells = []
        for label in np.unique(labels):
            group = list(compress(end.wells, labels == label))
            first, *others = sorted(group, key=group[0].along)
            for well in others:
                first = replace(first, ions=first.ions + well.ions, modes=first.modes + well.modes)
            wells.append(first)
        return end.with_wells(wells)

    def measure(self, shots: int, most_trims: int) -> tuple[Complexes, list[int]]:
        """The kicks (3N,) from about so many `shots`, and the modes that were never found cold.

        The search for large kicks plays at most `most_trims` waveforms.
        """
        limit, measured = self.connection.spent + shots, self.measured_modes
        at_first = np.ones(len(measured))
        first = self._cold_shares(self._untrimmed, np.flatnonzero(measured), _FIRST_SHOTS)
        at_first[measured] = self.connection.run(first)
        for_search = int(_SEARCH_SHARE * (limit - self.connection.spent))
        kicks, found = self._search(at_first, for_search, most_trims)
        never_cold, found = measured & ~found, measured & found
        try:
            kicks = self._refined(kicks * found, found, at_first, limit - self.connection.spent)
        except UnreachableError:
            # The DACs have no room to cancel kicks as large, and a table must not ask them to.
            never_cold, kicks = never_cold | (found & (np.abs(kicks) > _STEEPEST)), 0 * kicks
        # Adding zero clears any −0.0.
        return (self._to_arrival_modes @ kicks).round(6) + 0.0, np.flatnonzero(never_cold).tolist()

    def _refined(self, kicks: Complexes, found: Bools, at_first: Floats, shots: int) -> Complexes:
        """Fit the kicks (3N,) to squares of trial trims about them, and keep the significant ones.

        Opposite corners cancel any error of the trials' size or shape. Each trial counts as what
        the model says that its codes do, which rounding makes differ from what was asked for.

        Args:
            kicks: (3N,): where to start, within about one of the truth.
            found: (3N,): the modes to measure.
            at_first: (3N,): how often each mode was cold with no trim.
            shots: About how many to take.
        """
        limit, modes, kicks = self.connection.spent + shots, np.flatnonzero(found), kicks.copy()
        weights = np.where(self._is_computing, _COMPUTING_WEIGHT, 1)[modes]
        trims = [-self.compiler.kicks(self._layer_as_read, self._untrimmed)[modes]]
        cold, counts = [at_first[modes]], [np.full(len(modes), _FIRST_SHOTS)]
        sigmas = np.full(len(kicks), np.inf)
        are_small = have_settled = bool((at_first[modes] > _NEARLY_AT_REST).all())
        for rounds_left in reversed(range(_ROUNDS if found.any() else 0)):
            is_last, before = have_settled or not rounds_left, kicks.copy()
            corners = _SQUARE if is_last else TRIANGLE
            tried = (self._trim(kicks + _STEEPEST * corner * found) for corner in corners)
            trials = [(self.compiler.segments(self.layer, trim), 1.0) for trim in tried]
            if are_small:
                # A lone square cannot tell how warm a mode is, but its middle can.
                trials.append((self._untrimmed, _MIDDLE_WEIGHT))
            share = (limit - self.connection.spent) * (1.0 if is_last else _EARLY_SHARE)
            unit = share * weights / weights.sum() / sum(weight for _, weight in trials)
            measurements = []
            for segments, weight in trials:
                counts.append(np.maximum(weight * unit, 1).astype(int))
                trims.append(-self.compiler.kicks(self._layer_as_read, segments)[modes])
                measurements.append(self._cold_shares(segments, modes, counts[-1]))
            cold += self.connection.run(together(measurements))
            for column, mode in enumerate(modes):
                data = (np.array(rows)[:, column] for rows in (trims, cold, counts))
                kicks[mode], sigmas[mode] = fit_kick(*data)
            if is_last:
                break
            have_settled = np.abs(kicks - before).max() < _STEEPEST / 2
        errors = np.hypot(np.hypot(sigmas, _TRIAL_ERROR), self._random_kicks / 2)
        return np.asarray(kicks * (np.abs(kicks) > _SIGNIFICANT * errors))

    def _search(self, untrimmed: Floats, shots: int, trims_left: int) -> tuple[Complexes, Bools]:
        """Find trims (3N,) within about one of the kicks, and tell for which modes there is one.

        Args:
            untrimmed: (3N,): how often each mode was cold with no trim.
            shots: The most to take.
            trims_left: The most waveforms to play.
        """
        limit, searches = self.connection.spent + shots, [KickSearch() for _ in untrimmed]
        for search, cold in zip(searches, untrimmed, strict=True):
            search.add(0j, cold, _FIRST_SHOTS)
        for done in range(_SEARCH_ROUNDS):
            left = limit - self.connection.spent
            seeking = sum(bool(search.next_trims(1)) for search in searches)
            affordable = left // (_SEARCH_SHOTS * max(seeking, 1))
            most = min(_FIRST_TRIMS * 2**done, affordable, trims_left)
            if not seeking or most < len(TRIANGLE):
                break
            wanted = [search.next_trims(most) for search in searches]
            trims_left -= (longest := max(map(len, wanted)))
            each = min(_SEARCH_ROUND_SHOTS, left // seeking) // longest
            try:
                self._try_side_by_side(searches, wanted, max(each, _SEARCH_SHOTS))
            except (RepeatedLossError, UnreachableError):
                break  # the trims have grown too large for the DACs or for the ions
        found = np.array([search.is_found for search in searches])
        return np.array([search.estimate for search in searches]) * found, found

    def _try_side_by_side(
        self, searches: list[KickSearch], wanted: list[list[complex]], shots: int
    ) -> None:
        """Try the trims that are `wanted` for each mode. A waveform takes one of each mode's."""
        resting = [search.estimate * search.is_found for search in searches]
        trials, measurements = [], []
        for turn in range(max(map(len, wanted))):
            modes = np.flatnonzero([turn < len(trims) for trims in wanted])
            kicks = np.array(resting)
            kicks[modes] = [wanted[mode][turn] for mode in modes]
            segments = self.compiler.rough_segments(self.layer, self._trim(kicks))
            trials.append((modes, kicks))
            measurements.append(self._cold_shares(segments, modes, shots))
        outcomes = self.connection.run(together(measurements))
        for (modes, kicks), shares in zip(trials, outcomes, strict=True):
            for mode, cold in zip(modes, shares, strict=True):
                searches[mode].add(kicks[mode], cold, shots)

    def _modes(self, wells: Configuration) -> NormalModes:
        """The modes of the ions at the end, if they are grouped and their axes named as `wells`."""
        return self.compiler.crystal(self.layer.end).modes(wells.groups, wells.ion_frames)

    def _trim(self, kicks: Complexes) -> TransportTrim:
        """The trim that cancels these `kicks` (3N,) of the modes as the lab reads them."""
        return TransportTrim(
            self._transport.route, tuple((self._to_arrival_modes @ kicks).tolist())
        )

    @cached_property
    def _to_arrival_modes(self) -> Complexes:
        """(3N, 3N): from the modes that are read at the end to each well's own modes on arrival.

        In between, neighbouring wells can trade much of their motion.
        """
        layer = self.layer
        own, read = (
            self._modes(wells).vectors[:, mode_order(wells)]
            for wells in (layer.end, self.wells_as_read)
        )
        onwards = self._transport.map_after(self.compiler.hamiltonian(layer), layer)
        return np.asarray(onwards.inverse().ladder()[0] @ own.T @ read)

    @cached_property
    def _back(self) -> Waveform:
        """What takes the ions back to the start after each shot."""
        layer, segments = self.compiler.way_back(self.layer)
        return self._waveform(segments, layer)

    def _cold_shares(
        self, segments: list[Segment], modes: Ints, shots: int | Ints
    ) -> Measurement[Floats]:
        """Measure the share of so many `shots` in which `segments` leave each of `modes` cold."""
        wells, counts = self.wells_as_read, np.broadcast_to(shots, len(modes)).tolist()
        there = self._waveform(segments, self._layer_as_read)
        squares = self._modes(wells).omega_squared
        requests = []
        for column, each in zip(mode_order(wells)[modes].tolist(), counts, strict=True):
            ion, axis = divmod(column, 3)
            frequency = float(np.sqrt(squares[ion, axis]) / tau)
            experiment = Excitation(
                there, ion, (frequency,), each, ("x", "y", "z")[axis], self._back
            )
            requests.append(self.connection.request(experiment))
        return 1 - np.concatenate((yield requests))

    def _waveform(self, segments: list[Segment], layer: Layer) -> Waveform:
        nominal = self.connection.nominal
        codes = Codes(nominal.wiring.tick, nominal.wiring.outputs, tuple(segments))
        return Waveform(codes, self.connection.program, Schedule((layer,)), nominal.fingerprint)
