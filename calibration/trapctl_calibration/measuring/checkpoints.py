"""Checkpoints, by which a resumed run skips the stages that it had finished.

Replaying the journal's counts alone would reach the same point, but only by repeating every fit and
every compilation on the way, which takes minutes for a few ions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
from pydantic import BaseModel, TypeAdapter

from trapctl.setup.table import MeasuredHold, Reading
from trapctl_calibration.itinerary.placements import Placement

if TYPE_CHECKING:
    from trapctl_calibration.measuring.session import CalibrationSession

T = TypeVar("T")


class FitStart(NamedTuple):
    """Where a fit set out from. Repeating it gives the posterior again, to the last digit.

    That takes a second or so, whereas the posterior's covariance would take megabytes to store.
    """

    mean: list[float]
    widths: dict[str, float]
    readings: int
    """How many of the session's readings it was fitted to."""


class _State(BaseModel):
    """All that a stage may change in a session and its connection."""

    readings: list[Reading]
    points: list[list[float]]
    placements: list[Placement]
    holds: list[MeasuredHold]
    approaches: list[tuple[Placement, list[list[int]]]]
    fit_start: FitStart | None
    placement: Placement
    approach: list[list[int]]
    loading_row: list[int] | None
    tallies: dict[str, int | float | None]


_TALLIES = "spent", "time", "round_trips", "reloads", "image_blur"
"""The plain numbers that a connection keeps."""


def run_stage(session: "CalibrationSession", name: str, work: Callable[[], T], kind: object) -> T:
    """Do the `work` of a stage and note its end in the journal, or take its outcome from there."""
    journal, results = session.connection.journal, TypeAdapter[T](cast(type[T], kind))
    if journal is not None and name in journal.checkpoints:
        checkpoint, last = journal.checkpoints[name], next(reversed(journal.checkpoints.values()))
        _restore(session, _State.model_validate(checkpoint.state))
        if checkpoint.state["fit_start"] == last.state["fit_start"]:
            _repeat_fit(session, _State.model_validate(last.state).fit_start)
        return results.validate_python(checkpoint.result)
    result = work()
    session.collect()
    if journal is not None:
        journal.add_checkpoint(name, results.dump_python(result, mode="json"), _saved(session))
    return result


def _saved(session: "CalibrationSession") -> dict[str, Any]:
    connection = session.connection
    state = _State(
        readings=session.readings,
        points=[point.tolist() for point in session.points],
        placements=session.placements,
        holds=session.holds,
        approaches=[(to, np.array(rows).tolist()) for to, rows in session.approaches.items()],
        fit_start=session.fit_start,
        placement=connection.placement,
        approach=np.array(connection.approach).tolist(),
        loading_row=None if connection.loading_row is None else connection.loading_row.tolist(),
        tallies={name: getattr(connection, name) for name in _TALLIES},
    )
    return state.model_dump(mode="json", exclude_defaults=True)


def _restore(session: "CalibrationSession", state: _State) -> None:
    connection = session.connection
    session.readings, session.holds = state.readings, state.holds
    session.points, session.placements = list(np.array(state.points)), state.placements
    session.approaches = {to: list(np.array(rows)) for to, rows in state.approaches}
    session.go(state.placement)
    connection.approach = list(np.array(state.approach))
    connection.loading_row = None if state.loading_row is None else np.array(state.loading_row)
    for name in _TALLIES:
        setattr(connection, name, state.tallies[name])


def _repeat_fit(session: "CalibrationSession", start: FitStart | None) -> None:
    if start is None or start == session.fit_start:
        return
    unknowns = replace(session.posterior.unknowns, widths=start.widths)
    before = replace(session.posterior, unknowns=unknowns, mean=np.array(start.mean))
    readings = session.readings[: start.readings]
    session.posterior = before.given(readings, session.points, session.placements)
    session.fit_start = start
