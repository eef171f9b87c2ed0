"""Fits to the share of shots that said yes: a fringe, a blurred edge, and a displaced mode."""

from collections.abc import Sequence
from math import remainder, tau

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.units import UM
from trapctl_calibration.fitting.estimates import Estimate

QUADRATURES = (0.0, tau / 4, tau / 2, 3 * tau / 4)
"""The phases at which a fringe is taken. Opposite ones cancel any offset of the readout."""
_WORST_READOUT = 0.3
"""The fits allow a shot to be misread with at most this chance."""
_USUAL_READOUT = 0.03
"""Most labs misread a few shots in a hundred. It is the width of that chance's prior."""
_TRIALS_A_FRINGE = 16
"""Detunings are tried so finely that one matches the longest fringe's phase to 0.2 rad."""
_LINE_PHONONS, _LINE_BACKGROUNDS = np.geomspace(0.3, 10, 12), np.linspace(0, 0.7, 11) ** 2
"""The phonons that a drive may leave on resonance, and the chances that a mode is warm without."""
_LINE_GRID = 61
"""The centres of a line that are tried on a grid, which resolves the error of a short scan."""
_CLEAR_LINE = 6.0
"""A line is real if it raises the log likelihood by this much. Noise does so once in 200 scans."""
_BLUR_UM = 0.3, 20.0
"""The blur of an ion's image lies between the diffraction limit and the field of view."""


def fringe_phase(fractions: Floats, shots: int) -> Estimate:
    """The phase θ of a fringe [1 + C cos(θ − φ)]/2. One that noise hides gives 0 ± π.

    Args:
        fractions: (4,): the share of yeses at each phase φ of the `QUADRATURES`.
        shots: The number of shots at each phase.
    """
    x, y = fractions[:2] - fractions[2:]
    chances = (fractions * shots + 1) / (shots + 2)  # Laplace's rule, so that no variance is zero
    variance_x, variance_y = np.sum(np.reshape(chances * (1 - chances) / shots, (2, 2)), axis=0)
    contrast_squared = x**2 + y**2
    if contrast_squared < variance_x + variance_y:
        return Estimate(0.0, tau / 2)
    sigma = np.sqrt(x**2 * variance_y + y**2 * variance_x) / contrast_squared
    return Estimate(float(np.arctan2(y, x)), float(sigma))


def fit_fringes(
    waits: Floats, fractions: Floats, shots: Sequence[int], prior_sigma: float
) -> Estimate:
    """The detuning δ in Hz that turns each of K Ramsey fringes by its phase θ = 2π δ T.

    The longest fringe gives δ, but only up to whole turns. Those are counted by the δ that is the
    most likely given all fringes, which a single unlucky one cannot mislead.

    Args:
        waits: (K,): the durations T in seconds, the shortest first.
        fractions: (K, 4): the share of yeses at each of the `QUADRATURES`.
        shots: (K,): the number of shots at each phase.
        prior_sigma: How far from zero δ was expected to lie, in Hz.
    """
    phasors = (fractions[:, :2] - fractions[:, 2:]) @ [1, 1j]
    fringes = round(waits[-1] / waits[0])
    detunings = np.linspace(-0.5, 0.5, _TRIALS_A_FRINGE * fringes + 1) / waits[0]
    # Each quadrature has a variance of about 1/(2 shots), and the contrast is taken as measured.
    weights = 2 * np.multiply(shots, np.abs(phasors))
    agreement = np.real(phasors * np.exp(-1j * tau * np.outer(detunings, waits))) @ weights
    likeliest = detunings[np.argmax(agreement - (detunings / prior_sigma) ** 2 / 2)]
    phase, per_hz = fringe_phase(fractions[-1], shots[-1]), tau * waits[-1]
    if phase.sigma >= tau / 2:
        return Estimate(float(likeliest), phase.sigma / per_hz)
    unexplained = remainder(phase.value - per_hz * likeliest, tau)
    return Estimate(float(likeliest + unexplained / per_hz), float(phase.sigma / per_hz))


def fit_pulse_line(points: Floats, fractions: Floats, shots: int) -> Estimate | None:
    """The centre of the resonance that a square pulse gives, or None if the scan shows none.

    A pulse of length T that is detuned by δ leaves n sinc²(δT) phonons, so the mode is excited with
    the chance 1 − exp(−n sinc² δT). Neither n nor the background is known, and the centre is
    averaged over both. Any other symmetric line gives nearly the same centre.

    Args:
        points: (P,): the drive's detunings from the middle of the scan, times T.
        fractions: (P,): the share of the shots that found the mode excited.
        shots: The number of shots at each point.

    Returns:
        The centre in the unit of the `points`, with its standard error.
    """

    def log_likelihood(chances: Floats) -> Floats:
        return np.asarray(
            shots * (np.log(chances) @ fractions + np.log1p(-chances) @ (1 - fractions))
        )

    centres = np.abs(points).max() * np.linspace(-1, 1, _LINE_GRID)
    phonons = np.multiply.outer(_LINE_PHONONS, np.sinc(points - centres[:, None]) ** 2)
    cold = np.multiply.outer(1 - _LINE_BACKGROUNDS, np.exp(-phonons))
    scores = log_likelihood(_USUAL_READOUT / 3 + (1 - _USUAL_READOUT) * (1 - cold))
    weights = np.exp(scores - scores.max()).sum(axis=(0, 1))
    centre = float(np.average(centres, weights=weights))
    sigma = float(np.sqrt(np.average((centres - centre) ** 2, weights=weights)))
    flat = log_likelihood(np.full(len(points), np.clip(fractions.mean(), 1e-3, 1 - 1e-3)))
    if scores.max() - flat < _CLEAR_LINE or abs(centre) > centres[-1] - 2 * sigma:
        return None
    if sigma > centres[1] - centres[0]:
        return Estimate(centre, sigma)
    return _fit_precise_line(points, fractions, shots, centre)


