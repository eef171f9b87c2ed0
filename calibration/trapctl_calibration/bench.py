"""The way to a lab: every experiment is checked, counted and journalled here."""

from dataclasses import dataclass, field

import numpy as np

from trapctl import DeviceError, Program, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.model.apparatus import Apparatus
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import starting_configuration
from trapctl_calibration.files.journal import Journal
from trapctl_calibration.places import Place, home_of, restarted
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
    place: Place = ()
    """Where the wells are for the next experiments, if not at home."""
    way: list[Ints] = field(default_factory=list)
    """Rows of codes (C,) that lead in short steps from home to where those experiments start."""
    _taken: list[Ints] = field(default_factory=list)

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def holding(self, row: Ints, duration: float = 0.0) -> Waveform:
        """A waveform that keeps the codes `row` (C,), for the whole ticks nearest `duration`."""
        program = restarted(self.program, self.place or home_of(self.nominal))
        wiring, start = self.nominal.wiring, starting_configuration(program)
        hold = Segment.hold(row, max(1, round(duration / wiring.tick)))
        codes = Codes(wiring.tick, wiring.outputs, (hold,))
        rest = Layer.between(start, start, codes.duration)
        return Waveform(codes, program, Schedule((rest,)), self.nominal.fingerprint)

    def lead_ions(self) -> None:
        """Take the ions back the way that they came, as far as need be, and then along `way`."""
        shared = 0
        for taken, wanted in zip(self._taken, self.way, strict=False):
            if (taken != wanted).any():
                break
            shared += 1
        while len(self._taken) > shared:
            self.lab.park(self.holding(self._taken.pop()))
        for row in self.way[shared:]:
            self.lab.park(self.holding(row))
            self._taken.append(row)

    def fractions(self, experiment: Experiment) -> Floats:
        """The share of the shots that said yes, at each point."""
        counts = self.journal.recall(experiment) if self.journal else None
        if counts is None:
            check_playable(experiment.waveform.codes, self.nominal.wiring)
            self.lead_ions()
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
