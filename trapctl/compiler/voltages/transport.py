"""Voltages for wells that travel.

At each waypoint the wells' constraints are met, with the force m q̈ added to the field. The voltages
depart as little as that needs from a plain blend of the holds on either side. Where the limits do
not allow every constraint, the lesser curvatures give way first, and the fields last: the ions keep
to their path as long as they are held at all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Floats
from trapctl.compiler.voltages.compromise import compromises, least_felt
from trapctl.compiler.voltages.constraints import FIELD_UNIT, FIELDS
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.compiler.voltages.limits import Freedom
from trapctl.compiler.voltages.pace import adiabatic_time, slewing_time
from trapctl.compiler.voltages.path_constraints import PathConstraints, path_constraints
from trapctl.compiler.voltages.waypoints import SPLINE_DEGREE, place_in_words
from trapctl.errors import UnreachableError
from trapctl.margins import Margin
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.layers import Layer
from trapctl.schedule.timing import Timing
from trapctl.trap.crystal import crystal_at
from trapctl.units import ANGULAR_MHZ, NM

_HEADROOM_SHARE = 0.85
"""The share of each DAC's range that the waypoints may use. The rest is left for pre-distortion."""
_GRAZING = 4e-3
"""A hold may lie at a limit, and the samples beside it then pass that limit a little. Other
channels take over up to this share of the range. More would put a kink into the waveform."""
_SOFTEST = 0.05 * ANGULAR_MHZ
"""A mode that is softer than this counts as lost. A stray field of 1 V/m would move it by 25 µm."""
_FIRM = 0.5
"""Wells that keep this share of their lowest frequency on the way need no higher voltages."""
_WORTHWHILE = 1.1
"""Higher voltages bring more noise, so they must raise the lowest frequency by this factor."""
_CLEAR_GAIN, _BEARABLE_SLOPE = 1.2, 3.0
"""A gain by the first factor is worth voltages that are steeper by up to the second. Those that are
so much softer have given up the computing curvatures too."""
_ON_THE_PATH = 300 * NM
"""How far a well may lie off its path. Within this, shimming can still cancel the swing."""


@dataclass(frozen=True, eq=False)
class _Solution:
    """The voltages at K waypoints, and how they hold the ions there."""

    volts: Floats
    """(K, C)."""
    omega: Floats
    """(K, 3P): the normal modes of the groups, rising. One that is not confined counts as zero."""
    margin: Margin
    firmness: int = 0
    """The number of the compromise that these are, counted from the gentlest."""


def transport_volts(
    apparatus: Apparatus,
    envelope: Envelope,
    block: Layer,
    times: Floats,
    ends: Floats,
    firmness: int | None = None,
) -> tuple[Floats, Margin, Freedom]:
    """Find the voltages that lead the wells along the paths of `block`.

    Args:
        apparatus: The lab.
        envelope: The limits of its DACs.
        block: The paths and the frequency ramps.
        times: (T,): in seconds into `block`.
        ends: (2, C): the voltages of the holds on either side.
        firmness: The number of the compromise to take, if it holds the ions. By default it is the
            one that is most worthwhile for this very block.

    Returns:
        The voltages (T, C) at `times`, the margin by which they keep the ions on their paths, and
        the changes to them that the ions would feel least.

    Raises:
        UnreachableError: If the wells cannot be held on the way, however slowly they travel.
    """
    constraints = path_constraints(apparatus, block, ends)
    waypoints = constraints.waypoints
    solution = _solved(constraints, block, envelope, waypoints.acceleration, firmness)
    if not solution.margin.is_kept:
        _solved_slowly(constraints, block, envelope)
    spline = make_interp_spline(waypoints.times, solution.volts, k=SPLINE_DEGREE)
    volts = np.asarray(spline(np.clip(times, *waypoints.times[[0, -1]])))

    def basis(waypoint: int) -> Floats:
        rows = constraints.rows[waypoint] * constraints.weights[..., None]
        return least_felt(np.concatenate(rows)[:, envelope.free])

    freedom = Freedom(envelope.including(ends), waypoints.times, basis, _GRAZING)
    return volts, solution.margin, freedom


def best_firmness(apparatus: Apparatus, envelope: Envelope, block: Layer, ends: Floats) -> int:
    """The number of the compromise that suits `block` between the holds `ends`, if it is slow."""
    constraints = path_constraints(apparatus, block, ends)
    return _solved(constraints, block, envelope, 0 * constraints.waypoints.acceleration).firmness


def transport_time(
    apparatus: Apparatus, envelope: Envelope, block: Layer, ends: Floats, timing: Timing
) -> float:
    """The least time in which the DACs can lead the wells of `block` without stirring a mode.

    Args:
        apparatus: The lab.
        envelope: The limits of its DACs.
        block: Paths and frequency ramps that all last equally long. How long makes no difference.
        ends: (2, C): the voltages of the holds on either side.
        timing: What the hardware asks of a layer.
    """
    solution = _solved_slowly(path_constraints(apparatus, block, ends), block, envelope)
    farthest = max(path.length for _, path in block.paths())
    least = timing.default_transport(farthest, float(solution.omega.min()))
    return adiabatic_time(solution.omega, max(least, slewing_time(solution.volts, envelope)))


