"""Measuring one quantity of one ion at a row of codes: its frequency, position or micromotion.

Each function gives a `Measurement`. It takes one round trip if its guess is good, and otherwise
narrows in from coarse to fine first.
"""

from math import ceil, log, tau
from typing import Literal

import numpy as np

from trapctl import DeviceError
from trapctl.arrays import Floats, Ints
from trapctl.units import KHZ, MHZ, UM
from trapctl_calibration.fitting.counts import (
    QUADRATURES,
    fit_edge,
    fit_fringes,
    fit_pulse_line,
    fringe_phase,
)
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.fitting.lines import find_line
from trapctl_calibration.measuring.batches import Measurement
from trapctl_calibration.measuring.connection import Site
from trapctl_drivers.lab import Lab, Micromotion, Position, Ramsey, Resonance

_SCAN_SHOTS = 12
"""The shots at each point of a coarse scan. A line of full height then stands 7 sigma high."""
_WIDEST_LINE = 30 * KHZ
"""A frequency that is less certain than this is sought by a wide scan that assumes no line shape.
Such a guess comes from a model that has hardly been corrected, and may be off by many sigma."""
_LINE_WIDTH = 4.0
"""A scan across a line has a pulse of 1/(this many sigma), so that the line covers the guess."""
_LINE_POINTS = np.array([-1.2, -0.85, -0.55, -0.25, 0.0, 0.25, 0.55, 0.85, 1.2])
"""The detunings of such a scan, times the length of its pulse."""
_LAST_LINE_POINTS = np.array([-1.0, -0.7, -0.55, -0.4, 0.0, 0.4, 0.55, 0.7, 1.0])
"""Those of the last scan crowd on the line's flanks, where a shot tells the most."""
_LINE_SHOTS = 10
"""The shots at each point of a scan that only guides the next. They place a line to 6 % of its
width."""
_MOST_LINE_GAIN = 3.5
"""Few shots give a rough error, so no pulse is more than this many times the one before."""
_FRINGE_SHOTS = 14
"""The shots at each phase of a fringe that only guides the next. They give its phase to 0.2 rad."""
_FRINGE_PHASE = 0.6
"""The first wait turns the uncertainty into this many radians, so a slip takes five sigma."""
_WAIT_RATIO = 3
"""Each wait is this many times the one before, whose error of 0.2 rad thus grows to 0.6 rad."""
_STEP_REACH = 2.5
"""A knife-edge scan shows the whole step within this many blurs of the ion."""
_FIELD_OF_VIEW = 40 * UM
"""An ion is sought within this length about its site, which is about the pitch of a chain."""


def frequency_precision(lab: Lab, shots: int) -> float:
    """About the error in Hz that `frequency` reaches with so many `shots`.

    Half of them go to the last fringe, which lasts half the coherence time and has the contrast
    1/√e. Its phase is then known to √(4e/shots). A lab without fringes does about half as well.
    """
    return float(np.sqrt(4 * np.e / shots) / (tau * lab.coherence_time / 2))


