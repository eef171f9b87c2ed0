"""How the ions answer errors of the voltages during a block that is planned, but has no codes.

The ions are taken to keep to their planned paths. The trap is expanded at a few dozen points of the
way, which gives the stiffness K(t) of all their modes, and from that the same `Sensitivity` that
rounding uses on played codes. This takes a tenth of the time of playing the block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, tau

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Complexes, Floats
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.voltages.waypoints import centres_at
from trapctl.errors import UnreachableError
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.interval import TILTS, Interval
from trapctl.gaussian.slices import STEP_ANGLE, sliced
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import Electronics
from trapctl.model.mode_functions import ModeFunctions, Pairs, mode_amplitudes
from trapctl.model.modes import mode_order
from trapctl.model.sensitivity import Sensitivity
from trapctl.ramps.motion import Drive
from trapctl.ramps.profiles import SqueezeRamp, smooth_step
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Well, turned
from trapctl.trap import jets
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.units import UM, US

_STRIDE = 6
"""The voltages are sampled in every sixth slice. That is nearly four times in each period of the
fastest mode, so no product of a smooth error with a mode function is aliased."""
_REST_PERIODS = 6
"""The ions rest for so many periods of their slowest mode on either side of a block. An error that
fades in and out over that time kicks them by under 0.1 % of the distance by which it moves them."""
_KNOTS, _KNOT_DISTANCE = 24, 2 * UM
"""The trap is expanded at this many moments for each span of change, and at one more for each such
distance of the way."""
_LONGEST_CORRECTION = 1 * UM
"""The compiler refuses wells that lie even a third as far off their path."""
_NEIGHBOURS = 2
"""So many idle wells beside a block count too. Farther ones hardly feel its electrodes."""
_BRIEF_PAUSE = 10 * US
"""Spans of change with no longer a pause between them form one block, so that their effects add as
amplitudes. After a longer pause, a plan no longer fixes the phase between them."""
_LONGEST = 500 * US
"""A longer block would take gigabytes, and is left out. Kicks and leaks fall as ramps lengthen."""


@dataclass(frozen=True, eq=False)
class PlannedResponse:
    """The first-order response of Q modes during one block, with a rest on either side of it.

    The first M of them are computing modes. The voltages of the C channels are sampled T times.
    """

    volts: Floats
    """(T, C): what the electrodes should see."""
    times: Floats
    """(T,): evenly spaced, in seconds into the block. The first are negative."""
    fading: Floats
    """(T,): rises from 0 to 1 during the first rest, and falls again during the last."""
    computing: int
    """M."""
    sensitivity: Sensitivity
    """Its pairs join each computing mode that the block changes to the other modes of its ions."""
    tilting: Complexes
    """(T, P, n, 3): the hop within each pair, in each sample, from 1 V/m² of the xy, xz or yz
    curvature at each of the n ions."""
    places: Floats
    """(T, n, 3): where those ions are."""
    partner_omega: Floats
    """(P,): the frequency of each pair's mode that carries no state."""
    least_gap: float
    """The least |Δω| between such a mode and a computing mode of its ion, at the start."""
    field_per_volt: float
    """The rms field along one axis at the idle ions, if each channel is off by 1 V rms."""
    reach: Floats
    """(Q,): the largest distance, in metres, by which a mode with |α| = 1 swings its ions."""
    reach_shares: Floats
    """(Q,): the largest share of the distance between the two nearest ions by which it does so."""

    def effects(self, errors: Floats) -> tuple[Complexes, Complexes]:
        """What E `errors` (E, T, C) of the voltages at the electrodes do, channel by channel.

        Returns:
            The kick α (E, Q, C) of each mode, and the amplitude (E, P, C) with which a phonon hops
            within each of the P pairs.
        """
        effects = self.sensitivity.of_smooth(errors * self.fading[:, None], _STRIDE)
        return effects[:, self.sensitivity.kicks], effects[:, self.sensitivity.hops]


def planned_blocks(layer: Layer) -> Iterator[Layer]:
    """Cut `layer` into its spans of change, with each gate alone among idle wells.

    Wells that end elsewhere are kept together, since one may have to make way for another. Resonant
    drives are left out.
    """
    poses = layer.start.poses != layer.end.poses
    movers = set(np.flatnonzero(poses.any(axis=1)).tolist())
    gates = [set(one.modes) for one in layer.operations if movers.isdisjoint(one.modes)]
    for modes in [*gates, movers]:
        end = layer.start.with_omega(modes, [layer.omega_end[mode] for mode in modes])
        end = end.with_wells([well for well in layer.end.wells if well.modes[0] in modes])
        own = (t for t in layer.tracks if not isinstance(t.profile, Drive | SqueezeRamp))
        tracks = tuple(track for track in own if track.mode in modes)
        alone, held = Layer.between(layer.start, end, layer.duration, tracks), layer.start
        for first, last, during in alone.busy_spans(_BRIEF_PAUSE):
            # Rounding the times lets a block that is only played later compare equal.
            shifted = tuple(replace(t, start=round(t.start - first, 16)) for t in during)
            reached = alone.configuration(last)
            if last - first < _LONGEST:
                yield Layer.between(held, reached, round(last - first, 16), shifted)
            held = reached


