"""Split panels until the field at the ions has settled.

By reciprocity, an electrode's potential at an ion is the charge that a probe at the ion induces on
that electrode. Galerkin's method errs in it by the product of two errors: that of the electrode's
own charges, and that of the charges that the probe induces. So a panel is cut across a direction in
which both miss their boundary condition. Gaps near the ions get fine panels, and faces that the
ions cannot see keep large ones. This is Becker and Rannacher's dual-weighted residual.

The error is estimated from how much the fields at the ions change as the panels are refined.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import InputError
from trapctl.progress import Progress
from trapctl.trap import jets
from trapctl.trap.solids.equations import solved
from trapctl.trap.solids.field import (
    POINTS_AT_ONCE,
    SMOOTH,
    distances_to,
    harmonics,
    potential_jets,
)
from trapctl.trap.solids.matrix import assembled, clustered
from trapctl.trap.solids.panels import SHAPES, Panels, extent, inherited, split
from trapctl.trap.solids.sites import Sites, find_ion_sites
from trapctl.trap.solids.workers import on_all_cores
from trapctl.units import UM

# Each round makes this many cuts for each panel. More would waste panels, and fewer would waste
# rounds. The error then falls to about a third in two rounds.
_GROWTH = 0.3
_FEWEST_CUTS = 120
# So many rounds on the RF alone place its nulls to about a tenth of their height.
_SCOUTING_ROUNDS = 5
# A finely drawn curved surface needs no more once this share of the energy is all that is left.
_SCOUTED = 1e-5
# A panel starts no longer than this many times its distance from the ions, so that the charge which
# a probe induces on it is resolved well enough to steer the first cuts.
_LONGEST = 3
# Where the density changes by this share between a panel's middle and its side, the side is an edge
# of the metal. The cut is then made at a quarter of the way from it.
_STEEP = 0.6
# A panel is cut no thinner than this share of its length. Rounding errors go as its inverse square.
_THINNEST = 4e-5
# Three dipoles and five quadrupoles probe the field and the curvature, each with two weights.
_PROBES = 16
# The equations are solved to this share of the tolerance, and those of the probes to this error.
_EQUATION_SHARE = 0.1
_PROBE_ERROR = 3e-3
# At the ends of the trap every DC electrode is weak. Errors there count against this share of the
# strongest effect that any has elsewhere.
_WEAKEST_DC = 0.3
# An effect below this, per volt, is that of a shielded electrode. Its relative error is of no use.
_FAINTEST = 3e-3
# Measured: the matrix and its preconditioner, and the vectors of each right-hand side.
_BYTES_A_PANEL = 115e3
_BYTES_A_COLUMN = 450


@dataclass(frozen=True)
class Goal:
    """What is asked of a solution."""

    tolerance: float | None = None
    """The relative error of the fields and curvatures at the ions. See `tolerance_at`."""
    heights: tuple[float, float] | None = None
    """The range of y in which the ions are, if there are nulls at several heights."""
    places: tuple[tuple[float, float], ...] = ()
    """Points (x, z) near which ions are wanted, beside those that the solver finds itself."""
    memory: float = 8e9
    """The most bytes that solving may take."""

    def tolerance_at(self, panels: int) -> float:
        """By default it is 0.3 %, and 0.05 % for as long as a round takes only a few seconds.

        A chip's dimensions are seldom known to better than 0.3 % of the ions' height.
        """
        return self.tolerance or (5e-4 if panels < 2000 else 3e-3)


@dataclass(frozen=True, eq=False)
class SurfaceCharges:
    """The charges of each electrode at 1 V, with the others and infinity at 0 V."""

    panels: Panels
    charges: Floats
    """The charges (3P, K), three numbers a panel, for the RF and then each DC electrode."""
    sites: Sites
    errors: Floats
    """(2,): the estimated relative error at the sites, of the RF and of the DC electrodes."""


@dataclass(frozen=True, eq=False)
class _Round:
    panels: Panels
    charges: Floats
    """The three coefficients of each panel's charge (P, 3, K), for each of the K potentials."""
    residuals: Floats
    """(P, 2, K): the root of the energy that a cut across u or v would about gain."""


