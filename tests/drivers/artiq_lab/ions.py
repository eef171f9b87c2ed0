"""Ions on a stand-in crate, which feel what its cards put out and what the lab's pulses do.

The practice lab says what the motion does under those codes. Pulses act on one qubit and one mode
by the Jaynes-Cummings Hamiltonian, with their real lengths, detunings and phases.
"""

from collections import deque
from dataclasses import replace
from itertools import groupby
from math import tau
from types import SimpleNamespace

import numpy as np
from scipy.stats import poisson

from tests.drivers.artiq_lab.master import LabCrate
from tests.drivers.export.racks import played
from trapctl.hardware.codes import Segment
from trapctl_drivers.artiq_lab import ArtiqLab
from trapctl_drivers.lab import (
    Exchange,
    Excitation,
    IonLostError,
    Micromotion,
    Position,
    Ramsey,
    Resonance,
)

LEVELS = 8
PI_TIME, CARRIER_PI_TIME = 40e-6, 3e-6
LOWERING = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
MANY = 10**12
"""So many shots of the practice lab give a chance to a millionth."""

BASIC_LAB = """
from artiq.experiment import EnvExperiment, kernel
from trapctl_lab import CalibrationLab

class Basic(CalibrationLab):
    simulated = True

    def build_lab(self):
        self.ions = self.get_device("ions")
        self.coherence_time = self.ions.practice.coherence_time

    def cool(self, frequencies):
        self.ions.cool()

    def has_ions(self):
        return self.ions.are_there

class Tickle:
    def tickle(self, ion, frequency, duration):
        self.ions.tickle(ion, frequency, duration)

    def is_excited(self, ion, frequency):
        return self.ions.read_tickled()

class Sidebands:
    pi_time = 40e-6

    def pulse(self, ion, frequency, phase, area):
        self.ions.pulse(ion, frequency, phase, area, self.origin_mu)

    def is_flipped(self, ion):
        return self.ions.read_qubit(ion)

class Imaging:
    travels = True

    def is_beyond(self, ion, edge):
        return self.ions.image(ion, edge, self.z[ion])

    def micromotion_fringe(self, ion, axis, phase):
        return self.ions.micromotion(ion, axis, phase)

    def load_ions(self):
        self.ions.load()
"""


def lab_with(*parts):
    """The text of a my_lab.py that has the methods of these classes of `BASIC_LAB`."""
    return f"{BASIC_LAB}\nclass Calibrate({', '.join(parts)}, Basic, EnvExperiment): ...\n"


class Labelling(ArtiqLab):
    """Tells the `ions` which schedule goes with which codes, since the cards cannot.

    The practice lab needs it to name a transport's modes, and to sample the noise of a gate.
    """

    def __init__(self, ions, program, address):
        super().__init__(ions.crate.setup, program, address)
        self.ions, self.batches, self.kinds = ions, 0, set()

    def measure_batch(self, batch):
        self.batches += 1
        for entry in batch:
            codes = entry.waveform.codes
            row = tuple(codes.idle.tolist())
            if hasattr(entry, "shots"):
                self.kinds.add(type(entry))
                self.ions.labels[row, codes.ticks * codes.largest_steps.any()] = entry.waveform
                self.ions.labels.setdefault((row, 0), entry.waveform)
            if isinstance(entry, Excitation):
                self.ions.transports[row, entry.ion, entry.points[0]] = entry
        return super().measure_batch(batch)