def planned_response(sampler: Sampler, block: Layer) -> PlannedResponse:
    """The response during one of the `planned_blocks`, under the voltages that `sampler` finds.

    Raises:
        UnreachableError: If no voltages hold the ions as the block asks.
    """
    lab, wells = sampler.apparatus, _wells_near(block)
    ions = [ion for well in wells for ion in well.ions]
    ends = [sampler.crystal(side) for side in (block.start, block.end)]
    omega = np.sqrt([one.local_modes.omega_squared[ions] for one in ends])
    step, rest = STEP_ANGLE / omega.max(), _REST_PERIODS * tau / omega.min()
    edges = np.arange(ceil((block.duration + 2 * rest) / step) + 1) * step - rest
    times = edges[0] + (np.arange(0, 2 * (len(edges) - 1), _STRIDE) + 0.5) * step / 2

    ways = np.zeros(len(block.omega))
    for track, path in block.paths():
        ways[track.mode] += path.length
    count = _KNOTS * len(block.busy_spans()) + int(ways.max() / _KNOT_DISTANCE)
    knots = np.linspace(0, block.duration, count)
    moments, places = np.unique(np.append(times.clip(0, knots[-1]), knots), return_inverse=True)
    holds = np.array([sampler.hold(block.start), sampler.hold(block.end)])
    volts, margin, _ = sampler.along(block, moments, holds, knots[-1])
    if not margin.is_kept:
        raise UnreachableError(margin.cause)
    volts, at_knots = np.split(volts[places], [len(times)])
    crystal = _on_the_way(lab, block, ends, ions, knots, at_knots)

    basis, computing, pairs = _modes(block, ends[0], ions)
    slices = 2 * (len(edges) - 1)
    amplitudes = mode_amplitudes(_interval(crystal, knots, edges), basis, slices)
    clock = Electronics(replace(lab.wiring, tick=step), 1)
    knot_slices = (knots - edges[0]) / (step / 2) - 0.5
    sensitivity = Sensitivity.along(clock, amplitudes, basis, 0, pairs, knot_slices, crystal)
    swings = _swings(amplitudes, basis, crystal, knot_slices)
    gradients = ends[0].trap.dc[ions, jets.span(1)]
    return PlannedResponse(
        volts,
        times,
        smooth_step(np.minimum(times - edges[0], edges[-1] - times) / rest),
        computing,
        sensitivity,
        _tilting(amplitudes, basis, pairs, crystal) * _STRIDE * step / 2,
        make_interp_spline(knots, crystal.positions, k=5)(times.clip(0, block.duration)),
        basis.omega[[other for _, other in pairs]],
        _least_gap(basis, pairs),
        float(np.sqrt(np.square(gradients).sum(axis=-1).mean())),
        swings.max(axis=0),
        (swings / _least_distances(crystal.positions)[:, None]).max(axis=0),
    )


def _wells_near(block: Layer) -> list[Well]:
    """The wells that `block` changes, and the idle ones that lie nearest to those."""
    start, changed = block.start, list({track.mode for track in block.tracks})
    ends = np.concatenate([start.places[changed], block.end.places[changed]])
    busy = [well for well in start.wells if not set(well.modes).isdisjoint(changed)]
    idle = [well for well in start.wells if well not in busy]
    idle.sort(key=lambda well: np.hypot(*(ends - (well.x, well.z)).T).min())
    return busy + idle[:_NEIGHBOURS]


def _on_the_way(
    lab: Apparatus,
    block: Layer,
    ends: Sequence[Crystal],
    ions: list[int],
    times: Floats,
    volts: Floats,
) -> Crystal:
    """Some `ions` at the `times` (J,) of `block`, at which the electrodes have `volts` (J, C).

    They set out from the first of the crystals `ends`, and arrive as the second.
    """
    places = np.repeat(ends[0].positions[None], len(times), axis=0)
    for mode in {track.mode for track, _ in block.paths()}:
        # A well that merges or splits travels in its pieces.
        sides = block.start.mode_wells[mode], block.end.mode_wells[mode]
        part = min(sides, key=lambda well: len(well.ions))
        centres = centres_at(lab, block, part, times)
        headings = block.poses(times)[:, mode, 2]
        offsets = places[0, list(part.ions)] - centres[0]
        places[:, list(part.ions)] = centres[:, None] + offsets @ turned(headings - headings[0])
    places += smooth_step(times / times[-1])[:, None, None] * (ends[1].positions - places[-1])
    places = places[:, ions]
    trap = lab.lumped_trap([[ion] for ion in ions], places)
    crystal = crystal_at(trap, trap.potential(volts), np.zeros_like(places))
    if all(len(well.ions) == 1 for well in (*block.start.wells, *block.end.wells)):
        return crystal

    # The plan fixes only the centre of a crystal. One step of Newton's method finds its length.
    acceleration = make_interp_spline(times, places, k=5)(times, 2)
    unmet = (crystal.gradient + acceleration).reshape(len(times), -1, 1)
    step = -np.linalg.solve(crystal.hessian, unmet).reshape(places.shape)
    step = step.clip(-_LONGEST_CORRECTION, _LONGEST_CORRECTION)
    return crystal_at(trap, trap.potential(volts), step)