def solve(drawn: Panels, volts: Floats, goal: Goal, progress: Progress) -> SurfaceCharges:
    """Find the charges on some conductors, to the tolerance of the `goal`.

    Args:
        drawn: Panels that cover the conductors.
        volts: (C, K): the voltage of each conductor, with the RF and then each DC electrode at 1 V.
        goal: The tolerance and the limits.
        progress: Is told how far the work has come, in per cent.
    """
    count = volts.shape[1]
    check_room(len(drawn), count, goal)
    progress(0, 100)
    scouted = _scouted(drawn, volts[:, :1])
    sites = find_ion_sites(drawn, volts, scouted.panels, scouted.charges, goal.heights, goal.places)
    _check_scale(sites)
    panels = _graded(drawn, sites.points)
    check_room(len(panels), count, goal)

    def sides(panels: Panels) -> Floats:
        return np.concatenate([_voltages(panels, volts), _probes(panels, sites)], axis=2)

    guess: Floats = np.zeros((len(panels), 3, count + _PROBES))
    strengths = np.ones(count)
    history: list[tuple[Floats, float]] = []
    done = 0
    while True:
        tolerance = goal.tolerance_at(len(panels))
        allowed = np.full(guess.shape[2], _PROBE_ERROR)
        allowed[:count] = _EQUATION_SHARE * tolerance * np.sqrt(strengths)
        # A patch at 1 V that is as wide as the ions are high has an energy of about that height.
        found = _solved_round(panels, sides, guess, allowed**2 * sites.clearances.min())
        own = found.charges[..., :count]
        effects = _effects(found.panels, own, sites)
        scales = _scales(effects)
        strengths = np.median(scales, axis=0)
        of_electrodes = np.linalg.norm(found.residuals[..., :count] / strengths, axis=2)
        gains = of_electrodes * np.linalg.norm(found.residuals[..., count:], axis=2)
        history.append((effects, float(gains.sum())))
        errors = _estimated_errors(history, scales)
        if errors.max() <= tolerance:
            return SurfaceCharges(found.panels, own.reshape(-1, count), sites, errors)

        # The work grows about as the inverse root of the error.
        done = max(done, round(100 * np.sqrt(tolerance / errors.max())))
        progress(done, 100)
        panels, guess = _refined(found, gains, own / strengths, _GROWTH)
        if _bytes_for(len(panels), count) > goal.memory:
            raise InputError(
                f"the field solver reached an error of {errors.max():.2g} with {len(found.panels)} "
                f"panels, and more would not fit in {goal.memory / 1e9:g} GB. Under [trap], raise "
                "tolerance or memory_gb."
            )


def _bytes_for(panels: float, electrodes: int) -> float:
    growth = log(max(panels, 10_000), 10_000)  # The tree of clusters gets deeper.
    return panels * (_BYTES_A_PANEL * growth + _BYTES_A_COLUMN * (electrodes + _PROBES))


def check_room(panels: int, electrodes: int, goal: Goal) -> None:
    """Refuse a drawing if even the two rounds that give a first error estimate would not fit."""
    needed = _bytes_for(panels * (1 + _GROWTH) ** 2, electrodes)
    if needed > goal.memory:
        raise InputError(
            f"the drawing has {panels} flat faces or more, and solving it needs at least "
            f"{needed / 1e9:.2g} GB. The limit is {goal.memory / 1e9:g} GB. Export curved surfaces "
            "more coarsely, leave out parts far from the ions, or raise memory_gb under [trap]."
        )


def _check_scale(sites: Sites) -> None:
    """No ion trap holds its ions nearer than 2 µm to the metal, or farther than 30 mm."""
    if sites.are_nulls and not 2 * UM <= sites.clearances[0] <= 30e3 * UM:
        raise InputError(
            f"the RF null is {sites.clearances[0] / UM:.3g} µm from the metal, which no ion trap "
            "has. Check the drawing's unit."
        )


def _scouted(panels: Panels, volts: Floats) -> _Round:
    """A rough solution for the RF alone, refined wherever it gains the most energy."""
    allowed = np.array([1e-7 * extent(panels[volts[panels["conductor"], 0] != 0])])
    guess: Floats = np.zeros((len(panels), 3, 1))
    for _ in range(_SCOUTING_ROUNDS):
        found = _solved_round(panels, lambda panels: _voltages(panels, volts), guess, allowed)
        gains = found.residuals[..., 0] ** 2
        energy = volts[found.panels["conductor"], 0] @ found.charges[:, 0, 0]
        if gains.sum() < _SCOUTED * energy:
            break
        panels, guess = _refined(found, gains, found.charges, _GROWTH / 4)
    return found


def _graded(panels: Panels, sites: Floats) -> Panels:
    while (long := panels["lengths"] > _LONGEST * distances_to(panels, sites)[:, None]).any():
        panels = split(panels, 0.5 * long)[0]
    return panels


def _voltages(panels: Panels, volts: Floats) -> Floats:
    """The moments (P, 5, K) of the potential that each electrode should have on each panel."""
    moments = np.zeros((len(panels), SHAPES, volts.shape[1]))
    moments[:, 0] = volts[panels["conductor"]]
    return moments


