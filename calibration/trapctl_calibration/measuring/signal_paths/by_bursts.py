"""Measuring each channel's filter and delay by the motion that bursts leave.

Short bursts on all channels at once are made to cancel at the ions, as far as the model knows. What
they still leave in each mode comes from the errors of the filters, and the lab reads whether the
mode is cold. Each round narrows those errors, so that the next round's bursts can be stronger. The
ions never get more than a few phonons.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import tau

import numpy as np

from trapctl import UnreachableError
from trapctl.arrays import Ints
from trapctl.hardware.limits import check_playable
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl_calibration.inference.signal_paths.bursts import BurstResponse
from trapctl_calibration.inference.signal_paths.design import BurstDesigner
from trapctl_calibration.inference.signal_paths.posterior import PathPosterior, Readings
from trapctl_calibration.measuring.batches import Measurement, RepeatedLossError, together
from trapctl_calibration.measuring.signal_paths.stop import Stop
from trapctl_drivers.lab import Excitation

_BURSTS = 12, 16, 16, 20, 20, 24
"""The bursts of each round at one place. An ion feels some two dozen channels. The bursts grow
about threefold in a round, so six take errors of 5 % to 0.1 %."""
_MOST_IONS = 6
"""All modes and channels are fitted together, in a memory that grows with the cube of the ions."""
_NOISIEST = 0.6
"""A mode is not read if the DACs' unknown steps and glitches give it an rms |α| above this."""
_LEAST_TERM = 3.0
"""Unless some channel's term can grow beyond this |α|, the DACs are too slow to null anything."""
_WELL_KNOWN = 0.01
"""That is tried on bursts for errors of this share of their priors."""
_WORST_SCATTER = 1.5
"""A fit whose residuals are larger than so many standard errors does not describe the lab."""
_LARGEST_COMMON_ERROR = 0.2
"""If all cut-offs seem to be off by more than this share, it is likelier that the lab did not play
the bursts, or that its readout is less sensitive than that of the ground state."""


def measure_by_bursts(stops: Sequence[Stop], shots: int) -> Measurement[SignalPathErrors]:
    """Find the errors with at most so many `shots` at some `stops`, in six round trips.

    There are none if the lab or its DACs cannot do this, or if its first counts make no sense.
    """
    connection = stops[0].site.connection
    ions = len(connection.nominal.isotopes)
    if not (connection.lab.travels and connection.offers(Excitation)) or ions > _MOST_IONS:
        return {}
    responses = [BurstResponse(s.apparatus, s.row, s.wells, np.arange(3 * ions)) for s in stops]
    posterior, rng = PathPosterior.prior(responses), np.random.default_rng(0)
    designers = [BurstDesigner(response, place) for place, response in enumerate(responses)]
    places = [pair for pair in zip(stops, designers, strict=True) if _can_null(pair[1], posterior)]
    if not places:
        return {}
    each = max(shots // (sum(_BURSTS) * 3 * ions * len(places)), 1)
    for count in _BURSTS:
        try:
            readings = yield from together(
                _read(stop, one, one.bursts(posterior, count, rng), each) for stop, one in places
            )
        except (RepeatedLossError, UnreachableError):
            break  # The ions or the DACs cannot take these bursts. The gentler rounds still count.
        fitted = posterior.given(readings)
        if not _is_plausible(fitted):
            break
        posterior = fitted
    return posterior.errors() if posterior.readings else {}


def _can_null(designer: BurstDesigner, prior: PathPosterior) -> bool:
    """Whether the bursts of a `designer` could grow strong, once the errors were known well."""
    if not designer.can_drive:
        return False
    sure = replace(prior, covariance=prior.covariance * _WELL_KNOWN**2)
    bursts = designer.bursts(sure, 4, np.random.default_rng(0))
    return bool(np.abs(designer.response.terms(bursts).alpha).max() > _LEAST_TERM)


def _read(stop: Stop, designer: BurstDesigner, bursts: Ints, shots: int) -> Measurement[Readings]:
    """Play each of the `bursts` (n, T, C), and read every mode after it with so many `shots`."""
    response = designer.response
    variance = response.converter_variance(bursts)
    is_read = variance < _NOISIEST**2
    waveforms = [stop.playing(response.codes(burst)) for burst in bursts]
    for waveform in waveforms:
        check_playable(waveform.codes, response.wiring)
    requests = []
    for burst, mode in np.argwhere(is_read):
        ion, axis = divmod(int(response.modes[mode]), 3)
        frequency = float(response.omega[mode] / tau)
        experiment = Excitation(
            waveforms[burst], ion, (frequency,), shots, ("x", "y", "z")[axis], stop.idle
        )
        requests.append(stop.site.request(experiment))
    excited = yield requests
    cold = np.zeros(is_read.shape)
    cold[is_read] = 1 - np.ravel(excited)
    return Readings(designer.place, response.terms(bursts), variance, cold, shots * is_read)


def _is_plausible(posterior: PathPosterior) -> bool:
    """Whether the fit explains the counts, and does so with filters like those of the setup."""
    usual = np.median([error.cutoff_ratio for error in posterior.errors().values()])
    return posterior.scatter < _WORST_SCATTER and abs(np.log(usual)) < _LARGEST_COMMON_ERROR
