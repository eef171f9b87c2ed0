"""What is asked of the potential at one time: the wells, and the frequencies of their modes.

N ions sit in W wells, and their states live in M computing modes. A well has one such mode, the
in-phase mode of its ions. If its ions are ever merged or split, all their modes along the same
direction count too, one for each ion. Mode r of a well goes by the name of its ion r.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import cos, degrees, sin

import numpy as np

from trapctl.arrays import Floats
from trapctl.ramps.motion import Pose
from trapctl.units import NM, UM

MAX_IONS_IN_A_WELL = 20
"""A longer crystal would need an axial frequency far below any that a surface trap holds firmly."""
MIN_DISTANCE = 1 * UM
"""Two wells that are nearer than this count as one place."""
ACROSS = (1.0, 0.0, 0.0)
"""The usual direction of a computing mode: across the chain, and in the plane of the chip."""


@dataclass(frozen=True)
class Well:
    """A minimum of the potential, above the point (x, z) of the chip, with a frame of its own."""

    ions: tuple[int, ...]
    """In order along the well's heading."""
    modes: tuple[int, ...]
    """The computing modes, of which the first is the in-phase one."""
    x: float = 0.0
    z: float = 0.0
    axial: float | None = None
    """The lowest axial ω, if that is not the setup's."""
    direction: tuple[float, float, float] = ACROSS
    """The direction (x, y, z) of the computing mode at zero heading. It turns with the well."""
    heading: float = 0.0
    """The angle about y from the chip's z axis to the line along which the ions lie, in rad."""
    is_shared: bool = False
    """Whether the ion lies so near another that the two share one minimum, or nearly so.

    The voltages then set only its place and its computing mode. `axial` is the least frequency that
    the electrodes must give it along the chain, apart from the other ion's push.
    """

    @property
    def pose(self) -> Pose:
        """The well's place and heading."""
        return Pose(self.x, self.z, self.heading)

    @cached_property
    def frame(self) -> Floats:
        """The well's own x, y and z as unit rows (3, 3) in the chip's coordinates.

        The computing mode swings along the first.
        """
        return np.asarray(mode_axes(self.direction) @ turned(self.heading))

    @property
    def line(self) -> Floats:
        """The unit vector (x, z) of the heading, along which the ions lie in their order."""
        return np.array([sin(self.heading), cos(self.heading)])

    @property
    def place_in_words(self) -> str:
        """The well's place, and its heading if it has turned, for a message."""
        turn = f" turned by {degrees(self.heading):.0f}°" if self.heading else ""
        return f"x = {self.x / UM:zg} µm, z = {self.z / UM:zg} µm{turn}"

    def along(self, other: "Well") -> float:
        """How far an `other` well lies ahead of this one on its `line`, in metres."""
        return float(self.line @ (other.x - self.x, other.z - self.z))

    def beside(self, other: "Well") -> float:
        """How far an `other` well lies from this one's `line`, in metres."""
        x, z = self.line
        return float(abs(z * (other.x - self.x) - x * (other.z - self.z)))

    def at(self, pose: Pose) -> "Well":
        """This well, carried to another `pose`."""
        return replace(self, x=pose.x, z=pose.z, heading=pose.heading)


def mode_axes(direction: Sequence[float]) -> Floats:
    """Unit rows (3, 3) of right-handed axes, with x along `direction` and z in the chip's plane."""
    x = np.array(direction) / np.linalg.norm(direction)
    z = np.array([-x[2], 0.0, x[0]] if x[0] or x[2] else [0.0, 0.0, 1.0])
    z /= np.linalg.norm(z)
    return np.array([x, np.cross(z, x), z])


def turned(heading: Floats | float) -> Floats:
    """The chip's x, y and z as rows (..., 3, 3), turned about y until z points along `heading`."""
    c, s = np.cos(heading), np.sin(heading)
    rows = np.array([[c, 0 * c, -s], [0 * c, 1 + 0 * c, 0 * c], [s, 0 * c, c]])
    return np.moveaxis(rows, (0, 1), (-2, -1))


