"""Measurements that run side by side, so that many of them share each round trip to a lab.

A measurement is a generator. It yields the requests that it can make without further counts, is
sent the share of yeses at each point of each, and at last returns its result:

    def chance_of_yes(site: Site, experiment: Experiment) -> Measurement[float]:
        (fractions,) = yield [site.request(experiment)]
        return fractions[0]

`together` makes one measurement of many, and `LabConnection.run` takes one round trip for each
yield. If a request loses the ions again and again, a `RepeatedLossError` is raised at its yield.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl_drivers.lab import Counts, Experiment, IonLostError

T = TypeVar("T")


@dataclass(eq=False)
class Request:
    """An experiment, with the way to the place where it starts."""

    experiment: Experiment
    approach: tuple[Ints, ...] = ()
    """Rows of codes (C,) that lead the ions there from home in short steps."""
    counts: Counts | None = None
    """The outcome, once the lab or the journal has given it."""

    @property
    def fractions(self) -> Floats:
        """The share of the shots that said yes, at each point."""
        assert self.counts is not None
        return np.array([hits / self.experiment.shots for hits in self.counts.hits])


class RepeatedLossError(IonLostError):
    """A `request` loses the ions whenever it is tried. Fresh ions have been loaded since."""

    def __init__(self, message: str, request: Request) -> None:
        super().__init__(message)
        self.request = request


Measurement: TypeAlias = Generator[list[Request], list[Floats], T]


def together(measurements: Iterable[Measurement[T]]) -> Measurement[list[T]]:
    """Run `measurements` side by side, and return their results in the same order.

    This takes as many round trips as the longest of them. Each batch keeps their order, so the ions
    travel least if measurements at one place follow each other.
    """
    running = list(measurements)
    waiting: dict[int, list[Request]] = {}
    results: dict[int, T] = {}

    def advance(index: int, outcome: list[Floats] | RepeatedLossError | None) -> None:
        try:
            if outcome is None:
                waiting[index] = next(running[index])
            elif isinstance(outcome, RepeatedLossError):
                waiting[index] = running[index].throw(outcome)
            else:
                waiting[index] = running[index].send(outcome)
        except StopIteration as end:
            waiting.pop(index, None)
            results[index] = end.value

    for index in range(len(running)):
        advance(index, None)
    while waiting:
        try:
            yield [request for requests in waiting.values() for request in requests]
        except RepeatedLossError as loss:
            # The others ask again, and whatever has been answered by now is not measured twice.
            advance(next(index for index in waiting if loss.request in waiting[index]), loss)
        else:
            for index, requests in list(waiting.items()):
                advance(index, [request.fractions for request in requests])
    return [results[index] for index in range(len(running))]


def timed(measurement: Measurement[T]) -> Measurement[tuple[T, float]]:
    """Give the result of a `measurement` with the time at which its last experiment ended.

    A batch can last many minutes, so the end of the whole batch would misdate a drifting quantity.
    """
    time = 0.0
    try:
        requests = next(measurement)
        while True:
            try:
                fractions = yield requests
            except RepeatedLossError as loss:
                requests = measurement.throw(loss)
            else:
                time = max([time, *(one.counts.time for one in requests if one.counts)])
                requests = measurement.send(fractions)
    except StopIteration as end:
        return end.value, time
