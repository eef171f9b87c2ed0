"""The voltages that the electrodes should see: in holds, and sample by sample in between."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Floats
from trapctl.caching import cached_method
from trapctl.compiler.voltages.constraints import Reach
from trapctl.compiler.voltages.guiding import Guide, tracks_alone
from trapctl.compiler.voltages.kerr import KerrBias, kerr_bias
from trapctl.compiler.voltages.limits import Freedom
from trapctl.compiler.voltages.predistortion import passed
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.compiler.voltages.transport import best_firmness, transport_time, transport_volts
from trapctl.errors import InputError, UnreachableError
from trapctl.margins import Margin
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import Electronics
from trapctl.model.modes import mode_order
from trapctl.ramps.motion import Drive
from trapctl.ramps.profiles import SmoothRamp, SqueezeRamp, smooth_step
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.timing import Timing
from trapctl.schedule.wells import Configuration, Well
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ, MHZ, US

_SAMPLES_PER_DRIVE_PERIOD = 2.5
"""With fewer, the drive's alias comes so near it that the filters pass both alike."""
_PROBES = 9
"""A range of frequencies is checked at so many points. The voltages are nearly linear in ω²."""
_REMEMBERED_GUIDES = 4
"""The layer that is being planned and tuned needs one or two, and each takes some megabytes."""
_NOMINAL_TIME = 100 * US
"""The duration of a merge while its firmness is chosen. Any would do, since it counts as slow."""
_FIRM_SHARE = 0.25
"""Wells that merge or split are still firm for this share of their way at either end."""
_ROOMY = 0.8
"""A place is advised only if it needs no more than this share of the limits."""