def _modes(
    block: Layer, start: Crystal, ions: list[int]
) -> tuple[ModeBasis, int, list[tuple[int, int]]]:
    """The modes of some `ions` of the crystal `start` before `block`, the computing modes first.

    Returns:
        Those modes in the coordinates of these ions, the number of computing modes, and the pairs
        of a computing and another mode within the wells that the block changes.
    """
    wells = block.start
    modes, count = start.modes(wells.groups, wells.ion_frames), len(wells.omega)
    order = mode_order(wells)
    kept = np.flatnonzero(np.isin(order // 3, ions))
    coordinates = (3 * np.array(ions)[:, None] + np.arange(3)).ravel()
    omega = np.sqrt(modes.omega_squared.ravel()[order[kept]])
    basis = ModeBasis(omega, modes.vectors[np.ix_(coordinates, order[kept])])
    busy = [ion for track in block.tracks for ion in wells.mode_wells[track.mode].ions]
    changed, computing = np.flatnonzero(np.isin(order[kept] // 3, busy)), int((kept < count).sum())
    pairs = [(j, k) for j in changed.tolist() for k in changed.tolist() if j < computing <= k]
    return basis, computing, pairs


def _interval(crystal: Crystal, knots: Floats, edges: Floats) -> Interval:
    """The steps between `edges`, in which the stiffness passes through that of `crystal`.

    The ions are as in `crystal` at the times `knots`, and rest before and after.
    """
    spline = make_interp_spline(knots, crystal.joint_stiffness, k=5)
    durations, stiffness = sliced(lambda times: spline(times.clip(0, knots[-1])), edges)
    size = stiffness.shape[-1]
    squares = np.diagonal(stiffness, axis1=1, axis2=2).reshape(-1, 2, size)
    coupling = (stiffness[::2] + stiffness[1::2]) / 2 * (1 - np.eye(size))
    return Interval(durations.reshape(-1, 2), squares, np.zeros_like(squares), coupling)


def _tilting(
    amplitudes: ModeFunctions, basis: ModeBasis, pairs: Pairs, crystal: Crystal
) -> Complexes:
    """(T, P, n, 3): the rate u_j*·δK u_k/2√(ω_j ω_k) at which a unit tilt mixes each of `pairs`."""
    motion = np.array(
        [
            sum(np.outer(part[::_STRIDE], basis.vectors[:, along]) for along, part in one.items())
            for one in amplitudes
        ]
    )
    motion = (
        motion.reshape(*motion.shape[:2], -1, 3) / np.sqrt(2 * basis.omega)[:, None, None, None]
    )
    own, other = (motion[list(side)] for side in zip(*pairs, strict=True))
    rows, columns = TILTS
    mixed = (
        own[..., rows].conj() * other[..., columns] + own[..., columns].conj() * other[..., rows]
    )
    return np.asarray(mixed.swapaxes(0, 1) * crystal.trap.charge_to_mass[:, None])


def _least_gap(basis: ModeBasis, pairs: Pairs) -> float:
    """The least |Δω| within any of those `pairs` whose two modes move the same ions."""
    shares = np.square(basis.vectors).reshape(-1, 3, len(basis.omega)).sum(axis=1)
    own, other = np.transpose(pairs)
    overlaps = np.vecdot(shares.T[own], shares.T[other])
    return float(np.abs(basis.omega[own] - basis.omega[other])[overlaps > overlaps.max() / 2].min())


def _swings(
    amplitudes: ModeFunctions, basis: ModeBasis, crystal: Crystal, slices: Floats
) -> Floats:
    """(J, Q): how far each mode of `basis` swings for |α| = 1, in metres, in J `slices`."""
    chosen = slices.round().astype(int)
    sizes = [np.linalg.norm([part[chosen] for part in one.values()], axis=0) for one in amplitudes]
    lengths = basis.lengths(crystal.trap.masses.min())[: len(sizes)]
    return np.asarray(np.sqrt(2) * lengths * np.transpose(sizes))


def _least_distances(positions: Floats) -> Floats:
    """(J,): the distance between the two nearest ions at J `positions` (J, N, 3), if N > 1."""
    first, second = np.triu_indices(positions.shape[1], 1)
    distances = np.linalg.norm(positions[:, first] - positions[:, second], axis=-1)
    return np.asarray(distances.min(axis=1, initial=np.inf))
