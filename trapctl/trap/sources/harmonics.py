"""Least-squares fits of harmonic polynomials.

A potential obeys Laplace's equation, which leaves 2n + 1 terms of degree n. So few terms average
the noise of a field solver away, where differences of its values would amplify it.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import null_space, qr_multiply, solve_triangular
from scipy.special import factorial, perm

from trapctl.arrays import Floats, Ints
from trapctl.trap import jets

MAX_DEGREE = 8
_ROWS_PER_TERM = 1.5
"""A fit has at least this many samples for each term, so that its residual shows the noise."""
_CLEAR_OF_NOISE = 1.5
"""Terms that are left out count as signal once their power is this many times the noise's."""
_DEPENDENT = 1e-6
"""A term this close to a sum of earlier ones cannot be told from them on the sampled points."""
_POWERS: Ints = np.array(
    sorted((p for p in product(range(MAX_DEGREE + 1), repeat=3) if sum(p) <= MAX_DEGREE), key=sum)
)


@dataclass(frozen=True, eq=False)
class Fit:
    """Polynomials about one centre, for each of E columns of samples."""

    centre: Floats
    coefficients: Floats
    """(E, terms), for offsets in units of each column's radius."""
    radius: Floats
    """(E,): how far from the centre the fitted samples reach."""
    residual: Floats
    """(E,): the rms misfit in volts. That of a field is multiplied by the radius."""
    curvature_error: Floats
    """(E,): the standard error of the curvature, in V/m², if the misfit is noise."""

    def jets(self, point: Floats, order: int) -> Floats:
        """Jets (E, size(order)) at a point (3,) near the centre."""
        exponents = jets.EXPONENTS[: jets.size(order)]
        result = np.empty((len(self.radius), len(exponents)))
        for radius in np.unique(self.radius):
            columns = self.radius == radius
            terms = _terms((point - self.centre)[None] / radius, exponents)[:, 0]
            result[columns] = self.coefficients[columns] @ terms.T / radius ** exponents.sum(axis=1)
        return result

    def or_better(self, other: "Fit") -> "Fit":
        """For each column, the fit about this centre that knows its curvature better."""
        keep = self.curvature_error <= other.curvature_error
        return Fit(
            self.centre,
            np.where(keep[:, None], self.coefficients, other.coefficients),
            np.where(keep, self.radius, other.radius),
            np.where(keep, self.residual, other.residual),
            np.where(keep, self.curvature_error, other.curvature_error),
        )


def fit_harmonics(centre: Floats, points: Floats, values: Floats) -> Fit | None:
    """Fit potentials (M, E) or fields (M, 3, E), each to the degree that suits it best.

    There is no fit if the points (M, 3) cannot fix a curvature, as when they lie in a plane.
    """
    radius = float(np.linalg.norm(points - centre, axis=1).max())
    offsets = (points - centre) / radius
    skipped = int(values.ndim == 3)  # a field says nothing of the constant term
    if skipped:
        design = np.concatenate(list(_terms(offsets, jets.EXPONENTS[1:4])))[:, 1:]
        values = -radius * np.concatenate(list(values.transpose(1, 0, 2)))
    else:
        design = _terms(offsets, jets.EXPONENTS[:1])[0]
    design = design[:, : int(len(design) / _ROWS_PER_TERM)]

    # The terms rise in degree, so one factorisation holds the fit of every degree.
    projected, triangle = qr_multiply(design, values.T, mode="right")
    independent = np.abs(np.diag(triangle)) > _DEPENDENT * np.sqrt(len(design))
    sizes = [(degree + 1) ** 2 - skipped for degree in range(2, MAX_DEGREE + 1)]
    sizes = [size for size in sizes if size <= len(independent) and independent[:size].all()]
    best, floor = None, None
    for size in reversed(sizes):
        inverse = solve_triangular(triangle[:size, :size], np.eye(size))
        solution = inverse @ projected[:, :size].T
        misfit = values - design[:, :size] @ solution
        residual = np.sqrt((misfit**2).sum(axis=0) / (len(design) - size))
        # Terms that are left out, and stand clear of the noise, bias the rest. That does not
        # average away as noise does.
        floor = residual if floor is None else floor
        left_out = projected[:, size : sizes[-1]]
        signal = (left_out**2).sum(axis=1) - _CLEAR_OF_NOISE * left_out.shape[1] * floor**2
        error = np.sqrt(residual**2 + np.maximum(signal, 0))
        spread = 2 * np.linalg.norm(inverse[4 - skipped : 9 - skipped]) / radius**2
        coefficients = np.zeros((len(residual), (MAX_DEGREE + 1) ** 2))
        coefficients[:, skipped : skipped + size] = solution.T
        fit = Fit(centre, coefficients, np.full_like(residual, radius), residual, spread * error)
        best = fit if best is None else best.or_better(fit)
    return best


def _terms(offsets: Floats, derivatives: Ints) -> Floats:
    """The `derivatives` (D, 3) of each harmonic polynomial at `offsets` (M, 3): (D, M, terms)."""
    x, y, z = (np.vander(axis, MAX_DEGREE + 1, increasing=True).T for axis in offsets.T)
    left = np.maximum(_POWERS - derivatives[:, None], 0)
    factors = perm(_POWERS, derivatives[:, None]).prod(axis=2)
    monomials = x[left[..., 0]] * y[left[..., 1]] * z[left[..., 2]]
    return np.asarray(monomials.transpose(0, 2, 1) @ (factors[..., None] * _basis()))


@cache
def _basis() -> Floats:
    """The monomials' coefficients (monomials, terms) in polynomials orthogonal on the sphere."""
    places = {tuple(power): place for place, power in enumerate(_POWERS.tolist())}
    laplacian = np.zeros((len(_POWERS), len(_POWERS)))
    for (power, place), axis in product(places.items(), range(3)):
        if power[axis] >= 2:
            lower = tuple(n - 2 * (k == axis) for k, n in enumerate(power))
            laplacian[places[lower], place] = power[axis] * (power[axis] - 1)
    blocks = []
    for degree in range(MAX_DEGREE + 1):
        own = _POWERS.sum(axis=1) == degree
        # With these weights the plain dot product is the one that rotations preserve.
        weights = np.sqrt(factorial(degree) / factorial(_POWERS[own]).prod(axis=1))
        block = np.zeros((len(_POWERS), 2 * degree + 1))
        block[own] = weights[:, None] * null_space(laplacian[:, own] * weights)
        blocks.append(block)
    return np.hstack(blocks)