class Sampler:
    """Finds voltages for the ions of `apparatus`, with a solver for each set of wells."""

    def __init__(self, apparatus: Apparatus) -> None:
        self.apparatus = apparatus
        first = VoltageSolver(apparatus)
        self.envelope = first.system.envelope
        self._solvers = {apparatus.start.wells: first}
        self._kerr_layers: Sequence[Layer] = ()
        self._biases: dict[tuple[Well, ...], KerrBias] = {}
        self.crystal = cached_method(self._crystal)
        self._firmness = cached_method(self._best_firmness)
        self._guide = cached_method(self._guide_for, _REMEMBERED_GUIDES)

    @property
    def warnings(self) -> list[str]:
        return [warning for bias in self._biases.values() for warning in bias.warnings]

    def cancel_kerr(self, layers: Sequence[Layer]) -> None:
        """From now on, add the voltages that cancel the Kerr term in the holds of `layers`."""
        self._kerr_layers = layers

    def solver(self, configuration: Configuration) -> VoltageSolver:
        """The solver for the wells of `configuration`, at any frequencies."""
        if configuration.wells not in self._solvers:
            solver = VoltageSolver(self.apparatus, configuration, self.envelope)
            self._solvers[configuration.wells] = solver
        return self._solvers[configuration.wells]

    def hold(self, configuration: Configuration) -> Floats:
        """The voltages (C,) that make `configuration`."""
        return np.asarray(self._in_place(configuration, np.square([configuration.well_omega]))[0])

    def coupling(self, configuration: Configuration) -> Floats:
        """c_jk (M, M) between the computing modes of `configuration`."""
        crystal, count = self.crystal(configuration), len(configuration.omega)
        modes = crystal.modes(configuration.groups, configuration.ion_frames)
        vectors = modes.vectors[:, mode_order(configuration)[:count]]
        wells = np.array([well.modes[0] for well in configuration.mode_wells])
        return np.asarray(vectors.T @ crystal.mutual @ vectors * (wells[:, None] != wells))

    def check_way(self, start: Configuration, end: Configuration) -> None:
        """Refuse unless the wells of `end` can have all frequencies from `start`'s to its own."""
        self._in_place(end, np.square(np.linspace(start.well_omega, end.well_omega, _PROBES)))

    def holds(self, configuration: Configuration) -> bool:
        """Whether voltages make `configuration`, and leave room for the way there."""
        try:
            solver = VoltageSolver(self.apparatus, configuration, self.envelope.narrowed(_ROOMY))
            return solver.attempt(np.square([configuration.well_omega])) is not None
        except (InputError, UnreachableError):
            return False

    def carried_omega(self, well: Well, omega: float, ions: Sequence[int]) -> float:
        """The ω of other `ions` in the static potential that gives those of `well` an `omega`.

        The RF's part of ω² goes as 1/m² and the static part as 1/m, for the lightest ion of each.
        An axial mode is easily tuned, and keeps its frequency.
        """
        lab = self.apparatus
        own, other = (min(lab.isotopes[ion].mass for ion in group) for group in (well.ions, ions))
        if own == other:
            return omega
        reach = Reach.of(lab.lumped_trap([well.ions], lab.centres([well])), [well], lab.confinement)
        ratio, rf = own / other, float(reach.total[0]) / 2
        squared = ratio**2 * rf + ratio * (omega**2 - rf)
        return omega if reach.axial[0] or squared <= 0 else float(np.sqrt(squared))

    def transport_time(self, block: Layer, timing: Timing) -> float:
        """The least time in which hardware with this `timing` can lead the wells of `block`."""
        if _is_guided(block):
            return self._guide(tracks_alone(block)).least_time(timing)
        ends = np.array([self.hold(block.start), self.hold(block.end)])
        return transport_time(self.apparatus, self.envelope, block, ends, timing)

    def along(
        self, block: Layer, times: Floats, ends: Floats, fade: float
    ) -> tuple[Floats, Margin, Freedom]:
        """Find the voltages that the electrodes should see during `block`, but for resonant drives.

        Args:
            block: The paths and the frequency ramps.
            times: (T,): in seconds into `block`.
            ends: (2, C): the voltages of the holds on either side.
            fade: What rounding has added to those holds fades out within this time.

        Returns:
            The voltages (T, C), the margin by which they hold the ions as `block` asks, and the
            changes to them that the ions would not feel.

        Raises:
            UnreachableError: If no voltages hold the ions so, however slow `block` is made.
        """
        slow = tuple(t for t in block.tracks if not isinstance(t.profile, Drive | SqueezeRamp))
        plain = replace(block, tracks=slow)
        if _is_guided(plain):
            return self._guide(tracks_alone(plain)).along(plain, times, ends)
        if _passes_a_merge(plain):
            # What rounding has added to a hold would move the ions far where their wells are soft.
            exact = np.array([self.hold(block.start), self.hold(block.end)])
            firmness = self._firmness(_untuned(plain))
            volts, margin, freedom = transport_volts(
                self.apparatus, self.envelope, plain, times, exact, firmness
            )
            brief = _FIRM_SHARE * min(path.duration for _, path in plain.paths())
            return volts + _fading(ends - exact, slow, times, brief), margin, freedom
        if plain.transports:
            return transport_volts(self.apparatus, self.envelope, plain, times, ends)
        freedom = self.solver(block.start).system.freedom
        squares = plain.omega_squared(times)[:, [well.modes[0] for well in block.start.wells]]
        try:
            volts = self._in_place(block.start, squares)
        except UnreachableError as error:
            # A slower ramp helps only if this one goes beyond the frequencies at its ends.
            low, high = np.sort(np.square([block.start.well_omega, block.end.well_omega]), axis=0)
            volts = self._in_place(block.start, squares.clip(low, high))
            return volts, Margin(-np.inf, f"during a ramp, {error}"), freedom
        offsets = ends - volts[[0, -1]]
        if block.omega == block.omega_end:
            return volts + offsets[0], Margin(), freedom
        # Each offset is right only at its own hold's frequencies, so it fades within one ramp.
        return volts + _fading(offsets, slow, times, fade), Margin(), freedom

    def add_drives(
        self, volts: Floats, block: Layer, times: Floats, electronics: Electronics
    ) -> None:
        """Add the resonant drives of `block` to its `volts` (T, C) at `times` (T,), in place.

        Each is made as much stronger as the filters of `electronics` will weaken it.
        """
        solver, squares = self.solver(block.start), np.square(block.start.well_omega)
        for track in block.tracks:
            profile, since = track.profile, np.clip(times - track.start, 0, track.profile.duration)
            well = block.start.wells.index(block.start.mode_wells[track.mode])
            if isinstance(profile, SqueezeRamp):
                tone, name = 2 * profile.omega_start, "squeezing"
                signal = profile.omega_squared(since) - profile.omega_start**2
                pattern = solver.tuning_volts(well, squares)
            elif isinstance(profile, Drive):
                tone, name = profile.omega, "displacing"
                mass = self.apparatus.isotopes[0].mass
                signal = profile.rate(since) * np.sqrt(2 * hbar * profile.omega / mass)
                pattern = solver.pushing_volts(well, squares)
            else:
                continue
            _check_rate(name, tone, electronics.wiring.tick)
            volts += np.outer(signal, pattern / passed(electronics, tone))

    def _best_firmness(self, block: Layer) -> int:
        ends = np.array([self.hold(block.start), self.hold(block.end)])
        return best_firmness(self.apparatus, self.envelope, block, ends)

    def _guide_for(self, paths: Layer) -> Guide:
        ends = np.array([self.hold(paths.start), self.hold(paths.end)])
        return Guide.of(self.apparatus, self.envelope, paths, ends)

    def _crystal(self, configuration: Configuration) -> Crystal:
        """The ions in `configuration`, on a DAC with no steps."""
        return self.solver(configuration).crystal(np.square(configuration.well_omega))

    def _in_place(self, configuration: Configuration, omega_squared: Floats) -> Floats:
        solver = self.solver(configuration)
        volts = solver.solve(omega_squared)
        if not self._kerr_layers:
            return volts
        if configuration.wells not in self._biases:
            self._biases[configuration.wells] = kerr_bias(solver, self._kerr_layers)
        return volts + self._biases[configuration.wells](omega_squared)


