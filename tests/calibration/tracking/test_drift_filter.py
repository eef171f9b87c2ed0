from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from trapctl.setup.history import MOST_ENTRIES, HistoryEntry, thinned
from trapctl_calibration.tracking.kalman import DriftFilter, wander

READS_THE_QUANTITY = np.array([[1.0, 0.0]])


def at_zero():
    """One quantity that is known to be zero, with a rate of 0 ± 1."""
    return DriftFilter(np.array([0]), np.zeros(2), np.diag([0.0, 1.0]), np.ones(1))


def followed(truth, times, sigma, seed=0):
    """The filter's error just before each reading of `truth`, and the last filter."""
    rng, state, errors = np.random.default_rng(seed), at_zero(), []
    for time, value in zip(times, truth, strict=True):
        errors.append(state.at(time).mean[0] - value)
        reading = rng.normal([value], sigma)
        state, _ = state.given(time, READS_THE_QUANTITY, reading, np.array([sigma**2]))
    return np.array(errors), state


def test_the_forecast_spreads_as_simulated_random_walks_do():
    rng, steps, hours = np.random.default_rng(0), 200, 1.5
    kicks = rng.normal(size=(2, 4000, steps)) * np.sqrt(hours / steps)
    rates = rng.normal(size=(4000, 1)) + np.sqrt(0.5) * kicks[0].cumsum(axis=1)
    values = rates.sum(axis=1) * hours / steps + 0.1 * kicks[1].sum(axis=1)
    forecast = at_zero().at(hours).covariance
    assert forecast == pytest.approx(np.cov(values, rates[:, -1]), rel=0.06)
    assert forecast[0, 0] == pytest.approx(hours**2 + wander(hours))
    assert at_zero().at(0.4).at(hours).covariance == pytest.approx(forecast)


def test_one_reading_gives_the_conditional_gaussian():
    state, chance = at_zero().given(2.0, READS_THE_QUANTITY, np.array([3.0]), np.array([0.25]))
    prior = DriftFilter(np.array([0]), np.zeros(2), np.diag([0.0, 1]), state.restlessness).at(2.0)
    precision = np.linalg.inv(prior.covariance) + np.diag([4.0, 0.0])
    assert state.covariance == pytest.approx(np.linalg.inv(precision))
    assert state.mean == pytest.approx(np.linalg.solve(precision, [12.0, 0.0]))
    assert 0.1 < chance < 0.4  # the reading lies 1.3 sigma off


def test_a_straight_line_is_averaged_and_followed_without_lag():
    times = np.arange(1, 201) / 20
    errors, state = followed(2.5 * times, times, sigma=0.05)
    assert abs(errors[100:].mean()) < 0.015  # it moves by 0.125 between two readings
    assert errors[100:].std() < 0.035
    assert state.mean[1] == pytest.approx(2.5, abs=0.15)


def test_the_filter_learns_how_restless_a_random_walk_is():
    times = np.arange(1, 301) / 20
    steps = np.random.default_rng(1).normal(0, 0.5 * np.sqrt(1 / 20), len(times))
    errors, state = followed(steps.cumsum(), times, sigma=0.01)
    assert 5 < state.restlessness[0] < 100  # 25 times the usual variance
    assert errors[50:].std() < 1.3 * steps.std()


def test_a_history_of_weeks_stays_small_and_keeps_its_events():
    start, history = datetime(2025, 3, 1, tzinfo=UTC), ()
    for step in range(1400):
        kind, due = "trim" if step % 500 == 0 else "track", "jump" if 700 <= step < 1000 else None
        entry = HistoryEntry(date=start + step * timedelta(minutes=30), kind=kind, due=due)
        history = thinned([*history, entry])
    steps = [(entry.date - start) // timedelta(minutes=30) for entry in history]
    assert len(steps) == MOST_ENTRIES
    assert {0, 499, 500, 700, 999, 1000, 1399} <= set(steps)
    gaps = np.diff(steps)
    assert gaps[-50:].max() == 1
    assert gaps.max() <= 20
