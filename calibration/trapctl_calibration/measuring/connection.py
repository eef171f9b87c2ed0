"""The one way to a lab. Every experiment is checked, batched, counted and journalled here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from trapctl import DeviceError, Program, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.model.apparatus import Apparatus
from trapctl.program.start import starting_configuration
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration
from trapctl.units import UM, US
from trapctl.waveform.origin import Origin
from trapctl_calibration.files.journal import Journal
from trapctl_calibration.itinerary.placements import Placement, home_of, starting_at
from trapctl_calibration.measuring.batches import Measurement, RepeatedLossError, Request, T
from trapctl_drivers.lab import Counts, Excitation, Experiment, Glide, IonLostError, Lab

Approach = tuple[Ints, ...]
"""Rows of codes (C,) that lead the ions from home to some place in short steps."""


@dataclass(frozen=True, eq=False)
class Site:
    """A place at which to measure. A measurement keeps its site while others go elsewhere."""

    connection: "LabConnection"
    placement: Placement
    """Where the wells are."""
    approach: Approach = ()

    def holding(self, row: Ints, duration: float = 0.0) -> Waveform:
        """A waveform that keeps the codes `row` (C,), for the whole ticks nearest `duration`."""
        nominal, (program, wells) = self.connection.nominal, self._start
        hold = Segment.hold(row, max(1, round(duration / nominal.wiring.tick)))
        codes = Codes(nominal.wiring.tick, nominal.wiring.outputs, (hold,))
        schedule = Schedule((Layer.between(wells, wells, codes.duration),))
        return Waveform(codes, program, schedule, nominal.fingerprint)

    def request(self, experiment: Experiment) -> Request:
        """Ask for an `experiment` that starts here."""
        return Request(experiment, self.approach)

    @cached_property
    def _start(self) -> tuple[Program, Configuration]:
        program = starting_at(self.connection.program, self.placement)
        wells = starting_configuration(program)
        # A program cannot say that a well starts turned, so the headings are put in here.
        carried = (well.at(pose) for well, pose in zip(wells.wells, self.placement, strict=True))
        return program, wells.with_wells(list(carried))


@dataclass
class LabConnection:
    """A lab that holds the ions of `program`, with a number of shots to spend on them."""

    lab: Lab
    program: Program
    nominal: Apparatus
    """The lab as its setup describes it."""
    origin: Origin
    """The record that marks a waveform as a calibration's trial, so that a device plays it."""
    budget: int
    """The shots of the whole run."""
    journal: Journal | None = None
    progress: Progress | None = None
    spent: int = 0
    """The shots so far, with those that the journal has answered."""
    time: float = 0.0
    """When the last experiment ended, on the lab's clock."""
    round_trips: int = 0
    """How many batches have been sent to the lab, with those that the journal has answered."""
    reloads: int = 0
    """How many times the ions were lost and loaded again."""
    image_blur: float | None = None
    """The rms blur of an ion's image in metres, once a scan has measured it."""
    placement: Placement = field(init=False)
    """Where the wells are for the next experiments."""
    approach: Sequence[Ints] = ()
    """Rows of codes (C,) that lead in short steps from home to where those experiments start."""
    _travelled: Approach | None = ()
    """The rows through which the ions have really been led from home. It is None after a batch was
    cut short by a lab that does not say how far it came."""
    loading_row: Ints | None = None
    """The codes that last held the ions at home, under which fresh ones can be loaded. Until
    any have, they are the first that were sent."""

    def __post_init__(self) -> None:
        self.placement = home_of(self.nominal)

    @property
    def shots_left(self) -> int:
        """The part of the budget that is not spent."""
        return self.budget - self.spent

    @property
    def here(self) -> Site:
        """The site that `placement` and `approach` now describe."""
        return Site(self, self.placement, tuple(self.approach))

    def offers(self, kind: type[Experiment]) -> bool:
        """Whether the lab can run this `kind` of experiment."""
        return kind in self.lab.supported_experiments

    def holding(self, row: Ints, duration: float = 0.0) -> Waveform:
        """A waveform that keeps the codes `row` (C,) here, for about `duration` seconds."""
        return self.here.holding(row, duration)

    def request(self, experiment: Experiment) -> Request:
        """Ask for an `experiment` that starts here."""
        return self.here.request(experiment)

    def run(self, measurement: Measurement[T]) -> T:
        """Carry out a `measurement`, with one round trip for each of its yields."""
        try:
            requests = next(measurement)
            while True:
                try:
                    self._answer(requests)
                except RepeatedLossError as loss:
                    requests = measurement.throw(loss)
                else:
                    requests = measurement.send([request.fractions for request in requests])
        except StopIteration as end:
            result: T = end.value
            return result

    def fractions_of(self, experiments: Sequence[Experiment]) -> list[Floats]:
        """Run `experiments` here in one round trip, and give the share of yeses at their points."""
        requests = [self.request(experiment) for experiment in experiments]
        self._answer(requests)
        return [request.fractions for request in requests]

    def fractions(self, experiment: Experiment) -> Floats:
        """Spend a round trip on one `experiment`, and give the share of yeses at each point."""
        return self.fractions_of([experiment])[0]

    def park(self, row: Ints) -> None:
        """Lead the ions along the approach, and leave them idling under the codes `row` (C,).

        If nobody knows where the ions are, the voltages that hold them are left as they are.
        """
        if self._travelled is None:
            return
        here = self.here
        if glides := [self._glide(here, way) for way, _ in _way(self._travelled, here.approach)]:
            self._travelled = None
            self.round_trips += 1
            list(self.lab.measure_batch(glides))
            self._travelled = here.approach
        self.lab.park(self._glide(here, row).waveform)

    def _answer(self, requests: Sequence[Request]) -> None:
        """Give every request its counts, from the journal or else from the lab."""
        asked = _unanswered(requests)
        for request in asked:
            if self.journal and (counts := self.journal.recall(request.experiment)):
                self._accept(request, counts)
        if asked and not _unanswered(asked):
            self.round_trips += 1
        most = len(requests)
        while batch := _unanswered(requests)[:most]:
            try:
                self._send(batch)
            except IonLostError as loss:
                self._reload(loss)
                left = _unanswered(batch)
                if len(left) == len(batch):
                    # A lab that answers only at the end of a batch does not show which request is
                    # at fault. Ever smaller batches single it out.
                    most = max(len(batch) // 2, 1)
                if left:
                    self._try_alone(left[0])

    def _try_alone(self, suspect: Request) -> None:
        """Repeat the request during which the ions were lost, and give it up if they go again.

        A collision with the background gas takes an ion now and then, but hardly twice in a row.
        """
        try:
            self._send([suspect])
        except IonLostError as loss:
            self._reload(loss)
            if suspect.counts is not None:
                return
            cause = (
                f"{_described(suspect.experiment)} has lost the ions twice in a row ({loss}) "
                "Check the setup's wiring, filters and RF amplitude against the lab."
            )
            raise RepeatedLossError(cause, suspect) from None

    def _reload(self, loss: IonLostError) -> None:
        """Have fresh ions loaded at home, under the last codes that held them there."""
        self._travelled = None
        assert self.loading_row is not None
        self.reloads += 1
        waveform = Site(self, home_of(self.nominal)).holding(self.loading_row)
        try:
            self.lab.reload(self._marked(waveform))
        except DeviceError as error:
            raise DeviceError(f"{loss} Reloading failed: {error}") from error
        self._travelled = ()

    def _send(self, requests: Sequence[Request]) -> None:
        """Make one round trip, with the glides that lead the ions to each of the `requests`."""
        steps: list[Experiment | Glide] = []
        reached: list[Approach] = []
        here, travelled = self.here, self._travelled or ()
        played = (request.experiment.waveform.codes for request in requests)
        for codes in {id(codes): codes for codes in played}.values():
            check_playable(codes, self.nominal.wiring)
        for request in requests:
            for row, so_far in _way(travelled, request.approach):
                steps.append(self._glide(here, row))
                reached.append(so_far)
            steps.append(self._as_trial(request.experiment))
            reached.append(travelled := request.approach)

        if self.loading_row is None:
            self.loading_row = steps[0].waveform.codes.idle
        self.round_trips += 1
        try:
            self._collect(requests, iter(self.lab.measure_batch(steps)))
        except BaseException:
            if any(isinstance(step, Glide) for step in steps):
                ends = {id(step.waveform): end for step, end in zip(steps, reached, strict=True)}
                self._travelled = ends.get(id(self.lab.idling))
            raise
        self._travelled = travelled

    def _collect(self, requests: Sequence[Request], answers: Iterator[Counts]) -> None:
        """Check the lab's `answers`, and put each in the journal as soon as it arrives."""
        for request in requests:
            counts = _checked(request.experiment, next(answers, None))
            if self.journal:
                self.journal.record(request.experiment, counts)
            self._accept(request, counts)
        if next(answers, None) is not None:
            raise DeviceError(
                f"the lab gave more than {len(requests)} Counts for a batch of as many "
                "experiments. It must give one for each experiment, and none for a Glide."
            )

    def _accept(self, request: Request, counts: Counts) -> None:
        experiment = request.experiment
        request.counts, self.time = counts, counts.time
        self.spent += experiment.shots * len(experiment.points)
        if not request.approach:
            self.loading_row = experiment.waveform.codes.idle
        if self.progress:
            self.progress(self.spent, self.budget)

    def _glide(self, site: Site, row: Ints) -> Glide:
        return Glide(self._marked(site.holding(row)))

    def _as_trial(self, experiment: Experiment) -> Experiment:
        if isinstance(experiment, Excitation):
            experiment = replace(experiment, back=self._marked(experiment.back))
        return replace(experiment, waveform=self._marked(experiment.waveform))

    def _marked(self, waveform: Waveform) -> Waveform:
        return replace(waveform, origin=self.origin)


def _unanswered(requests: Sequence[Request]) -> list[Request]:
    return [request for request in requests if request.counts is None]


def _way(travelled: Approach, wanted: Approach) -> Iterator[tuple[Ints, Approach]]:
    """Take the ions back the way that they came, as far as need be, and then on along `wanted`.

    Yields:
        The codes (C,) of each glide, and the approach that the ions have then behind them.
    """
    shared = 0
    for one, other in zip(travelled, wanted, strict=False):
        if one is not other and (one != other).any():
            break
        shared += 1
    for length in range(len(travelled), shared, -1):
        yield travelled[length - 1], travelled[:length]
    for length in range(shared + 1, len(wanted) + 1):
        yield wanted[length - 1], wanted[:length]


def _described(experiment: Experiment) -> str:
    waveform = experiment.waveform
    places = ", ".join(f"{well.z / UM:.0f}" for well in waveform.schedule.start.wells)
    return (
        f"the {type(experiment).__name__} experiment on ion {experiment.ion} that starts at "
        f"z = {places} µm and plays for {waveform.duration / US:.3g} µs"
    )


def _checked(experiment: Experiment, counts: object) -> Counts:
    """Refuse an answer that the `experiment` cannot have, since the lab's class is the user's."""
    size, shots = len(experiment.points), experiment.shots
    if not (
        isinstance(counts, Counts)
        and len(counts.hits) == size
        and all(0 <= hits <= shots for hits in counts.hits)
        and np.isfinite(counts.time)
    ):
        raise DeviceError(
            f"the lab answered a {type(experiment).__name__} experiment with {counts!r}. It must "
            f"return Counts with a time and {size} numbers of hits, each from 0 to {shots}."
        )
    return counts