@dataclass(frozen=True)
class Configuration:
    """The wells and their frequencies, which is all that the voltages of a hold depend on."""

    wells: tuple[Well, ...]
    """In the order of their first modes."""
    omega: tuple[float, ...]
    """(M,). Only that of each well's first mode is asked for. The others follow from it."""

    @cached_property
    def well_omega(self) -> tuple[float, ...]:
        """(W,): the ω of each well's first mode."""
        return tuple(self.omega[well.modes[0]] for well in self.wells)

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The ions of each well."""
        return tuple(well.ions for well in self.wells)

    @cached_property
    def mode_wells(self) -> tuple[Well, ...]:
        """The well of each mode."""
        wells = {mode: well for well in self.wells for mode in well.modes}
        return tuple(wells[mode] for mode in range(len(self.omega)))

    @cached_property
    def mode_ions(self) -> tuple[int, ...]:
        """The ion that names each mode."""
        return tuple(well.ions[well.modes.index(m)] for m, well in enumerate(self.mode_wells))

    @cached_property
    def ion_modes(self) -> tuple[int, ...]:
        """For each ion, the mode that it names, or else the computing mode of its well."""
        shared = {ion: well.modes[0] for well in self.wells for ion in well.ions}
        own = shared | {ion: mode for mode, ion in enumerate(self.mode_ions)}
        return tuple(own[ion] for ion in range(len(own)))

    @cached_property
    def poses(self) -> Floats:
        """(M, 3): the x, z and heading of each mode's well."""
        return np.array([well.pose for well in self.mode_wells])

    @property
    def places(self) -> Floats:
        """(M, 2): the x and z of each mode's well."""
        return self.poses[:, :2]

    @cached_property
    def ion_frames(self) -> Floats:
        """(N, 3, 3): the frame of each ion's well."""
        return np.array([self.mode_wells[mode].frame for mode in self.ion_modes])

    @cached_property
    def whereabouts(self) -> tuple[tuple[object, ...], ...]:
        """The ions of each well with its x and z in whole nanometres, for comparing places.

        A well that has turned also has its heading there, in whole degrees.
        """
        found = []
        for well in self.wells:
            place = well.ions, round(well.x / NM), round(well.z / NM)
            heading = round(degrees(well.heading)) % 360
            found.append((*place, heading) if heading else place)
        return tuple(found)

    def with_wells(self, wells: Sequence[Well]) -> "Configuration":
        """This configuration, with `wells` in place of those that hold their ions now."""
        return replace(self, wells=replaced(self.wells, wells))

    def with_omega(self, modes: Iterable[int], omega: Iterable[float]) -> "Configuration":
        """This configuration, with some `modes` at other frequencies `omega`."""
        changed = dict(enumerate(self.omega)) | dict(zip(modes, map(float, omega), strict=True))
        return replace(self, omega=tuple(changed.values()))

    def meeting_at(
        self, modes: Sequence[int], omega: float, poses: Sequence[Pose]
    ) -> "Configuration":
        """This configuration, with the wells of some `modes` at `poses` and resonant at `omega`."""
        wells = [self.mode_wells[mode].at(pose) for mode, pose in zip(modes, poses, strict=True)]
        return self.with_omega(modes, [omega] * len(modes)).with_wells(wells)


def replaced(wells: Sequence[Well], new: Sequence[Well]) -> tuple[Well, ...]:
    """Put `new` wells in place of those of `wells` that hold the same ions."""
    taken = {ion for well in new for ion in well.ions}
    kept = [well for well in wells if taken.isdisjoint(well.ions)]
    return tuple(sorted([*kept, *new], key=lambda well: well.modes[0]))


def wells_of(ions: Sequence[int], wells: Sequence[Well]) -> list[Well]:
    """Pick the `wells` that hold `ions`, each once, in the order in which the ions are named."""
    holding = {ion: well for well in wells for ion in well.ions}
    return list(dict.fromkeys(holding[ion] for ion in ions))


def lone_wells(modes: int) -> tuple[Well, ...]:
    """A well of one ion, at no particular place, for each of so many `modes`."""
    return tuple(Well((mode,), (mode,)) for mode in range(modes))
