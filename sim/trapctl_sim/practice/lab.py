"""A lab that answers experiments with counts, from a truth that it keeps to itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil, e, exp, sqrt, tau

import numpy as np
from scipy.special import ndtr

from trapctl import Program, Setup, Waveform
from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import waypoint_spacing
from trapctl.model.modes import mode_map, mode_order
from trapctl.model.playback import Playback
from trapctl.program.start import starting_configuration
from trapctl.setup.practice import Practice
from trapctl.trap.crystal import IonsLostError
from trapctl.units import MS, UM, US
from trapctl_drivers.lab import (
    Counts,
    Exchange,
    Excitation,
    Experiment,
    IonLostError,
    Lab,
    Micromotion,
    Position,
    Ramsey,
    Resonance,
)
from trapctl_sim.practice.shots import ShotNoise
from trapctl_sim.practice.truth import HOUR, draw_truth

COOLING = 2 * MS
"""The time that a shot takes besides its waveform, for cooling and readout."""
RELOADING = 30.0
"""The seconds that it takes to load fresh ions."""
IMAGE_WIDTH = 1 * UM
"""The rms blur of an ion's image, as a good objective gives it."""
TICKLE_PHONONS = 2.0
"""The phonons that a drive on resonance leaves in the mode, however long its pulse is."""
_SHORTEST_FRINGE = 10 * US
"""No shorter coherence time than this is declared, since no lab has shorter pulses."""
_DRIFT_STEP = 5.0
"""The drift is taken to stand still for this many seconds, so that experiments which follow each
other share one model. At 10 ppm an hour, a mode moves by 0.04 Hz meanwhile."""
_GLIDE_VOLTS = 0.3
"""The ions are followed through a change of idle voltages in steps of at most this."""
_LONGEST_JUMP = 3.0
"""An ion is lost if a change of idle voltages moves it by more than this many spacings of a
calibration's waypoints. That is three quarters of its distance from the electrodes."""


