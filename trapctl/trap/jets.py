"""Jets: all partial derivatives of a potential up to some order, along an array's last axis.

Entry i of a jet is ∂^α φ for α = EXPONENTS[i]. Lower orders come first, so a jet of lower order
is a leading slice: φ; x, y, z; xx, xy, xz, yy, yz, zz; xxx, ...
"""

from functools import cache
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from trapctl.arrays import Floats, Ints

MAX_ORDER = 4
EXPONENTS: Ints = np.array(
    [
        np.bincount(np.array(axes, dtype=int), minlength=3)
        for order in range(MAX_ORDER + 1)
        for axes in combinations_with_replacement(range(3), order)
    ]
)
_PLACES = {tuple(exponent): place for place, exponent in enumerate(EXPONENTS.tolist())}
_RAISED = np.array(
    [
        [_PLACES.get(tuple(exponent), len(EXPONENTS)) for exponent in (EXPONENTS + axis).tolist()]
        for axis in np.eye(3, dtype=int)
    ]
)
"""(3, 35): the place of each derivative's derivative by x, y and z, or one past the end."""


def size(order: int) -> int:
    """The length of a jet of this order."""
    return comb(order + 3, 3)


def span(order: int) -> slice:
    """The places of the derivatives of just this order."""
    return slice(size(order - 1), size(order))


def index(axes: str) -> int:
    """The place of a derivative, such as "xxy"."""
    return _PLACES[axes.count("x"), axes.count("y"), axes.count("z")]


@cache
def places(order: int) -> Ints:
    """The place (3, ..., 3) of each entry of the tensor of derivatives of one order."""
    found = [index("".join(axes)) for axes in product("xyz", repeat=order)]
    return np.reshape(found, (3,) * order)


def tensor(jet: Floats, order: int) -> Floats:
    """The gradient (..., 3) for order 1, the Hessian (..., 3, 3) for order 2, and so on."""
    return jet[..., places(order)]


def from_tensors(gradient: Floats, hessian: Floats) -> Floats:
    """The full jet of a potential that has only a gradient (..., 3) and a Hessian (..., 3, 3)."""
    jet = np.zeros((*np.broadcast_shapes(gradient.shape[:-1], hessian.shape[:-2]), len(EXPONENTS)))
    jet[..., places(1)], jet[..., places(2)] = gradient, hessian
    return jet


def monomials(offset: Floats) -> Floats:
    """δ^α/α! (..., 35) for offsets (..., 3), so that φ(r + δ) = jet · monomials(δ)."""
    powers = np.ones((*offset.shape, MAX_ORDER + 1))
    for order in range(1, MAX_ORDER + 1):
        powers[..., order] = powers[..., order - 1] * offset / order
    x, y, z = EXPONENTS.T
    return np.asarray(powers[..., 0, x] * powers[..., 1, y] * powers[..., 2, z])


def shifted(jet: Floats, offset: Floats) -> Floats:
    """The full jet at `offset` (..., 3) from where it was taken, by its Taylor series."""
    if not offset.any():
        return jet + offset[..., :1]  # Only to broadcast them.
    powers, entries, sums = _taylor_terms()
    terms = monomials(offset).take(powers, axis=-1) * jet.take(entries, axis=-1)
    return np.reshape(terms.reshape(-1, len(sums)) @ sums, (*terms.shape[:-1], -1))


def derivatives(jet: Floats) -> Floats:
    """The full jets (3, ..., 35) of ∂φ/∂x, ∂φ/∂y and ∂φ/∂z, with zeros for their highest order."""
    padded = np.append(jet, np.zeros((*jet.shape[:-1], 1)), axis=-1)
    return np.moveaxis(padded.take(_RAISED, axis=-1), -2, 0)


def taylor_rows(offset: Floats, order: int) -> Floats:
    """Matrices (..., size(order), 35) from a full jet to a shorter one at `offset` (..., 3)."""
    padded = np.append(monomials(offset), np.zeros((*offset.shape[:-1], 1)), axis=-1)
    return padded.take(_differences(order), axis=-1)


@cache
def _differences(order: int) -> Ints:
    """The place of β − α for each α up to `order` and each β, or one past the end."""
    gaps = (EXPONENTS - EXPONENTS[: size(order), None]).tolist()
    return np.array([[_PLACES.get(tuple(gap), len(EXPONENTS)) for gap in row] for row in gaps])


@cache
def _taylor_terms() -> tuple[Ints, Ints, Floats]:
    """The places of β − α and of β in all terms of `shifted`, and the matrix that sums by α."""
    rows, entries = np.nonzero(_differences(MAX_ORDER) < len(EXPONENTS))
    return _differences(MAX_ORDER)[rows, entries], entries, np.eye(len(EXPONENTS))[rows]


def unshifted(weights: Floats, offset: Floats) -> Floats:
    """The adjoint of `shifted`: weights · shifted(jet, δ) = unshifted(weights, δ) · jet."""
    return np.asarray((weights[..., None, :] @ taylor_rows(offset, MAX_ORDER))[..., 0, :])


def contraction(*vectors: Floats) -> Floats:
    """Weights (..., 35) whose product with a jet is its derivative along each of `vectors`."""
    outer = np.ones((*np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors)), 1))
    for vector in vectors:
        outer = (outer[..., None] * vector[..., None, :]).reshape(*outer.shape[:-1], -1)
    return weights_of(outer, len(vectors))


def weights_of(flat_tensor: Floats, order: int) -> Floats:
    """Weights (..., 35) that contract a flattened tensor (..., 3^order) with a jet's own."""
    return np.asarray(flat_tensor @ np.eye(len(EXPONENTS))[places(order).ravel()])