def _fit_precise_line(points: Floats, fractions: Floats, shots: int, start: float) -> Estimate:
    """The centre of a line that is known better than the grid of `fit_pulse_line` resolves.

    Its shape then matters too. Dephasing gives it the wings of a Lorentzian, and makes it wider.
    """

    def residuals(unknowns: Floats) -> Floats:
        centre, phonons, background, wings, misread = unknowns
        detunings = points - centre
        shape = (1 - wings) * np.sinc(detunings) ** 2 + wings / (1 + (2 * detunings) ** 2)
        expected = (1 - misread) * (1 - (1 - background) * np.exp(-phonons * shape))
        misfits = _binomial_residuals(expected, fractions, np.full(len(points), shots))
        return np.append(misfits, [wings, background, misread / _USUAL_READOUT])

    bounds = [-np.inf, 0.0, 0.0, 0.0, 0.0], [np.inf, np.inf, 1.0, 1.0, _WORST_READOUT]
    fit = least_squares(residuals, [start, 2.0, 0.02, 0.1, 0.02], bounds=bounds)
    sigma = np.sqrt(np.sum(np.linalg.pinv(np.asarray(fit.jac))[0] ** 2))
    return Estimate(float(fit.x[0]), float(sigma))


def fit_edge(edges: Floats, fractions: Floats, shots: Floats) -> tuple[Estimate, float]:
    """Fit an ion's position to a knife-edge scan, which is a blurred step from one down to zero.

    Args:
        edges: (T,): the positions of the edge, in metres.
        fractions: (T,): the share of the photons that came from beyond each edge.
        shots: (T,): the number of photons at each edge.

    Returns:
        The middle of the step, and the rms width of the blur, both in metres.
    """

    def residuals(unknowns: Floats) -> Floats:
        middle_um, blur_um, misread = unknowns
        expected = misread + (1 - 2 * misread) * ndtr((middle_um - edges / UM) / blur_um)
        return _binomial_residuals(expected, fractions, shots)

    order = np.argsort(edges)
    start = (edges.min() + np.trapezoid(fractions[order], edges[order])) / UM
    bounds = [-np.inf, _BLUR_UM[0], 0.0], [np.inf, _BLUR_UM[1], _WORST_READOUT]
    fit = least_squares(residuals, [start, 1.5, 0.02], bounds=bounds)
    sigma = np.sqrt(np.sum(np.linalg.pinv(np.asarray(fit.jac))[0] ** 2))
    return Estimate(float(fit.x[0] * UM), float(sigma * UM)), float(fit.x[1] * UM)


def fit_kick(trims: Complexes, cold: Floats, counts: Sequence[int] | Ints) -> tuple[complex, float]:
    """Fit the displacement α of a mode to how often it is found in its ground state.

    A trial trim g leaves the displacement α − g. A mode with n̄ thermal phonons is then in its
    ground state with the chance exp(−|α − g|²/(1 + n̄))/(1 + n̄).

    Args:
        trims: (T,): the trial trims g.
        cold: (T,): the share of the shots in which each trim left the mode in its ground state.
        counts: (T,): the number of shots with each trim.

    Returns:
        α, and the standard error of its real part and of its imaginary part.
    """
    shots = np.array(counts)

    def residuals(unknowns: Floats) -> Floats:
        real, imaginary, thermal, misread = unknowns
        overlap = np.exp(-(np.abs(real + 1j * imaginary - trims) ** 2) / (1 + thermal))
        expected = misread + (1 - 2 * misread) * overlap / (1 + thermal)
        priors = [thermal, misread / _USUAL_READOUT]  # most labs cool to below one phonon
        return np.append(_binomial_residuals(expected, cold, shots), priors)

    best = trims[cold.argmax()]
    bounds = [-np.inf, -np.inf, 0.0, 0.0], [np.inf, np.inf, np.inf, _WORST_READOUT]
    fit = least_squares(residuals, [best.real, best.imag, 0.05, 0.01], bounds=bounds)
    variances = np.square(np.linalg.pinv(np.asarray(fit.jac))[:2]).sum(axis=1)
    return complex(*fit.x[:2]), float(np.sqrt(variances.mean()))


def _binomial_residuals(expected: Floats, measured: Floats, shots: Floats) -> Floats:
    """The differences of two shares of `shots`, in standard errors.

    By Anscombe's transform, arcsin √p scatters by 1/(2√shots) whatever p is.
    """

    def transformed(share: Floats) -> Floats:
        return np.asarray(np.arcsin(np.sqrt((share * shots + 3 / 8) / (shots + 3 / 4))))

    return np.asarray(2 * np.sqrt(shots) * (transformed(expected) - transformed(measured)))
