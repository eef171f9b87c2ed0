"""The way to a lab: every experiment is checked, counted and journalled here."""

from dataclasses import dataclass

import numpy as np

from trapctl import DeviceError, Program, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.model.apparatus import Apparatus
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule
from trapctl_calibration.files.journal import Journal
from trapctl_drivers.lab import Counts, Experiment, Lab


@dataclass
class Bench:
    """A lab with the ions of `program` in it, and a number of shots to spend."""

    lab: Lab
    program: Program
    nominal: Apparatus
    budget: int
    journal: Journal | None = None
    progress: Progress | None = None
    spent: int = 0
    time: float = 0.0
    """When the last experiment ended."""

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def holding(self, row: Ints, duration: float = 0.0) -> Waveform:
        """A waveform that keeps the codes `row` (C,), for the whole ticks nearest `duration`."""
        wiring, start = self.nominal.wiring, self.nominal.start
        hold = Segment.hold(row, max(1, round(duration / wiring.tick)))
        codes = Codes(wiring.tick, wiring.outputs, (hold,))
        rest = Layer.between(start, start, codes.duration)
        program = self.program.model_copy(update={"steps": ()})
        return Waveform(codes, program, Schedule((rest,)), self.nominal.fingerprint)

    def fractions(self, experiment: Experiment) -> Floats:
        """The share of the shots that said yes, at each point."""
        counts = self.journal.recall(experiment) if self.journal else None
        if counts is None:
            check_playable(experiment.waveform.codes, self.nominal.wiring)
            counts = self.lab.measure(experiment)
            _check(experiment, counts)
            if self.journal:
                self.journal.record(experiment, counts)
        self.spent += experiment.shots * len(experiment.points)
        self.time = counts.time
        if self.progress:
            self.progress(self.spent, self.budget)
        return np.array([hits / experiment.shots for hits in counts.hits])


def _check(experiment: Experiment, counts: object) -> None:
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