def frequency(
    site: Site,
    row: Ints,
    ion: int,
    guess: Estimate,
    shots: int,
    longest_wait: float | None = None,
) -> Measurement[Estimate]:
    """Measure an ion's frequency in Hz by a ladder of ever longer Ramsey fringes.

    Resonance scans come first, until the lab's shortest fringe can take over. In a lab that has no
    `Ramsey` experiment they go on to the end, with ever longer pulses and a round trip for each.

    Args:
        site: Where the ions are.
        row: (C,): the codes that hold the ion.
        ion: Its number.
        guess: Where the frequency is expected, and how well that is known.
        shots: About how many to take.
        longest_wait: In seconds. By default it is half the lab's coherence time.
    """
    lab, has_fringes = site.connection.lab, site.connection.offers(Ramsey)
    longest = min(longest_wait or np.inf, lab.coherence_time / 2)
    while guess.sigma > _WIDEST_LINE:
        guess, taken = yield from _search_resonance(site, row, ion, guess)
        shots -= taken
    cost = _LINE_SHOTS * len(_LINE_POINTS)
    if has_fringes:
        while guess.sigma > _FRINGE_PHASE / (tau * lab.shortest_fringe):
            guess = yield from _narrowed(site, row, ion, guess)
            shots -= cost
        longest = max(longest, lab.shortest_fringe)
        return (yield from _ramsey_ladder(site, row, ion, guess, shots, longest))
    while guess.sigma > 1 / (_LINE_WIDTH * longest) and shots >= 2 * cost:
        guess = yield from _narrowed(site, row, ion, guess)
        shots -= cost
    pulse = min(1 / (_LINE_WIDTH * guess.sigma), longest)
    each = max(shots // len(_LAST_LINE_POINTS), _LINE_SHOTS)
    return (yield from _scan_line(site, row, ion, guess, pulse, _LAST_LINE_POINTS, each))


def _narrowed(site: Site, row: Ints, ion: int, guess: Estimate) -> Measurement[Estimate]:
    """Improve a `guess` of a frequency by a factor of two or more, with one short scan."""
    pulse = 1 / (_LINE_WIDTH * guess.sigma)
    value, sigma = yield from _scan_line(site, row, ion, guess, pulse, _LINE_POINTS, _LINE_SHOTS)
    return Estimate(value, float(np.clip(sigma, guess.sigma / _MOST_LINE_GAIN, guess.sigma / 2)))


def _scan_line(
    site: Site, row: Ints, ion: int, guess: Estimate, pulse: float, points: Floats, shots: int
) -> Measurement[Estimate]:
    """Find the centre of a resonance near a `guess`, or search more widely if it is not there.

    Args:
        site: Where the ions are.
        row: (C,): the codes that hold the ion.
        ion: Its number.
        guess: The middle of the scan, in Hz.
        pulse: The length of the drive in seconds.
        points: The detunings from the guess, times that length.
        shots: How many to take at each point.
    """
    waveform = site.holding(row, pulse)
    frequencies = tuple((guess.value + points / waveform.duration).tolist())
    (fractions,) = yield [site.request(Resonance(waveform, ion, frequencies, shots))]
    if centre := fit_pulse_line(points, fractions, shots):
        detuning, sigma = np.array(centre) / waveform.duration
        return Estimate(guess.value + detuning, sigma)
    found, _ = yield from _search_resonance(site, row, ion, Estimate(guess.value, 1 / pulse))
    return found


def _ramsey_ladder(
    site: Site, row: Ints, ion: int, guess: Estimate, shots: int, longest: float
) -> Measurement[Estimate]:
    """Take all fringes at once, up to the `longest` wait or as far as the `shots` reach.

    The short fringes only count the turns of the last, which gets all shots that they leave.
    """
    shortest, available = _FRINGE_PHASE / (tau * guess.sigma), shots // len(QUADRATURES)
    needed = 1 + ceil(log(longest / shortest, _WAIT_RATIO))
    rungs = max(min(needed, available // _FRINGE_SHOTS), 1)
    longest = min(longest, shortest * _WAIT_RATIO ** (rungs - 1))
    ladder = longest / _WAIT_RATIO ** np.arange(rungs)[::-1]
    waveforms = [
        site.holding(row, wait) for wait in ladder.clip(site.connection.lab.shortest_fringe)
    ]
    counts = [_FRINGE_SHOTS] * (rungs - 1)
    counts.append(max(available - sum(counts), _FRINGE_SHOTS))
    fractions = yield [
        site.request(Ramsey(waveform, ion, QUADRATURES, each, readout=ion, reference=guess.value))
        for waveform, each in zip(waveforms, counts, strict=True)
    ]
    waits = np.array([waveform.duration for waveform in waveforms])
    detuning = fit_fringes(waits, np.array(fractions), counts, guess.sigma)
    return Estimate(guess.value + detuning.value, detuning.sigma)


def _search_resonance(
    site: Site, row: Ints, ion: int, guess: Estimate
) -> Measurement[tuple[Estimate, int]]:
    """Narrow a `guess` of a frequency by at least half, and say how many shots that took.

    The scan reaches four sigma either way, and the pulse is so short that the line is four steps
    wide. A scan that shows nothing is repeated once, and then made three times as wide.
    """
    step, taken = guess.sigma / 4, 0
    for steps in (16, 16, 48):
        points = guess.value + step * np.arange(-steps, steps + 1)
        points = points[points > 0]
        experiment = Resonance(
            site.holding(row, 1 / (4 * step)), ion, tuple(points.tolist()), _SCAN_SHOTS
        )
        (fractions,) = yield [site.request(experiment)]
        taken += _SCAN_SHOTS * len(points)
        if line := find_line(points, fractions):
            return Estimate(line.value, min(2 * line.sigma + step / 8, guess.sigma / 2)), taken
    raise DeviceError(
        f"ion {ion} shows no resonance between {points[0] / MHZ:.3f} and "
        f"{points[-1] / MHZ:.3f} MHz. Check that it is there, and the setup's RF amplitude."
    )


def position(
    site: Site, row: Ints, ion: int, shots: int, guess: Estimate | None = None
) -> Measurement[Estimate]:
    """Measure how far along its z an ion is from its site, in metres, by knife-edge scans.

    Most shots go to the steepest part of the blurred step. If a `guess` says where that is, one
    round trip does. Otherwise a scan of the field of view comes first, and the very first time
    also one that measures the blur.

    Args:
        site: Where the ions are.
        row: (C,): the codes that hold the ion.
        ion: Its number.
        shots: About how many to take.
        guess: Where the ion is expected, and how well that is known.
    """
    scans, blur = _EdgeScans(site, row, ion), site.connection.image_blur
    if guess is not None and blur is not None and guess.sigma < blur:
        reach = _STEP_REACH * blur + 2 * guess.sigma
        found, _ = yield from scans.add_fine(guess, blur, reach, shots)
        if abs(found.value - guess.value) < reach - blur and found.sigma < blur:
            return found
        shots += shots // 2  # those were spent in the wrong place, and later stages make up for it
    found, rough_blur = yield from scans.add((0.0, _FIELD_OF_VIEW / 2, 21, _SCAN_SHOTS // 2))
    scans.check_in_view(found)
    if blur is None:
        reach = max(_STEP_REACH * rough_blur, _FIELD_OF_VIEW / 20)
        found, blur = yield from scans.add((found.value, reach, 11, _SCAN_SHOTS))
        site.connection.image_blur = blur
    found, _ = yield from scans.add_fine(found, blur, _STEP_REACH * blur, shots)
    scans.check_in_view(found)
    return found


class _EdgeScans:
    """The knife-edge scans of one ion under one row of codes, which are all fitted together."""

    def __init__(self, site: Site, row: Ints, ion: int) -> None:
        self._site, self._waveform, self._ion = site, site.holding(row), ion
        self._edges: list[float] = []
        self._shots: list[int] = []
        self._fractions: list[Floats] = []

    def add(self, *scans: tuple[float, float, int, int]) -> Measurement[tuple[Estimate, float]]:
        """Take more scans in one round trip, and give the ion's position and the blur in metres.

        Args:
            scans: Of each its centre, its reach either way, its points and the shots at each.
        """
        requests = []
        for centre, reach, points, each in scans:
            edges = tuple((centre + reach * np.linspace(-1, 1, points)).tolist())
            requests.append(self._site.request(Position(self._waveform, self._ion, edges, each)))
            self._edges += edges
            self._shots += [each] * points
        self._fractions += yield requests
        fractions = np.concatenate(self._fractions)
        return fit_edge(np.array(self._edges), fractions, np.array(self._shots, float))

    def add_fine(
        self, about: Estimate, blur: float, reach: float, shots: int
    ) -> Measurement[tuple[Estimate, float]]:
        """Scan the whole step out to `reach`, and its steep part with what is left of `shots`."""
        few = _SCAN_SHOTS // 2
        each = max((shots - sum(self._shots) - 11 * few) // 3, few)
        steep = about.value, float(np.hypot(blur / 2, min(about.sigma, blur))), 3, each
        return self.add((about.value, reach, 11, few), steep)

    def check_in_view(self, found: Estimate) -> None:
        """Refuse a position that no scan of the field of view could have seen."""
        if abs(found.value) > _FIELD_OF_VIEW / 2:
            raise DeviceError(
                f"ion {self._ion} is not within {_FIELD_OF_VIEW / 2 / UM:g} µm of its site."
            )


def micromotion(
    site: Site, row: Ints, ion: int, axis: Literal["x", "y"], shots: int
) -> Measurement[Estimate]:
    """Measure the signed amplitude in metres of an ion's micromotion, under the codes `row`."""
    each = shots // len(QUADRATURES)
    (fractions,) = yield [
        site.request(Micromotion(site.holding(row), ion, QUADRATURES, each, axis))
    ]
    phase = fringe_phase(fractions, each)
    return Estimate(*(np.array(phase) / (2 * site.connection.lab.wavenumber)))