def _solved_slowly(constraints: PathConstraints, block: Layer, envelope: Envelope) -> _Solution:
    """The solution for ions that travel very slowly. If that fails, no duration will help."""
    solution = _solved(constraints, block, envelope, 0 * constraints.waypoints.acceleration)
    if not solution.margin.is_kept:
        raise UnreachableError(
            f"{solution.margin.cause} No duration helps. It takes wider [limits], more electrodes "
            "that can change, or another place: `trapctl trap` shows where a well can be held."
        )
    return solution


def _solved(
    constraints: PathConstraints,
    block: Layer,
    envelope: Envelope,
    acceleration: Floats,
    firmness: int | None = None,
) -> _Solution:
    """The gentlest voltages within the limits that hold the ions firmly, or else the firmest.

    They also give the groups of ions their `acceleration` (K, P, 3). A `firmness` names the
    compromise to take instead, if that holds them.
    """
    blend, weights, free = constraints.blend, constraints.weights, envelope.free
    residuals = constraints.residuals.copy()
    residuals[..., FIELDS] -= (constraints.trap.axes @ acceleration[..., None])[..., 0] / FIELD_UNIT
    rows = (constraints.rows * weights[..., None])[..., free].reshape(len(blend), -1, free.sum())
    wanted = (residuals * weights).reshape(len(blend), -1)
    middle, half = (envelope.low + envelope.high) / 2, (envelope.high - envelope.low) / 2
    held = np.abs(blend - middle).max(axis=0)
    room = np.maximum(_HEADROOM_SHARE * half, held + _GRAZING * half / 4)
    low, high = ((middle + side * room - blend)[:, free] for side in (-1, 1))

    best = None
    for number, change in enumerate(compromises(rows, wanted, low, high)):
        volts = blend.copy()
        volts[:, free] += change
        unmet = residuals - (constraints.rows @ (volts - blend)[:, None, :, None])[..., 0]
        found = _judged(constraints, block, volts, unmet[..., FIELDS] * FIELD_UNIT)
        found = replace(found, firmness=number)
        if number == firmness and found.margin.is_kept:
            return found
        if best is None or not best.margin.is_kept or _is_worthwhile(found, best):
            best = found
        is_firm = best.margin.is_kept and best.omega.min() > _FIRM * best.omega[[0, -1]].min()
        if is_firm and number >= (firmness or 0):
            break
    assert best is not None
    return best


def _is_worthwhile(firmer: _Solution, gentler: _Solution) -> bool:
    """Whether the `firmer` voltages gain more by their higher frequency than they cost.

    Steeper voltages need more pre-distortion, and any error of a filter acts in proportion to their
    slope. It moves an ion by that over ω², so the frequency must rise as the root of the slope.
    """
    steep, gentle = (np.abs(np.diff(one.volts, axis=0)).max() for one in (firmer, gentler))
    needed = max(_WORTHWHILE, np.sqrt(steep / gentle))
    if steep < _BEARABLE_SLOPE * gentle:
        needed = min(needed, _CLEAR_GAIN)
    return firmer.margin.is_kept and firmer.omega.min() > needed * gentler.omega.min()


def _judged(constraints: PathConstraints, block: Layer, volts: Floats, unmet: Floats) -> _Solution:
    """How `volts` (K, C) hold the ions, given the force per mass (K, P, 3) that they leave `unmet`.

    A well lies off its path by up to that force over its least stiffness.
    """
    trap = constraints.trap
    crystal = crystal_at(trap, trap.potential(volts), np.zeros(trap.sites.shape))
    weights = np.repeat(trap.mass_weights, 3)
    stiffness = crystal.hessian * weights[:, None] / weights
    squares = np.linalg.eigvalsh(stiffness)
    own = np.linalg.eigvalsh(crystal.stiffness)[..., 0].clip(_SOFTEST**2)
    shares = 1 - np.linalg.norm(unmet, axis=-1) / own / _ON_THE_PATH
    for soft in np.flatnonzero(squares[:, 0] < 2 * _SOFTEST**2):
        part = np.abs(np.linalg.eigh(stiffness[soft])[1][:, 0]).argmax() // 3
        shares[soft, part] = min(shares[soft, part], squares[soft, 0] / _SOFTEST**2 - 1)

    cause = ""
    if (shares < 0).any():
        waypoint, part = np.argwhere(shares < 0)[0]
        place = place_in_words(trap.sites[waypoint, part], *(path for _, path in block.paths()))
        cause = (
            f"the well of ion {constraints.waypoints.parts[part].ions[0]} is lost near {place}: "
            "no voltages within the limits hold it there."
        )
    return _Solution(volts, np.sqrt(squares.clip(0)), Margin(float(shares.min()), cause))
