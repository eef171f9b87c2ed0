"""Choosing how to measure the filters in a lab, and judging what comes of it."""

from collections.abc import Iterator, Sequence
from math import pi

import numpy as np

from trapctl.hardware.splines.encoder import encoder_for
from trapctl.model.apparatus import Apparatus
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl_calibration.measuring.batches import Measurement
from trapctl_calibration.measuring.signal_paths.by_bursts import measure_by_bursts
from trapctl_calibration.measuring.signal_paths.by_loops import measure_by_loops
from trapctl_calibration.measuring.signal_paths.stop import Stop

_SIGNIFICANT = 5.0
"""The setup's filters stand unless some error is so many times its standard error. Among a hundred
values, one lies beyond three by chance, and correcting filters by noise shakes the ions."""
_STRONG = 0.2
"""A channel matters if its field at some ion is at least this share of the strongest channel's."""
_WELL_KNOWN = 0.015
"""A cut-off that is less certain than this can leave a phonon or more after a fast transport."""
_USE_A_SCOPE = "Measure them with an oscilloscope and `trapctl calibrate filters`."


def measure_signal_paths(
    stops: Sequence[Stop], shots: int
) -> Measurement[tuple[SignalPathErrors, list[str]]]:
    """Measure the filter and the delay of every channel that the ions feel at some `stops`.

    On fast DACs, bursts at the modes' frequencies are the finer way, and tell a cut-off from a
    delay. They need `Excitation`. Slow loops need only `Ramsey`, and are the finer way on other
    DACs. Each is tried where the other cannot be done.

    Args:
        stops: Where to measure. A channel is known as well as the ions feel it there.
        shots: The most to take, in at most six round trips.

    Returns:
        The errors for a table, and warnings about what could not be measured. There are no errors
        if the ions show none, so that the filters then stay those of the setup.
    """
    connection = stops[0].site.connection
    limit = connection.spent + shots
    methods = measure_by_bursts, measure_by_loops
    for method in methods if plays_tones(stops[0].apparatus) else reversed(methods):
        if errors := (yield from method(stops, limit - connection.spent)):
            break
    else:
        return {}, [
            "the ions have not shown the filters and delays, which fast transports and close gates "
            f"need to 0.3 %. That takes the Excitation or the Ramsey experiment. {_USE_A_SCOPE}"
        ]
    return errors if _is_significant(errors) else {}, list(_warnings(errors, stops))


def plays_tones(lab: Apparatus) -> bool:
    """Whether the DACs take at least two free values in a period of each computing mode."""
    encoder = encoder_for(lab.wiring)
    return (encoder.min_ticks if encoder else 1) * lab.wiring.tick * max(lab.start.omega) < pi


def _is_significant(errors: SignalPathErrors) -> bool:
    """Whether any channel clearly differs from the setup, or from the other channels."""
    usual = np.median([error.cutoff_ratio for error in errors.values()])
    return any(
        abs(error.cutoff_ratio - 1) > _SIGNIFICANT * error.sigma_cutoff_ratio
        or abs(error.cutoff_ratio - usual) > _SIGNIFICANT * error.sigma_cutoff_mismatch
        or abs(error.delay_s) > _SIGNIFICANT * error.sigma_delay_s
        for error in errors.values()
    )


def _warnings(errors: SignalPathErrors, stops: Sequence[Stop]) -> Iterator[str]:
    """Name the channels that matter to the ions, and whose filters the ions did not tell."""
    shares = np.max([stop.field_shares for stop in stops], axis=0)
    vague = {
        line.output.name: errors[line.output.name].sigma_cutoff_mismatch
        for line, share in zip(stops[0].apparatus.wiring.lines, shares, strict=True)
        if share >= _STRONG and not line.static and line.filter.kind != "none"
    }
    vague = {name: sigma for name, sigma in vague.items() if sigma > _WELL_KNOWN}
    if vague:
        worst = max(vague, key=vague.__getitem__)
        yield (
            f"the ions tell little of the filters of {', '.join(vague)}: that of {worst} is known "
            f"only to {100 * vague[worst]:.1f} %. {_USE_A_SCOPE}"
        )
