"""Measuring how far each channel lags behind the others, from the phases of slow loops.

This needs only Ramsey fringes of the computing modes, and no DAC that can drive a mode. Each loop
is played forwards and backwards, and repeated to add up its phase. A few repeats tell the whole
turns of the phase after many.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from math import ceil, log, sqrt, tau

import numpy as np

from trapctl import UnreachableError
from trapctl.hardware.limits import check_playable
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl.units import MS
from trapctl_calibration.fitting.counts import QUADRATURES, fringe_phase
from trapctl_calibration.inference.signal_paths.lags import LagPosterior, PhaseReading
from trapctl_calibration.inference.signal_paths.loops import Loop, LoopDesigner, can_loop
from trapctl_calibration.measuring.batches import Measurement, RepeatedLossError, together
from trapctl_calibration.measuring.signal_paths.stop import Stop
from trapctl_drivers.lab import Ramsey

_READINGS_A_CHANNEL = 1.5
"""Each loop gives a reading for each well. With as many as channels, some lags would stay loose."""
_WORST_SCATTER = 2.0
"""A fit whose residuals are larger than so many standard errors does not describe the lab."""
_COHERENCE_SHARE = 0.4
"""The longest fringe lasts this share of the lab's coherence time, which leaves good contrast."""
_LONGEST_FRINGE = 2 * MS
"""No fringe is longer than this, since a DAC's memory has to hold all of its loops."""
_GROWTH = 4
"""A fringe has so many times the loops of the one before, whose phase must tell its whole turns."""
_FIRST_SIGMA = 0.8
"""The rms in rad of the phase that the shortest fringe of a loop may show."""
_LAST_SHARE = 0.7
"""The share of a loop's shots that its longest fringe gets."""


def measure_by_loops(stops: Sequence[Stop], shots: int) -> Measurement[SignalPathErrors]:
    """Find the errors with about so many `shots` at some `stops`, in one round trip.

    There are none if the lab or its DACs cannot do this, or if the phases make no sense.
    """
    wiring = stops[0].apparatus.wiring
    if not (stops[0].site.connection.offers(Ramsey) and can_loop(wiring)) or wiring.static.all():
        return {}
    prior = LagPosterior.prior(wiring)
    try:
        found = yield from together(_readings(stop, prior, shots // len(stops)) for stop in stops)
    except (RepeatedLossError, UnreachableError):  # The ions or the DACs cannot take the loops.
        return {}
    # The coarsest readings come first, so that the whole turns of each are known by then.
    readings = sorted(chain(*found), key=lambda reading: prior.sigma_of(reading.slopes))
    posterior = prior.given(readings, prior.given(readings, prior.mean).mean)
    if not readings or posterior.scatter > _WORST_SCATTER:
        return {}
    return posterior.errors(np.max([stop.field_shares for stop in stops], axis=0) ** 2)


def _readings(stop: Stop, prior: LagPosterior, shots: int) -> Measurement[list[PhaseReading]]:
    """Choose the loops for one `stop`, and read each after a few repeats and after many."""
    designer, most = _fastest_playable(stop, prior)
    wells = len(stop.wells.wells)
    count = ceil(_READINGS_A_CHANNEL * np.sum(~designer.wiring.static) / wells)
    each = shots / (count * wells * 2 * len(QUADRATURES))
    plans = []
    for loop in designer.loops(count, prior.covariance, 1 / (2 * sqrt(each) * most)):
        widest = 2 * most * max(map(prior.sigma_of, loop.phase_per_lag))
        steps = ceil(log(max(widest / _FIRST_SIGMA, 1), _GROWTH))
        fewer = sorted({max(most // _GROWTH**n, 1) for n in range(1, steps + 1)} - {most})
        plans += [(loop, repeats, (1 - _LAST_SHARE) / len(fewer)) for repeats in fewer]
        plans.append((loop, most, _LAST_SHARE if fewer else 1))
    found = yield from together(
        _phases(stop, designer, loop, repeats, max(int(share * each), 1))
        for loop, repeats, share in plans
    )
    return list(chain(*found))


def _fastest_playable(stop: Stop, prior: LagPosterior) -> tuple[LoopDesigner, int]:
    """A designer whose loops the lab can play one after another, and how many a fringe may have.

    A crate that falls behind during a loop needs a longer rest to catch up. All loops have the same
    events, so one of them tells.
    """
    longest = min(_LONGEST_FRINGE, _COHERENCE_SHARE * stop.site.connection.lab.coherence_time)
    designer = LoopDesigner(stop.apparatus, stop.row, stop.wells)
    trials = [loop.forwards for loop in designer.loops(1, prior.covariance, 1.0)]
    while True:
        most = max(int(longest / designer.period), 1)
        try:
            for ramp in trials:
                check_playable(designer.codes(ramp, most), designer.wiring)
        except UnreachableError:
            if most == 1:
                raise
            designer = replace(designer, pause=2 * designer.pause)
        else:
            return designer, most


def _phases(
    stop: Stop, designer: LoopDesigner, loop: Loop, repeats: int, shots: int
) -> Measurement[list[PhaseReading]]:
    """For each well: its phase after some `repeats` of a `loop` backwards, less that forwards."""
    ions = [group[0] for group in stop.wells.groups]
    frequencies = (np.sqrt(designer.omega_squared[ions, 0]) / tau).tolist()
    waveforms = [stop.playing(designer.codes(r, repeats)) for r in (loop.forwards, loop.backwards)]
    fractions = yield [
        stop.site.request(Ramsey(waveform, ion, QUADRATURES, shots, ion, f, (f, f)))
        for waveform in waveforms
        for ion, f in zip(ions, frequencies, strict=True)
    ]
    forth, back = np.reshape([fringe_phase(one, shots) for one in fractions], (2, -1, 2))
    phases = back[:, 0] - forth[:, 0] - repeats * loop.rounding_phase
    sigmas = np.hypot(back[:, 1], forth[:, 1])
    return list(map(PhaseReading, 2 * repeats * loop.phase_per_lag, phases, sigmas))