class CrateWithIons(LabCrate):
    """A trace that repeats from the same row and frame is not sent through the cards again."""

    def __init__(self, setup, practice, resting, **options):
        super().__init__(setup, **options)
        self.ions = self.devices["ions"] = Ions(self, practice, resting)
        self.observers.append(self.ions.follow)
        self.seen = {}

    def record(self, name):
        self.seen.clear()
        return super().record(name)

    def playback_handle(self, handle):
        _, events, duration = handle
        ions, start = self.ions, self.now
        rates = [instrument.interpolation for instrument in self.setup.instruments]
        key = id(events), ions.row, start % (392 * max(rates))
        if key in self.seen:
            assert start > self.wall
            self.now += duration
            self.wait_until_mu(self.now)
        else:
            super().playback_handle(handle)
            rows = played(self, self.setup, ions.resting.codes, start, duration // 392)
            self.seen[key] = replace(ions.resting.codes, segments=_segments(rows))
            ions.events = ions.count_events()
        ions.feel(self.seen[key], start)


def _segments(rows):
    """The `rows` (T, C) as holds, where a row lasts for long, and as ramps in between."""
    runs = np.split(rows, 1 + np.flatnonzero(np.diff(rows, axis=0).any(axis=1)))
    segments = []
    for is_long, group in groupby(runs, lambda run: len(run) >= 64):
        if is_long:
            segments += [Segment.hold(run[0], len(run)) for run in group]
        else:
            segments.append(Segment.ramp(np.concatenate(list(group))))
    return tuple(segments)


class Ions:
    """`resting` is any waveform of the program, and gives the order of the channels."""

    def __init__(self, crate, practice, resting):
        self.crate, self.practice, self.resting = crate, practice, resting
        self.laser = SimpleNamespace(events=deque(maxlen=0))
        self.rng = np.random.default_rng(0)
        self.labels, self.transports, self.answers, self.chances = {}, {}, {}, {}
        self.row, self.events, self.are_there = None, 0, True
        self.shot, self.origin = [], 0

    def count_events(self):
        return sum(len(card.events) for card in self.crate.cards.values())

    def follow(self):
        """Have the ions follow the outputs, if a glide has moved those."""
        cached = self.crate.cache.get("trapctl_fastino0")
        if self.events == self.count_events() or not cached or cached[0] == 1 << 30:
            return
        self.events = self.count_events()
        (row,) = played(self.crate, self.crate.setup, self.resting.codes, self.crate.now, 1)
        self.row = tuple(row.tolist())
        try:
            self.practice.park(replace(self.resting, codes=self.holding(1)))
        except IonLostError:
            self.are_there = False

    def load(self):
        self.practice.reload(replace(self.resting, codes=self.holding(1)))
        self.are_there = True

    def holding(self, ticks, row=None):
        hold = Segment.hold(np.array(row or self.row), max(ticks, 1))
        return replace(self.resting.codes, segments=(hold,))

    def ask(self, kind, codes, ion, points, **more):
        """The practice lab's chances of a yes, under the `codes` that the cards have put out."""
        key = kind, codes.checksum, ion, points, *more.values()
        if key not in self.answers:
            label = self.labels[tuple(codes.idle.tolist()), codes.ticks * codes.largest_steps.any()]
            experiment = kind(replace(label, codes=codes), ion, points, MANY, **more)
            self.practice.resume(0.0)
            try:
                self.answers[key] = np.array(self.practice.measure(experiment).hits) / MANY
            except IonLostError:
                self.are_there = False
                return np.zeros(len(points))
        return self.answers[key]

    def amplitude(self, codes, ion, readout):
        """The u of a → u a, times the contrast."""
        phases = (0.0, tau / 4)
        real, imaginary = 2 * self.ask(Ramsey, codes, ion, phases, readout=readout, reference=0) - 1
        return real - 1j * imaginary

    def frequency(self, row, ion):
        """That of the ion's mode, from its phase after one tick, and then after fifty."""
        guess = self.resting.schedule.start.omega[ion] / tau
        for ticks in (1, 50):
            codes = self.holding(ticks, row)
            turned = self.amplitude(codes, ion, ion) * np.exp(1j * tau * guess * codes.duration)
            guess -= np.angle(turned) / (tau * codes.duration)
        return guess

    def light(self, duration):
        """Switch a laser on and off, which underflows if there is no slack."""
        self.crate.submit(self.crate.now, self.laser, 0, 1, 600)
        self.crate.delay(duration)
        self.crate.submit(self.crate.now, self.laser, 0, 0, 600)
        self.crate.delay_mu(8)

    def detect(self, key, chance):
        """Wait for the detector, and say yes with the `chance()` that goes with `key`."""
        self.light(300e-6)
        self.crate.wait_until_mu(self.crate.now)
        if not self.are_there:
            return False
        if key not in self.chances:
            self.chances[key] = float(chance())
        return self.rng.random() < self.chances[key]

    def cool(self):
        self.light(1.7e-3)
        self.shot, self.origin, self.first_row = [], self.crate.now, self.row

    def feel(self, codes, start):
        self.shot.append(("play", start - self.origin, codes))
        self.row = tuple(codes.final.tolist())

    def tickle(self, ion, frequency, duration):
        self.light(duration)
        self.tickled = round(duration / self.resting.codes.tick), ion, frequency

    def read_tickled(self):
        ticks, ion, frequency = self.tickled
        return self.detect(
            (self.row, self.tickled),
            lambda: self.ask(Resonance, self.holding(ticks), ion, (frequency,))[0],
        )

    def image(self, ion, edge, z):
        assert z == self.labels[self.row, 0].schedule.start.mode_wells[ion].z
        key = self.row, ion, edge
        return self.detect(key, lambda: self.ask(Position, self.holding(1), ion, (edge,))[0])

    def micromotion(self, ion, axis, phase):
        return self.detect(
            (self.row, ion, axis, phase),
            lambda: self.ask(Micromotion, self.holding(1), ion, (tau * phase,), axis="xy"[axis])[0],
        )

    def pulse(self, ion, frequency, phase, area, origin):
        assert origin == self.origin
        self.crate.delay(2e-6)
        self.shot.append(("pulse", self.crate.now - origin, ion, frequency, phase, area))
        self.light(area * (PI_TIME if frequency else CARRIER_PI_TIME))

    def read_qubit(self, ion):
        return self.detect((self.first_row, ion, *self.shot), lambda: self.flipped(ion))

    def flipped(self, read):
        """The chance that the shot so far leaves the ion `read` in |↑⟩.

        The state is a density matrix of the qubit and the mode of the ion that was last driven, in
        the frame that turns with that mode.
        """
        state, owner, mode, play, last_end = _cold(), None, None, None, 0.0
        for kind, time_ns, *rest in self.shot:
            if kind == "play":
                play = time_ns * 1e-9, rest[0]
                continue
            (ion, frequency, phase, area), time = rest, time_ns * 1e-9
            before = mode
            if play and owner is None:
                state, mode = self.after_transport(play[1], ion, -frequency), -frequency
            elif frequency and self.shot[0][0] != "play":
                mode = self.frequency(self.first_row, ion)
            if before and (play or ion != owner or time - last_end > 20e-6):
                ticks = int((time - last_end) / self.resting.codes.tick)
                start, codes = play or (last_end, self.holding(ticks, self.first_row))
                frames = np.exp(1j * tau * (mode * (start + codes.duration) - before * start))
                state = self.after(codes, state, owner, ion, frames, bool(play) or ion != owner)
            length = area * (PI_TIME if frequency else CARRIER_PI_TIME)
            turn = _pulse(frequency, mode or 0.0, phase, area, time, length)
            state, owner, play, last_end = turn @ state @ turn.conj().T, ion, None, time + length
        return np.trace(state[LEVELS:, LEVELS:]).real if owner == read else 0.0

    def after_transport(self, codes, ion, frequency):
        """The state of a mode that was cold before `codes`, with a coherent state's populations."""
        sent = self.transports[self.first_row, ion, frequency]
        more = {"axis": sent.axis, "back": sent.back}
        (excited,) = self.ask(Excitation, codes, ion, (frequency,), **more)
        populations = poisson.pmf(range(LEVELS), min(-np.log(1 - excited), 2.0))
        return np.diag([*populations, *np.zeros(LEVELS)]).astype(complex)

    def after(self, codes, state, ion, readout, frames, may_hop):
        """The `state` of `ion` before `codes`, as that of `readout` afterwards."""
        u = self.amplitude(codes, ion, readout) * frames
        if not may_hop:
            steps = np.subtract.outer(*[np.tile(range(LEVELS), 2)] * 2)
            return state * np.where(steps >= 0, u, np.conj(u)) ** np.abs(steps)
        arrived = state[1, 1] * self.ask(Exchange, codes, ion, (0.0,), readout=readout)[0]
        result = _cold()
        result[:2, :2] = [[1 - arrived, np.conj(u * state[1, 0])], [u * state[1, 0], arrived]]
        return result


def _cold():
    state = np.zeros((2 * LEVELS, 2 * LEVELS), complex)
    state[0, 0] = 1
    return state


def _pulse(frequency, mode, phase, area, start, length):
    """The propagator of H = (Ω/2) σ₊ A exp[−2πi(Δt + phase)] + h.c., with A = 1, a or a†."""
    line = np.sign(frequency)
    ladder = {0: np.eye(LEVELS), -1: LOWERING, 1: LOWERING.T}[line]
    detuning, is_up = frequency - line * mode, np.repeat([0, 1], LEVELS)
    coupling = np.kron([[0, 0], [1, 0]], ladder) * np.pi * area / (2 * length)
    energies, states = np.linalg.eigh(coupling + coupling.T - tau * detuning * np.diag(is_up))
    before, after = (
        np.exp(1j * tau * (detuning * t + phase) * is_up) for t in (start, start + length)
    )
    return after.conj()[:, None] * ((states * np.exp(-1j * energies * length)) @ states.T) * before