def _probes(panels: Panels, sites: Sites) -> Floats:
    """The moments (P, 5, 16) of the potentials of three dipoles and five quadrupoles at each site.

    One solution serves all sites, whose probes are summed with the cosine and the sine of a random
    phase. Each kind is summed on its own, so that a mirror-symmetric trap is cut symmetrically.
    The quadrupoles xx − yy and 2xy are halved, to match the others.
    """
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(sites.points))
    weights = np.column_stack([np.cos(phases), np.sin(phases)])
    scales = sites.clearances[:, None] ** np.repeat([2, 3], [3, 5]) * np.repeat([1, 0.5], [6, 2])

    def summed(group: Ints) -> Floats:
        total = np.zeros((SHAPES * len(panels), _PROBES // 2, 2))
        for rows in np.array_split(group, 1 + len(group) // POINTS_AT_ONCE):
            each = harmonics(panels, sites.points[rows], 2, SMOOTH, SHAPES)[..., 1:]
            total += np.tensordot(each * scales[rows, None], weights[rows], (0, 0))
        return total

    groups = np.array_split(np.arange(len(weights)), min(len(weights), 8))
    return np.reshape(sum(on_all_cores(summed, groups)), (len(panels), SHAPES, -1))


def _solved_round(
    panels: Panels, sides: Callable[[Panels], Floats], guess: Floats, allowed: Floats
) -> _Round:
    """Solve on these `panels` for the potentials' moments `sides`, to the energies `allowed`."""
    order, tree = clustered(panels)
    panels = panels[order]
    matrix = assembled(panels, tree)
    wanted, columns = sides(panels), guess.shape[2]
    start = guess[order].reshape(-1, columns)
    charges = solved(matrix, wanted[:, :3].reshape(-1, columns), start, allowed)
    missed = wanted[:, 3:] - matrix.quadratic_moments(charges).reshape(-1, 2, columns)
    # A quadratic shape's own energy is nearly a fixed share of that of the slope along it.
    energies = matrix.diagonal.reshape(-1, 3, 1)[:, 1:]
    return _Round(panels, charges.reshape(guess.shape), missed / np.sqrt(energies))


def _refined(found: _Round, gains: Floats, own: Floats, growth: float) -> tuple[Panels, Floats]:
    """Make the cuts with the largest `gains` (P, 2). Returns the panels, and charges to start from.

    The electrodes' `own` charges (P, 3, K) show on which side of a panel an edge lies.
    """
    gains = gains * (found.panels["lengths"] > _THINNEST * found.panels["lengths"][:, ::-1])
    ranked = np.sort(gains.ravel())[::-1]
    count = min(max(int(growth * len(gains)), _FEWEST_CUTS), len(ranked) // 2)
    chosen = gains > 0.99 * ranked[count]  # The margin takes in the mirror image of each cut.
    means = own[:, :1]
    slopes, squares = (own[:, 1:] * means).sum(axis=2), (means**2).sum(axis=2)
    places = 0.5 + 0.25 * np.sign(slopes) * (np.abs(slopes) > _STEEP * squares)
    children, parents = split(found.panels, places * chosen)
    return children, inherited(found.charges[parents], found.panels[parents], children)


def _effects(panels: Panels, charges: Floats, sites: Sites) -> Floats:
    """Each electrode's jet (S, K, 10) at the sites, with lengths in units of their clearance."""
    found = potential_jets(panels, charges.reshape(3 * len(panels), -1), sites.points, 2)
    orders = jets.EXPONENTS[: jets.size(2)].sum(axis=1)
    return np.asarray(found * sites.clearances[:, None, None] ** orders)


def _sizes(effects: Floats) -> Floats:
    """The field or the largest curvature (S, K) of some `effects`, whichever is more."""
    fields = np.linalg.norm(jets.tensor(effects, 1), axis=-1)
    return np.asarray(np.maximum(fields, np.linalg.norm(jets.tensor(effects, 2), 2, (-2, -1))))


def _scales(effects: Floats) -> Floats:
    """What errors (S, K) are measured against: the RF's own effect, and the strongest DC effect."""
    scales = _sizes(effects)
    dc = scales[:, 1:].max(axis=1, initial=0)
    scales[:, 1:] = np.maximum(dc, _WEAKEST_DC * dc.max())[:, None]
    return np.maximum(scales, _FAINTEST)


def _estimated_errors(history: list[tuple[Floats, float]], scales: Floats) -> Floats:
    """The relative errors (2,) of the RF and the DC, from each round's effects and summed gains.

    The error falls as the gains do. So the change over the last two rounds is to the error that is
    left as the gains that were made are to those that are left. One round alone may change little
    by chance, and for the same reason the error is never taken as less than half the change.
    """
    if len(history) < 3:
        return np.ones(2)
    (before, gains_before), (between, _), (now, gains_left) = history[-3:]
    changes = (np.maximum(_sizes(now - before), _sizes(now - between)) / scales).max(axis=0)
    share = np.clip(gains_left / max(gains_before - gains_left, gains_left / 3), 0.5, None)
    return np.asarray(share * np.array([changes[0], changes[1:].max(initial=0)]))
