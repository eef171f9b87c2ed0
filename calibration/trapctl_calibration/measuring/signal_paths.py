"""Measuring each channel's filter and delay with the ions.

Short bursts on all channels at once are made to cancel at the ions, as far as the model knows. What
they still leave in each mode comes from the errors of the filters, and the lab reads whether the
mode is cold. Each round narrows those errors, so that the next round's bursts can be stronger. The
ions never get more than a few phonons, and their wells never move by more than a micrometre or so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import tau

import numpy as np

from trapctl import Waveform
from trapctl.arrays import Ints
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.layers import Layer, Schedule
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl_calibration.inference.signal_paths.bursts import BurstResponse
from trapctl_calibration.inference.signal_paths.design import BurstDesigner
from trapctl_calibration.inference.signal_paths.posterior import PathPosterior, Readings
from trapctl_calibration.measuring.batches import Measurement, RepeatedLossError, together
from trapctl_calibration.measuring.connection import LabConnection, Site
from trapctl_drivers.lab import Excitation

_BURSTS = 12, 16, 16, 20, 20, 24
"""The bursts of each round at one place. An ion feels some two dozen channels. The bursts grow
about threefold in a round, so six take errors of 5 % to 0.1 %."""
_MOST_IONS = 6
"""All modes and channels are fitted together, in a memory that grows with the cube of the ions."""
_NOISIEST = 0.6
"""A mode is not read if the DACs' unknown steps and glitches give it an rms |α| above this."""
_LEAST_TERM = 1.0
"""Unless some channel's term grows beyond this |α| after the first round, nothing is nulled,
and further rounds would teach next to nothing."""
_WORST_SCATTER = 1.5
"""A fit whose residuals are larger than so many standard errors does not describe the lab."""
_LARGEST_COMMON_ERROR = 0.2
"""If all cut-offs seem to be off by more than this share, it is likelier that the lab did not play
the bursts, or that its readout is less sensitive than that of the ground state."""
_SIGNIFICANT = 3.0
"""The setup's filters stand unless some error is so many times its standard error."""
_STRONG = 0.2
"""A channel matters if its field at some ion is at least this share of the strongest channel's."""
_WELL_KNOWN = 0.015
"""A cut-off that is less certain than this can leave a phonon or more after a fast transport."""
_USE_A_SCOPE = "Measure them with an oscilloscope and `trapctl calibrate filters`."


@dataclass(frozen=True, eq=False)
class Stop:
    """A place at which the ions can rest while bursts are played on them."""

    site: Site
    apparatus: Apparatus
    """The fitted model of the lab with the wells at that site, and with the setup's filters."""
    row: Ints
    """(C,): the codes that hold the ions there."""


