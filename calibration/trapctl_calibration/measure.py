"""From counts to values: each function narrows in on one quantity, from coarse to fine."""

from math import tau
from typing import Literal

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from trapctl import DeviceError
from trapctl.arrays import Floats, Ints
from trapctl.units import KHZ, MHZ, UM
from trapctl_calibration.bench import Bench
from trapctl_calibration.peaks import Estimate, find_line
from trapctl_drivers.lab import Lab, Micromotion, Position, Ramsey, Resonance

QUADRATURES = (0.0, tau / 4, tau / 2, 3 * tau / 4)
_SCAN_SHOTS = 12
_WIDEST_FRINGE = 8 * KHZ
"""A frequency that is less certain than this is first found by a resonance scan."""
_RUNG_SHOTS = 14
_RUNG_PHASE = 0.6
"""Each wait turns the uncertainty into this many radians, so that a slip takes five sigma."""
_WIDEST_VIEW = 40 * UM


def fringe_phase(fractions: Floats, shots: int) -> Estimate:
    """The phase θ of a fringe that was taken at the `QUADRATURES`."""
    x, y = fractions[:2] - fractions[2:]
    chances = (fractions * shots + 1) / (shots + 2)
    noise_x, noise_y = np.sum(np.reshape(chances * (1 - chances) / shots, (2, 2)), axis=0)
    power = x**2 + y**2
    if power < noise_x + noise_y:
        return Estimate(0.0, tau / 2)
    return Estimate(
        float(np.arctan2(y, x)), float(np.sqrt(x**2 * noise_y + y**2 * noise_x) / power)
    )


def precision(lab: Lab, shots: int) -> float:
    """About the error in Hz that `frequency` reaches, with half of the shots on its last fringe."""
    return float(np.sqrt(4 * np.e / shots) / (tau * lab.coherence_time / 2))


def frequency(
    bench: Bench, row: Ints, ion: int, guess: Estimate, shots: int, wait: float | None = None
) -> Estimate:
    """An ion's frequency in Hz, by ever longer fringes up to `wait`, from about `shots` shots."""
    longest, limit = min(wait or np.inf, bench.lab.coherence_time / 2), bench.spent + shots
    while guess.sigma > _WIDEST_FRINGE:
        guess = _resonance(bench, row, ion, guess)
    while True:
        wait = min(_RUNG_PHASE / (tau * guess.sigma), longest)
        spare = (limit - bench.spent) // len(QUADRATURES)
        last = wait == longest or spare < 2 * _RUNG_SHOTS
        each = max(spare, _RUNG_SHOTS) if last else _RUNG_SHOTS
        waveform = bench.holding(row, wait)
        experiment = Ramsey(waveform, ion, QUADRATURES, each, ion, guess.value)
        phase = fringe_phase(bench.fractions(experiment), each)
        value, sigma = np.array(phase) / (tau * waveform.duration)
        if last:
            return Estimate(guess.value + value, sigma)
        # Few shots give a rough error, so the next wait does not trust a lucky one.
        guess = Estimate(guess.value + value, min(guess.sigma, max(sigma, guess.sigma / 3)))


def _resonance(bench: Bench, row: Ints, ion: int, guess: Estimate) -> Estimate:
    step = guess.sigma / 4
    for widening in (1, 1, 3):
        points = guess.value + step * np.arange(-16 * widening, 16 * widening + 1)
        points = points[points > 0]
        waveform = bench.holding(row, 1 / (4 * step))
        excited = bench.fractions(Resonance(waveform, ion, tuple(points.tolist()), _SCAN_SHOTS))
        if line := find_line(points, excited):
            return Estimate(line.value, min(2 * line.sigma + step / 8, guess.sigma / 2))
    raise DeviceError(
        f"ion {ion} shows no resonance between {points[0] / MHZ:.3f} and "
        f"{points[-1] / MHZ:.3f} MHz. Check that it is there, and the setup's RF amplitude."
    )


def position(bench: Bench, row: Ints, ion: int, shots: int) -> Estimate:
    """How far along its z an ion is from its site, in metres."""
    waveform, centre, reach = bench.holding(row), 0.0, _WIDEST_VIEW / 2
    edges, fractions, counts = np.empty(0), np.empty(0), np.empty(0)
    few = _SCAN_SHOTS // 2
    # The view, the whole blurred step, and then its steepest part.
    scans = (21, few, 2.5), (11, 2 * few, 0.5), (3, max((shots - 43 * few) // 3, few), 0.0)
    for points, each, widths in scans:
        scan = centre + reach * np.linspace(-1, 1, points)
        found = bench.fractions(Position(waveform, ion, tuple(scan.tolist()), each))
        edges, fractions = np.append(edges, scan), np.append(fractions, found)
        counts = np.append(counts, np.full(points, each))
        estimate, width = _edge(edges, fractions, counts)
        centre, reach = estimate.value, min(max(widths * width, 2 * reach / points), reach)
        if abs(centre) > _WIDEST_VIEW / 2:
            raise DeviceError(f"ion {ion} is not within {_WIDEST_VIEW / 2 / UM:g} µm of its site.")
    return estimate


def _edge(edges: Floats, fractions: Floats, shots: Floats) -> tuple[Estimate, float]:
    """The middle and the width of a blurred step from one to zero."""

    def misfit(p: Floats) -> Floats:
        expected = p[2] + (1 - 2 * p[2]) * ndtr((p[0] - edges / UM) / p[1])
        return np.asarray(2 * np.sqrt(shots) * (evened(expected, shots) - evened(fractions, shots)))

    order = np.argsort(edges)
    start = (edges.min() + np.trapezoid(fractions[order], edges[order])) / UM
    bounds = ([-np.inf, 0.3, 0.0], [np.inf, 20.0, 0.3])
    fit = least_squares(misfit, [start, 1.5, 0.02], bounds=bounds)
    sigma = np.sqrt(np.sum(np.linalg.pinv(np.asarray(fit.jac))[0] ** 2))
    return Estimate(float(fit.x[0] * UM), float(sigma * UM)), float(fit.x[1] * UM)


def evened(fractions: Floats, shots: Floats) -> Floats:
    """The arcsine of the root of `fractions`, which scatters by 1/(2√`shots`) at every level."""
    return np.asarray(np.arcsin(np.sqrt((fractions * shots + 3 / 8) / (shots + 3 / 4))))


def micromotion(bench: Bench, row: Ints, ion: int, axis: Literal["x", "y"], shots: int) -> Estimate:
    """The signed amplitude of an ion's micromotion, in metres."""
    each = shots // len(QUADRATURES)
    fractions = bench.fractions(Micromotion(bench.holding(row), ion, QUADRATURES, each, axis))
    return Estimate(*(np.array(fringe_phase(fractions, each)) / (2 * bench.lab.wavenumber)))
