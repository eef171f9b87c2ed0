"""A lab that answers experiments with counts, from a truth that it keeps to itself."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import e, exp, sqrt, tau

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
from trapctl.model.slews import followed
from trapctl.program.start import starting_configuration
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.practice import Practice
from trapctl.trap.crystal import IonsLostError
from trapctl.units import HOUR, MS, UM, US
from trapctl_drivers.lab import (
    Counts,
    Exchange,
    Excitation,
    Experiment,
    Glide,
    IonLostError,
    Lab,
    Micromotion,
    Position,
    Ramsey,
    Resonance,
)
from trapctl_sim.practice.rest import Rest, rests_of
from trapctl_sim.practice.shots import NoiseSamples, ShotNoise
from trapctl_sim.practice.truth import draw_truth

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
_LONGEST_JUMP = 3.0
"""An ion is lost if a change of idle voltages moves it by more than this many spacings of a
calibration's waypoints. That is three quarters of its distance from the electrodes."""
_SMALL_SHIFT = 1.5 * UM
"""Ions that new idle voltages move by less than this stay in their wells, and need no following."""
_ROWS_AT_ONCE = 256
"""The equilibria of at most so many rows are sought together, which bounds the memory."""

_Key = tuple[bytes, tuple[Well, ...]]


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
        self._row: Ints | None = None
        self._thermal = max(setup.noise.thermal_quanta), setup.noise.spectator_quanta or 0.0
        self._time = practice.age_h * HOUR
        self._drifted = 0.0, self._truth.start
        self._rests: dict[_Key, Rest] = {}
        self._upcoming: Sequence[Experiment | Glide] = ()
        self._last_playback: tuple[bytes, Playback] | None = None
        self._last_kicks: tuple[Playback, object, Complexes] | None = None
        self._safe_ways_back: set[str] = set()
        self._quiet = NoiseSamples.of([AffineMap.identity(len(wells.wells))])
        self._noise = None if setup.total_noise.is_quiet else ShotNoise(setup, program)
        self.coherence_time = self._fringe_time()

    @property
    def practice(self) -> Practice:
        """The table that describes this lab at the age that it has now reached."""
        return self._practice.model_copy(update={"age_h": round(self._time / HOUR, 3)})

    def measure(self, experiment: Experiment) -> Counts:
        lasts = _duration(experiment)
        with self._reporting_losses():
            rest = self._rest(experiment.waveform, self._time + lasts / 2)
            chances = self._chances(experiment, rest)
        misread = self._practice.readout_error
        # Seeded by the clock, a run that is resumed gets the counts that it would have got.
        rng = np.random.default_rng([self._practice.seed, round(self._time / MS)])
        hits = rng.binomial(experiment.shots, misread + (1 - 2 * misread) * np.clip(chances, 0, 1))
        self._time += lasts
        return Counts(tuple(hits.tolist()), self._time)

    def measure_batch(self, batch: Sequence[Experiment | Glide]) -> Iterator[Counts]:
        try:
            for done, step in enumerate(batch, start=1):
                self._upcoming = batch[done : done + _ROWS_AT_ONCE]
                yield from super().measure_batch([step])
        finally:
            self._upcoming = ()

    def resume(self, time: float) -> None:
        self._time = time

    def park(self, waveform: Waveform) -> None:
        if self._positions is not None:
            with self._reporting_losses():
                self._rest(waveform, self._time)

    def reload(self, waveform: Waveform) -> None:
        self._positions, self._row, self._loss = self._loading_places, None, None
        self._rests, self._last_playback = {}, None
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
            if self._noise.waiting(wait).contrast * self._coherence(wait) > 1 / e:
                break
            wait /= sqrt(2)
        return wait

    def _coherence(self, duration: float) -> float:
        """The contrast that `coherence_ms` leaves a fringe of this `duration`."""
        return exp(-duration / (self._practice.coherence_ms * MS))

    def _noise_during(self, waveform: Waveform) -> NoiseSamples:
        """Samples of the noise during a `waveform`, each as a map that acts before its codes."""
        if self._noise is None:
            return self._quiet
        # Codes without a track, such as loops that measure filters, keep the wells nearly idle.
        if _is_still(waveform.codes) or not any(one.tracks for one in waveform.schedule.layers):
            return self._noise.waiting(waveform.duration)
        return self._noise.during(waveform, self._playback(waveform.codes))

    @property
    def _apparatus(self) -> Apparatus:
        """The truth, with the drift up to the last experiment."""
        return self._drifted[1]

    def _rest(self, waveform: Waveform, time: float) -> Rest:
        """The ions at `time`, once they have followed to the idle voltages of `waveform`."""
        time = round(time / _DRIFT_STEP) * _DRIFT_STEP if self._truth.drifts else 0.0
        if time != self._drifted[0]:
            self._drifted, self._rests, self._last_playback = (time, self._truth.at(time)), {}, None
        row, wells = waveform.codes.idle, waveform.schedule.start
        if _key(waveform) not in self._rests:
            if self._positions is not None:
                self._positions = self._followed(self._apparatus, row, self._positions)
                self._last_playback = None  # after a half turn, the same codes hold swapped ions
            self._rests = self._settled_together(waveform, wells)
        rest = self._rests[_key(waveform)]
        if self._positions is not None:
            self._positions, self._row = rest.positions, row
        return rest

    def _settled_together(self, waveform: Waveform, wells: Configuration) -> dict[_Key, Rest]:
        """The ions at rest under `waveform`, and under those that follow it at the same place.

        Many equilibria take hardly longer to find than one. Any that lies far off, or holds no
        ions, is left for its own turn.
        """
        apparatus, waveforms = self._apparatus, {_key(waveform): waveform}
        time_left = _DRIFT_STEP if self._truth.drifts else np.inf
        for step in self._upcoming:
            if isinstance(step, Glide) or step.waveform.schedule.start != wells or time_left < 0:
                break
            waveforms[_key(step.waveform)] = step.waveform
            time_left -= _duration(step)
        volts = apparatus.wiring.levels(np.array([one.codes.idle for one in waveforms.values()]))
        crystals, held = apparatus.try_settling(volts, self._positions)
        if not held.all():
            crystals = apparatus.settled(volts[:1], self._positions)
        rests = rests_of(crystals, wells)
        return {
            key: rest
            for key, rest in zip(waveforms, rests, strict=False)
            if np.abs(rest.positions - rests[0].positions).max() < _SMALL_SHIFT
        }

    def _playback(self, codes: Codes) -> Playback:
        """The model that plays `codes` on the ions, which rest under their idle voltages by now."""
        if self._last_playback is None or self._last_playback[0] != codes.idle.tobytes():
            playback = Playback(self._apparatus, codes.idle, self._positions)
            self._last_playback = codes.idle.tobytes(), playback
        return self._last_playback[1]

    def _followed(self, apparatus: Apparatus, row: Ints, positions: Floats) -> Floats:
        """Where the ions at `positions` (N, 3) go, as the voltages glide to the codes `row`."""
        start = positions
        if self._row is None:
            positions = apparatus.settled(apparatus.wiring.levels(row), positions).positions
        else:
            positions = followed(apparatus, self._row, row, positions)
        jumps = np.linalg.norm(positions - start, axis=1)
        if jumps.max() > _LONGEST_JUMP * waypoint_spacing(self._truth.start):
            raise IonsLostError(f"ion {jumps.argmax()} is lost: its well has jumped away.")
        return positions

    def _chances(self, experiment: Experiment, rest: Rest) -> Floats:
        """The chance of a yes at each point of an `experiment`, before any error of the readout."""
        ion, points, waveform = experiment.ion, np.array(experiment.points), experiment.waveform
        x, y, z = waveform.schedule.start.ion_frames[ion]
        mode = waveform.schedule.start.ion_modes[ion]
        match experiment:
            case Resonance():
                lines = rest.driven(points, waveform.duration, self.coherence_time)[:, mode]
                noise = self._noise.waiting(waveform.duration) if self._noise else self._quiet
                kicks = noise.ladders()[1][:, self._apparatus.start.ion_modes[ion]]
                if not _is_still(waveform.codes):
                    kicks = kicks + self._kicks(waveform)[mode]
                stays_cold = np.exp(-(np.abs(kicks) ** 2)).mean()
                return np.asarray(1 - stays_cold * np.exp(-TICKLE_PHONONS * lines))
            case Position():
                well = waveform.schedule.start.mode_wells[mode]
                (centre,) = self._apparatus.carried_sites([well])
                return np.asarray(ndtr(((rest.positions[ion] - centre) @ z - points) / IMAGE_WIDTH))
            case Micromotion():
                amplitude = rest.micromotion[ion] @ (x if experiment.axis == "x" else y)
                return np.asarray((1 + np.cos(2 * self.wavenumber * amplitude - points)) / 2)
            case Excitation():
                return np.array([1 - self._cold_after_transport(experiment)])
        return self._after_playing(experiment, rest)

    def _kicks(self, waveform: Waveform) -> Complexes:
        """The displacement α (3N,) that `waveform` leaves in each mode at its end."""
        playback, schedule = self._playback(waveform.codes), waveform.schedule
        key = waveform.codes.checksum, schedule.start, schedule.end
        if self._last_kicks is None or self._last_kicks[:2] != (playback, key):
            played = mode_map(playback.hamiltonian(waveform.codes), schedule.start, schedule.end)
            self._last_kicks = playback, key, played.ladder()[2]
        return self._last_kicks[2]

    def _cold_after_transport(self, experiment: Excitation) -> float:
        """The chance exp(−|α|²/(1 + n̄))/(1 + n̄) that the mode ends in its ground state."""
        end = experiment.waveform.schedule.end
        mode = mode_order(end).tolist().index(3 * experiment.ion + "xyz".index(experiment.axis))
        self._follow_back(experiment.back)
        thermal = self._thermal[mode >= len(end.omega)]
        phonons = float(abs(self._kicks(experiment.waveform)[mode])) ** 2
        return exp(-phonons / (1 + thermal)) / (1 + thermal)

    def _follow_back(self, back: Waveform) -> None:
        """Play the way `back` from a transport once, since it could lose the ions too."""
        if not _is_still(back.codes) and back.codes.checksum not in self._safe_ways_back:
            near = self._apparatus.places(back.schedule.start)
            Playback(self._apparatus, back.codes.idle, near).play(
                back.codes.idle, back.codes.segments, near
            )
            self._safe_ways_back.add(back.codes.checksum)

    def _after_playing(self, experiment: Ramsey | Exchange, rest: Rest) -> Floats:
        """The chances of a yes after one phonon, or half of one, has gone through the waveform.

        The phonon reaches the mode that is read with the amplitude u, and noise displaces that mode
        by α. A fringe then has the complex contrast u exp(−|α|²). After an exchange, the mode is in
        its ground state with the chance exp(−|α|²) (1 − |u|² + |u|²|α|²).
        """
        codes, noise = experiment.waveform.codes, self._noise_during(experiment.waveform)
        if _is_still(codes):
            hopping, (passive, kicks) = rest.hopping(codes.duration), noise.ladders()
            passive, kicks = hopping @ passive, kicks @ hopping.T
        else:
            playback = self._playback(codes)
            passive, kicks = noise.ladders(playback.idle_map(playback.hamiltonian(codes)))
        modes = self._apparatus.start.ion_modes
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


def _duration(experiment: Experiment) -> float:
    """The seconds that all shots of an `experiment` take."""
    return len(experiment.points) * experiment.shots * (COOLING + experiment.waveform.duration)


def _is_still(codes: Codes) -> bool:
    return all(
        segment.is_hold and (segment.codes == codes.idle).all() for segment in codes.segments
    )


def _key(waveform: Waveform) -> _Key:
    """What decides how the ions rest before a `waveform`, and which of their modes is which."""
    return waveform.codes.idle.tobytes(), waveform.schedule.start.wells