class PracticeLab(Lab):
    """The ions of `program` in the trap that the setup's `[practice]` table hides.

    Its clock moves with the shots, from the table's `age_h` on. The setup's `[noise]` acts on
    every shot, and shortens the `coherence_time` that the lab declares.

    Args:
        setup: The lab. Without a `[practice]` table it has the default errors.
        program: Gives the ions.
    """

    simulated = True
    travels = True

    def __init__(self, setup: Setup, program: Program) -> None:
        self._practice = practice = setup.practice or Practice()
        truth = draw_truth(setup, program, practice)
        wells = starting_configuration(program.model_copy(update={"steps": ()}))
        self._truth = replace(truth, start=replace(truth.start, start=wells))
        # Only ions that travel are followed from one upload to the next.
        self._loading_places = truth.start.places(wells) if program.travels else None
        self._positions = self._loading_places
        self._loss: str | None = None
        self.reloads = 0
        """How many times fresh ions have been loaded."""
        self._volts: Floats | None = None
        self._thermal = max(setup.noise.thermal_quanta), setup.noise.spectator_quanta or 0.0
        self._time = practice.age_h * HOUR
        self._last_playback: tuple[object, Playback] | None = None
        self._wells = len(wells.wells)
        self._noise = None if setup.total_noise.is_quiet else ShotNoise(setup, program)
        self.coherence_time = self._fringe_time()

    @property
    def practice(self) -> Practice:
        """The table that describes this lab at the age that it has now reached."""
        return self._practice.model_copy(update={"age_h": round(self._time / HOUR, 3)})

    def measure(self, experiment: Experiment) -> Counts:
        lasts = len(experiment.points) * experiment.shots * (COOLING + experiment.waveform.duration)
        with self._reporting_losses():
            playback = self._playback(experiment.waveform.codes, self._time + lasts / 2)
            chances = self._chances(experiment, playback)
        misread = self._practice.readout_error
        # Seeded by the clock, a run that is resumed gets the counts that it would have got.
        rng = np.random.default_rng([self._practice.seed, round(self._time / MS)])
        hits = rng.binomial(experiment.shots, misread + (1 - 2 * misread) * np.clip(chances, 0, 1))
        self._time += lasts
        return Counts(tuple(hits.tolist()), self._time)

    def resume(self, time: float) -> None:
        self._time = time

    def park(self, waveform: Waveform) -> None:
        if self._positions is not None:
            with self._reporting_losses():
                self._playback(waveform.codes, self._time)

    def reload(self, waveform: Waveform) -> None:
        self._positions, self._volts, self._last_playback = self._loading_places, None, None
        self._loss = None
        self._time += RELOADING
        self.reloads += 1
        self.park(waveform)

    @contextmanager
    def _reporting_losses(self) -> Iterator[None]:
        """Raise the `IonLostError` of a real lab when an ion is lost, and until it is reloaded."""
        if self._loss is None:
            try:
                yield
                return
            except IonsLostError as error:
                self._loss = f"the practice lab reports that {error}"
        raise IonLostError(self._loss)

    def _fringe_time(self) -> float:
        """The wait after which the shortest-lived of the ions' fringes has fallen to about 1/e."""
        wait = self._practice.coherence_ms * MS
        while self._noise is not None and wait > _SHORTEST_FRINGE:
            passive, kicks = _ladders(self._noise.waiting(wait))
            fringes = np.einsum("mjj,mj->j", passive, np.exp(-(np.abs(kicks) ** 2))) / len(kicks)
            if fringes.real.min() * self._coherence(wait) > 1 / e:
                break
            wait /= sqrt(2)
        return wait

    def _coherence(self, duration: float) -> float:
        """The contrast that `coherence_ms` leaves a fringe of this `duration`."""
        return exp(-duration / (self._practice.coherence_ms * MS))

    def _shots(self, experiment: Experiment, playback: Playback) -> list[AffineMap]:
        """Samples of the noise during an `experiment`, each as a map that acts before its codes."""
        if self._noise is None:
            return [AffineMap.identity(self._wells)]
        return self._noise.during(experiment.waveform, playback)

    def _playback(self, codes: Codes, time: float) -> Playback:
        """The lab at `time`, once its ions have followed it to the idle voltages of `codes`."""
        apparatus_time = round(time / _DRIFT_STEP) * _DRIFT_STEP if self._truth.drifts else 0.0
        key = apparatus_time, codes.idle.tobytes()
        if self._last_playback is None or self._last_playback[0] != key:
            apparatus = self._truth.at(apparatus_time)
            if self._positions is not None:
                self._positions = self._followed(apparatus, codes.idle, self._positions)
            self._last_playback = key, Playback(apparatus, codes.idle, self._positions)
        return self._last_playback[1]

    def _followed(self, apparatus: Apparatus, row: Ints, positions: Floats) -> Floats:
        """Where the ions at `positions` (N, 3) go, as the voltages glide to the codes `row`."""
        volts, start = apparatus.wiring.levels(row), positions
        before = volts if self._volts is None else self._volts
        steps = ceil(np.abs(volts - before).max() / _GLIDE_VOLTS)
        for between in np.linspace(volts, before, max(steps, 1), endpoint=False)[::-1]:
            positions = apparatus.settled(between, positions).positions
        jumps = np.linalg.norm(positions - start, axis=1)
        if jumps.max() > _LONGEST_JUMP * waypoint_spacing(self._truth.start):
            raise IonsLostError(f"ion {jumps.argmax()} is lost: its well has jumped away.")
        self._volts = volts
        return positions

    def _chances(self, experiment: Experiment, playback: Playback) -> Floats:
        """The chance of a yes at each point of an `experiment`, before any error of the readout."""
        ion, points, crystal = experiment.ion, np.array(experiment.points), playback.idle
        x, y, z = playback.apparatus.ion_axes[ion]
        mode = self._truth.start.start.ion_modes[ion]
        match experiment:
            case Resonance():
                squares, modes = np.linalg.eigh(_computing_stiffness(playback))
                detunings = points[:, None] - np.sqrt(squares) / tau
                lines = np.sinc(detunings * experiment.waveform.duration) @ modes[mode] ** 2
                kicks = _ladders(self._shots(experiment, playback))[1][:, mode]
                stays_cold = np.exp(-(np.abs(kicks) ** 2)).mean()
                return np.asarray(1 - stays_cold * np.exp(-TICKLE_PHONONS * lines**2))
            case Position():
                well = experiment.waveform.schedule.start.mode_wells[mode]
                along = (crystal.positions[ion] - playback.apparatus.centres([well])[0]) @ z
                return np.asarray(ndtr((along - points) / IMAGE_WIDTH))
            case Micromotion():
                amplitude = crystal.micromotion[ion] @ (x if experiment.axis == "x" else y)
                return np.asarray((1 + np.cos(2 * self.wavenumber * amplitude - points)) / 2)
            case Excitation():
                return np.array([1 - self._cold_after_transport(experiment, playback)])
        return self._after_playing(experiment, playback)

    def _cold_after_transport(self, experiment: Excitation, playback: Playback) -> float:
        """The chance exp(−|α|²/(1 + n̄))/(1 + n̄) that the mode ends in its ground state."""
        codes, schedule = experiment.waveform.codes, experiment.waveform.schedule
        played = mode_map(playback.hamiltonian(codes), schedule.start, schedule.end)
        place = 3 * experiment.ion + "xyz".index(experiment.axis)
        mode = mode_order(schedule.end).tolist().index(place)
        thermal = self._thermal[mode >= len(schedule.end.omega)]
        return exp(-(abs(played.ladder()[2][mode]) ** 2) / (1 + thermal)) / (1 + thermal)

    def _after_playing(self, experiment: Ramsey | Exchange, playback: Playback) -> Floats:
        """The chances of a yes after one phonon, or half of one, has gone through the waveform.

        The phonon reaches the mode that is read with the amplitude u, and noise displaces that mode
        by α. A fringe then has the complex contrast u exp(−|α|²). After an exchange, the mode is in
        its ground state with the chance exp(−|α|²) (1 − |u|² + |u|²|α|²).
        """
        codes = experiment.waveform.codes
        played = playback.idle_map(playback.hamiltonian(codes))
        passive, kicks = _ladders(self._shots(experiment, playback), played)
        modes = playback.apparatus.start.ion_modes
        amplitude = passive[:, modes[experiment.readout], modes[experiment.ion]]
        phonons = np.abs(kicks[:, modes[experiment.readout]]) ** 2
        coherence, stays_cold = self._coherence(codes.duration), np.exp(-phonons)
        if isinstance(experiment, Ramsey):
            turn = tau * experiment.reference * codes.duration + np.array(experiment.points)
            fringe = np.real(np.mean(stays_cold * amplitude) * np.exp(1j * turn))
            return np.asarray((1 + coherence * fringe) / 2)
        arrived = 0.5 + coherence * (np.abs(amplitude) ** 2 - 0.5)
        cold = np.mean(stays_cold * (1 - arrived + arrived * phonons))
        return np.full(len(experiment.points), 1 - cold)


def _computing_stiffness(playback: Playback) -> Floats:
    """The matrix (W, W) of ω² and of the couplings among the computing modes, while they idle."""
    crystal, groups = playback.idle, playback.apparatus.start.groups
    vectors = crystal.modes(groups).vectors[:, [3 * group[0] for group in groups]]
    return vectors.T @ crystal.joint_stiffness @ vectors


def _ladders(shots: list[AffineMap], then: AffineMap | None = None) -> tuple[Complexes, Complexes]:
    """The u (M, W, W) and the α (M, W) of a → u a + α, for M `shots` of noise and `then` a map."""
    matrices = np.array([np.c_[shot.matrix, shot.shift] for shot in shots])
    if then is not None:
        matrices = then.matrix @ matrices
        matrices[..., -1] += then.shift
    x, p = np.split(matrices, 2, axis=1)
    from_x, from_p = np.split((x + 1j * p)[..., :-1], 2, axis=2)
    return (from_x - 1j * from_p) / 2, (x + 1j * p)[..., -1] / sqrt(2)