def _is_guided(block: Layer) -> bool:
    """Whether any well of `block` turns, or passes a junction."""
    return any(path.is_guided for _, path in block.paths())


def _passes_a_merge(block: Layer) -> bool:
    """Whether two wells become one during `block`, or one becomes two."""
    wells = [*block.start.wells, *(track.arrives_as for track in block.tracks)]
    is_shared = any(well and well.is_shared for well in wells)
    return block.transports and (is_shared or block.start.groups != block.end.groups)


def _untuned(block: Layer) -> Layer:
    """The merge of `block` without all that tuning changes, in times that do not depend on it.

    How firm a merge is made is a choice between voltages that differ by volts. It is made for this
    block, since the tuner could not follow a gate that jumped from one choice to another.
    """
    departures = sorted({track.start for track, _ in block.paths()})
    duration = max(path.duration for _, path in block.paths())
    tracks = [
        replace(
            track,
            start=departures.index(track.start) * _NOMINAL_TIME,
            profile=replace(path, duration=round(path.duration / duration, 3) * _NOMINAL_TIME),
        )
        for track, path in block.paths()
    ]
    for track, ramp in block.ramps():
        before, after = (
            round(w / ANGULAR_KHZ, -1) * ANGULAR_KHZ for w in (ramp.omega_start, ramp.omega_end)
        )
        leg = max(bisect_right(departures, track.start + ramp.duration / 2) - 1, 0)
        start, length = (
            round(t / duration, 2) for t in (track.start - departures[leg], ramp.duration)
        )
        if before != after:
            plain = SmoothRamp(before, after, length * _NOMINAL_TIME)
            tracks.append(Track(track.mode, (leg + start) * _NOMINAL_TIME, plain))
    in_order = tuple(sorted(tracks, key=lambda track: (track.start, track.mode)))
    return Layer.between(block.start, block.end, len(departures) * _NOMINAL_TIME, in_order)


def _fading(offsets: Floats, tracks: Sequence[Track], times: Floats, fade: float) -> Floats:
    """(T, C): `offsets` (2, C) that fade out as the `tracks` start, and in as they end."""
    start, end = tracks[0].start, max(track.end for track in tracks)
    fade = min(fade, end - start)
    return smooth_step((np.column_stack([start - times, times - end]) + fade) / fade) @ offsets


def _check_rate(name: str, tone: float, tick: float) -> None:
    """Refuse the drive `name` if its angular `tone` is too fast for a DAC with this `tick`."""
    drive, rate = tone / ANGULAR_MHZ, 1 / tick / MHZ
    # Rounded as the message shows it, so that the rate which it advises is accepted.
    needed = round(_SAMPLES_PER_DRIVE_PERIOD * drive, 3)
    if round(rate, 3) < needed:
        raise UnreachableError(
            f"{name} drives the electrodes at {drive:g} MHz, which needs at least "
            f"{needed:g} MS/s. The DACs run at {rate:g} MS/s."
        )