def measure_signal_paths(
    stops: Sequence[Stop], shots: int
) -> Measurement[tuple[SignalPathErrors, list[str]]]:
    """Measure the filter and the delay of every channel that the ions feel at some `stops`.

    Args:
        stops: Where to play bursts. A channel is known as well as the ions feel it there.
        shots: The most to take, in at most six round trips.

    Returns:
        The errors for a table, and warnings about what could not be measured. There are no errors
        if the ions show none, so that the filters then stay those of the setup.
    """
    if obstacle := _obstacle(stops[0].site.connection):
        return {}, [
            f"the filters and delays were not measured, since {obstacle}. Fast transports and "
            f"close gates need them to 0.3 %. {_USE_A_SCOPE}"
        ]
    responses = [_response_at(stop) for stop in stops]
    designers = [BurstDesigner(response, place) for place, response in enumerate(responses)]
    places = [(stop, one) for stop, one in zip(stops, designers, strict=True) if one.can_drive]
    each = max(shots // (sum(_BURSTS) * sum(len(one.modes) for one in responses)), 1)

    posterior, rng = PathPosterior.prior(responses), np.random.default_rng(0)
    for done, count in enumerate(_BURSTS if places else ()):
        planned = [(stop, one, one.bursts(posterior, count, rng)) for stop, one in places]
        terms = (np.abs(one.response.terms(bursts).alpha).max() for _, one, bursts in planned)
        if done and max(terms) < _LEAST_TERM:
            break
        try:
            readings = yield from together(_read(*plan, each) for plan in planned)
        except RepeatedLossError:
            break  # The lab is not as the model has it. What the gentler rounds showed is kept.
        fitted = posterior.given(readings)
        if not _is_plausible(fitted):
            break
        posterior = fitted
    errors = posterior.errors()
    return errors if _is_significant(errors) else {}, list(_warnings(errors, responses))


def _obstacle(connection: LabConnection) -> str | None:
    """Why the ions of a lab cannot measure its filters, if they cannot."""
    if not (connection.lab.travels and connection.offers(Excitation)):
        return "the lab takes no Excitation experiment"
    if len(connection.nominal.isotopes) > _MOST_IONS:
        return f"the ions can do that only while there are {_MOST_IONS} of them at most"
    return None


def _response_at(stop: Stop) -> BurstResponse:
    """How all modes of the ions at a `stop` answer a burst."""
    wells = stop.site.holding(stop.row).schedule.start
    return BurstResponse(stop.apparatus, stop.row, wells, np.arange(3 * len(wells.ion_modes)))


def _read(stop: Stop, designer: BurstDesigner, bursts: Ints, shots: int) -> Measurement[Readings]:
    """Play each of the `bursts` (n, T, C), and read every mode after it with so many `shots`."""
    response, idle = designer.response, stop.site.holding(stop.row)
    variance = response.converter_variance(bursts)
    is_read = variance < _NOISIEST**2
    waveforms = [_playing(idle, response, burst) for burst in bursts]
    requests = []
    for burst, mode in np.argwhere(is_read):
        ion, axis = divmod(int(response.modes[mode]), 3)
        frequency = float(response.omega[mode] / tau)
        along = ("x", "y", "z")[axis]
        experiment = Excitation(waveforms[burst], ion, (frequency,), shots, along, back=idle)
        requests.append(stop.site.request(experiment))
    excited = yield requests
    cold = np.zeros(is_read.shape)
    cold[is_read] = 1 - np.ravel(excited)
    return Readings(designer.place, response.terms(bursts), variance, cold, shots * is_read)


def _playing(idle: Waveform, response: BurstResponse, burst: Ints) -> Waveform:
    """The waveform that plays a `burst` (T, C) on the ions that `idle` holds."""
    codes = response.codes(burst)
    layer = Layer.between(response.wells, response.wells, codes.duration)
    return replace(idle, codes=codes, schedule=Schedule((layer,)))


def _is_plausible(posterior: PathPosterior) -> bool:
    """Whether the fit explains the counts, and does so with filters like those of the setup."""
    usual = np.median([error.cutoff_ratio for error in posterior.errors().values()])
    return posterior.scatter < _WORST_SCATTER and abs(np.log(usual)) < _LARGEST_COMMON_ERROR


def _is_significant(errors: SignalPathErrors) -> bool:
    """Whether any channel clearly differs from the setup, or from the other channels."""
    usual = np.median([error.cutoff_ratio for error in errors.values()])
    return any(
        abs(error.cutoff_ratio - 1) > _SIGNIFICANT * error.sigma_cutoff_ratio
        or abs(error.cutoff_ratio - usual) > _SIGNIFICANT * error.sigma_cutoff_mismatch
        or abs(error.delay_s) > _SIGNIFICANT * error.sigma_delay_s
        for error in errors.values()
    )


def _warnings(errors: SignalPathErrors, responses: Sequence[BurstResponse]) -> Iterator[str]:
    """Name the channels that matter to the ions, and whose filters the ions did not tell."""
    strengths = np.vstack([response.strengths for response in responses])
    matters = (strengths >= _STRONG * strengths.max(axis=1, keepdims=True)).any(axis=0)
    lines = [
        line for line, strong in zip(responses[0].wiring.lines, matters, strict=True) if strong
    ]
    filtered = [
        line.output.name for line in lines if not line.static and line.filter.kind != "none"
    ]
    if vague := [name for name in filtered if errors[name].sigma_cutoff_ratio > _WELL_KNOWN]:
        worst = max(vague, key=lambda name: errors[name].sigma_cutoff_ratio)
        yield (
            f"the ions tell little of the filters of {len(vague)} electrodes near them: that of "
            f"{worst} is known only to {100 * errors[worst].sigma_cutoff_ratio:.1f} %. "
            + _USE_A_SCOPE
        )
