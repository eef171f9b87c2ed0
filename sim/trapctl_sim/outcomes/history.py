"""Phonon numbers along a run, each with the noise that has acted until then.

The motion changes quickly, and what the noise adds to it slowly. So the noiseless curve is found at
every time, and its difference from the noisy one at a few, between which it is interpolated.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Floats
from trapctl.evaluation.fidelity.polynomials import TooCostlyError
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.program.states import Fock
from trapctl.setup.noise import Noise
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Disturbance, Timeline
from trapctl_sim.observables.populations import mean_phonons, transition
from trapctl_sim.outcomes.distribution import exact_distribution
from trapctl_sim.outcomes.draws import Draws, drawn_disturbance
from trapctl_sim.outcomes.mixture import Mixture
from trapctl_sim.outcomes.state import MotionalState

_DRAWS = 256
"""The number of draws of the noise. They give a population to about the width of a plotted line."""
_NOISY_TIMES = 24
"""The times at which the noisy state is found. They resolve a few exchanges of phonons."""


def mean_phonons_along(
    run: Run, ensemble: Ensemble | None, times: Floats, maps: Sequence[AffineMap]
) -> Floats:
    """(T, M): the mean phonon numbers at the `times`, until which the run has done `maps`."""
    quiet = np.array([mean_phonons(one, run.spread) for one in maps])
    return _with_noise(
        quiet, lambda m: MotionalState(m, ()).mean_phonons, run, ensemble, times, maps
    )


def populations_along(
    run: Run,
    ensemble: Ensemble | None,
    times: Floats,
    maps: Sequence[AffineMap],
    outcomes: Sequence[tuple[int, ...]],
) -> Floats | None:
    """(T, S): the chances of some joint `outcomes` for Fock inputs, if they are affordable."""

    def chances(mixture: Mixture) -> Floats:
        found = exact_distribution(mixture).likeliest()
        return np.array([found.get(outcome, 0.0) for outcome in outcomes])

    before = [state.fock for state in run.states if isinstance(state, Fock)]
    try:
        quiet = np.array([[transition(one, before, after) for after in outcomes] for one in maps])
        return _with_noise(quiet, chances, run, ensemble, times, maps).clip(0, 1)
    except TooCostlyError:
        return None


def _with_noise(
    quiet: Floats,
    figures: Callable[[Mixture], Floats],
    run: Run,
    ensemble: Ensemble | None,
    times: Floats,
    maps: Sequence[AffineMap],
) -> Floats:
    """Add the noise to the curves `quiet` (T, S). `figures` gives their values in a noisy state."""
    if ensemble is None or run.played is None:
        return quiet
    places = np.unique(np.searchsorted(times, np.linspace(0, times[-1], _NOISY_TIMES)))
    draws = _draws_until(ensemble, run.played.noise, times[places])
    added = [
        figures(Mixture.after(maps[place], run.states, one)) - quiet[place]
        for place, one in zip(places.tolist(), draws, strict=True)
    ]
    return np.asarray(
        quiet + make_interp_spline(times[places], added, min(3, len(places) - 1))(times)
    )


class _Recording(Timeline):
    """A copy of a timeline, which notes how heating builds up from cell to cell."""

    def __init__(self, timeline: Timeline) -> None:
        self.__dict__.update(timeline.__dict__)
        self.quanta = np.zeros((len(self.cells), *[self.omega.shape[1]] * 2))

    def covariance(self, quanta: Iterable[Floats]) -> Floats:
        quanta = list(quanta)
        self.quanta += quanta
        return super().covariance(quanta)

    def covariance_of_cells(self) -> Iterator[Floats]:
        """What each cell has added to the covariances that were asked for."""
        for so_far, added in zip(self._maps(), self.quanta, strict=True):
            back = AffineMap.linear(so_far[:-1, :-1]).inverse().matrix
            yield back @ np.kron(np.eye(2), added) @ back.T


def _draws_until(ensemble: Ensemble, noise: Noise, times: Floats) -> Iterator[Draws]:
    """For each of `times`, draws of the part of `ensemble` that has acted by then."""
    timeline = _Recording(ensemble.timeline)
    list(Exposure(timeline).sources(noise))
    by_cell = np.array(list(timeline.covariance_of_cells()))
    whole, kicks = drawn_disturbance(ensemble, noise, _DRAWS)
    errors = Draws.none(timeline.omega.shape[1]).errors
    for time in times.tolist():
        past = np.clip((time - timeline.middles) / timeline.durations.clip(1e-15) + 0.5, 0, 1)
        if whole is not None:
            share = past[:, None, None]
            part = Disturbance(whole.angles * share, whole.kicks * share, whole.hops * share)
            errors = timeline.error_maps(part)
        yield Draws(
            errors, ensemble.covariance - np.tensordot(1 - past, by_cell, 1), kicks[:_DRAWS]
        )
