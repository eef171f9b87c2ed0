"""A setup put together around a program's ions: all that the physics needs to know of a lab."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.hardware.wiring import Wiring
from trapctl.program.species import Species
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.confinement import Confinement
from trapctl.setup.trim import GateTrim, TransportTrim
from trapctl.setup.zones import Zone
from trapctl.trap import jets
from trapctl.trap.chip_errors import ChipErrors
from trapctl.trap.coulomb import chain_offsets
from trapctl.trap.crystal import Crystal, IonsLostError, crystal_at, settle, why_lost
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.grid import SPACING, Expansion, ExpansionGrid
from trapctl.trap.known_chip import KnownChip
from trapctl.trap.local import LocalTrap
from trapctl.trap.wide_orbit import fifth_order_curvature
from trapctl.units import ANGULAR_MHZ

_MAX_EXPANSIONS = 8
"""An equilibrium is sought again about a nearer grid point at most this often. Two usually do."""


@dataclass(frozen=True, eq=False)
class Apparatus:
    """A trap with N ions, which start in W wells. `dataclasses.replace` makes a perturbed copy."""

    isotopes: tuple[Species, ...]
    """The species of each ion."""
    start: Configuration
    electrodes: Electrodes
    wiring: Wiring
    rf_amplitude: float
    rf_omega: float
    sites: Floats
    """(W, 3): the centres of the wells at the start."""
    axes: Floats
    """(W, 3, 3): each of those wells' frames at zero heading. Its ions' coordinates lie along them
    wherever they go."""
    free_x: Bools
    """(W,): whether a well follows the RF null in x, for as long as no step gives it another x."""
    stray_field: Floats
    """(3,) or (W, 3), in V/m."""
    confinement: Confinement
    fingerprint: str
    reference_chip: str | None = None
    """The layout of the electrodes, if they are the reference trap's."""
    chip_errors: ChipErrors | None = None
    """How the real chip's potentials differ from those of `electrodes`."""
    corrects_every_error: bool = False
    """Whether the voltages undo even those `chip_errors` that are harmless and cost many volts."""
    trims: tuple[GateTrim, ...] = ()
    transport_trims: tuple[TransportTrim, ...] = ()
    measured_places: Floats | None = None
    """(P, 2): the x and z at which the calibration has had a well."""
    measured_volts: Floats | None = None
    """(2, C): the range of voltages that the calibration covers."""
    cautions: tuple[str, ...] = ()
    """Warnings that every waveform made for this apparatus carries."""
    zones: Mapping[str, Zone] = field(default_factory=dict)
    """The places that the setup names."""
    known_chip: KnownChip | None = field(default=None, repr=False)
    """What has been worked out about the electrodes. A copy with the same electrodes shares it."""

    def __post_init__(self) -> None:
        if self.known_chip is None or self.known_chip.electrodes is not self.electrodes:
            object.__setattr__(self, "known_chip", KnownChip(self.electrodes))

    @property
    def species(self) -> Species:
        """The heaviest species, which is the only one in most labs."""
        return max(self.isotopes, key=lambda species: species.mass)

    @cached_property
    def as_drawn(self) -> "Apparatus":
        """This lab without its `chip_errors`."""
        return replace(self, chip_errors=None)

    @cached_property
    def homes(self) -> list[int]:
        """The well in which each ion starts."""
        homes = {ion: home for home, well in enumerate(self.start.wells) for ion in well.ions}
        return [homes[ion] for ion in range(len(homes))]

    @property
    def ion_axes(self) -> Floats:
        """(N, 3, 3): each ion's own axes."""
        return self.axes[self.homes]

    def centres(self, wells: Sequence[Well]) -> Floats:
        """The points (W, 3) on the RF null at which `wells` lie."""
        homes = [self.homes[well.ions[0]] for well in wells]
        centres = self.sites[homes]
        starts = (self.start.wells[home] for home in homes)
        away = [(w.x, w.z) != (start.x, start.z) for w, start in zip(wells, starts, strict=True)]
        if gone := [well for well, is_away in zip(wells, away, strict=True) if is_away]:
            feet = np.array([(well.x, 0.0, well.z) for well in gone])
            centres[away] = self.nulls_above(feet, [well.ions[0] for well in gone])
        return centres

    def carried_sites(self, wells: Sequence[Well]) -> Floats:
        """The points (W, 3) from which a lab counts the places of the ions in `wells`.

        Each is the site at which the well's first ion starts, carried along in the plane of the
        chip. Unlike `centres` they exist in the middle of a junction too.
        """
        homes = [self.homes[well.ions[0]] for well in wells]
        starts = [self.start.wells[home] for home in homes]
        moves = [(w.x - s.x, 0.0, w.z - s.z) for w, s in zip(wells, starts, strict=True)]
        return np.asarray(self.sites[homes] + moves)

    def nulls_above(self, feet: Floats, ions: Sequence[int]) -> Floats:
        """The points (P, 3) of the RF null that would hold `ions` (P,) above `feet` (P, 3)."""
        assert self.known_chip is not None
        homes = np.take(self.homes, ions)
        keeps_x = feet[:, 0] == [self.start.wells[home].x for home in homes]
        return self.known_chip.nulls_above(feet, self.free_x[homes] & keeps_x, ions)

    def starting_from(self, configuration: Configuration) -> "Apparatus":
        """A copy of this lab whose wells start at the places and frequencies of `configuration`."""
        sites = self.centres(configuration.wells)
        return replace(self, start=configuration, sites=sites)

    def places(self, configuration: Configuration) -> Floats:
        """About where (N, 3) the ions rest in `configuration`."""
        wells, places = configuration.wells, np.empty((len(self.isotopes), 3))
        for well, centre, omega in zip(
            wells, self.centres(wells), configuration.well_omega, strict=True
        ):
            places[list(well.ions)] = centre
            if len(well.ions) > 1:
                axial = well.axial or np.mean(self.confinement.axial_mhz) * ANGULAR_MHZ
                line = np.array([np.sin(well.heading), 0.0, np.cos(well.heading)])
                if (well.frame[0] @ line) ** 2 > 0.5:
                    axial = omega
                strength = np.mean([self.isotopes[ion].coulomb_strength for ion in well.ions])
                length = np.cbrt(strength / axial**2)
                places[list(well.ions)] += length * np.outer(chain_offsets(len(well.ions)), line)
        return places

    def trap_near(self, points: Floats, coarseness: int = 1) -> LocalTrap:
        """The trap for ions near `points` (..., N, 3). `coarseness` thins out the grid."""
        sites, (rf, dc, background) = self._grid.nearest(points, slice(None), coarseness)
        masses, charges = np.array([(one.mass, one.charge) for one in self.isotopes]).T
        return LocalTrap(masses, charges, sites, self.ion_axes, self.rf_omega, rf, dc, background)

    def lumped_trap(
        self, groups: Sequence[Sequence[int]], centres: Floats, frames: Floats | None = None
    ) -> LocalTrap:
        """The trap exactly at `centres` (..., W, 3), with each of `groups` of ions as one particle.

        That particle has all their charge, and the e/m of the lightest. Its own axes are the rows
        of `frames` (..., W, 3, 3), or else those with which its first ion starts.
        """
        firsts = [group[0] for group in groups]
        sites, expansion = self._grid.nearest(centres, firsts)
        rf, dc, background = expansion.shifted(centres - sites)
        lightest = [min((self.isotopes[ion] for ion in g), key=lambda s: s.mass) for g in groups]
        sizes = np.array([len(group) for group in groups])
        masses, charges = np.array([(one.mass, one.charge) for one in lightest]).T * sizes
        axes = self.ion_axes[firsts] if frames is None else frames
        return LocalTrap(masses, charges, centres, axes, self.rf_omega, rf, dc, background)

    def local_trap(self) -> LocalTrap:
        """The lumped trap of the wells at the start."""
        return self._at_sites

    def on_path(self, volts: Floats, positions: Floats) -> Crystal:
        """The ions at `positions` (..., N, 3) under `volts` (..., C), at rest or not."""
        trap = self.trap_near(positions)
        return crystal_at(trap, trap.potential(volts), positions - trap.sites)

    def settled(self, volts: Floats, near: Floats | None = None) -> Crystal:
        """The ions at rest under `volts` (..., C), sought from `near` (N, 3) or the start."""
        crystal, held = self.try_settling(volts, near)
        if not held.all():
            raise IonsLostError(why_lost(crystal, np.unravel_index(held.argmin(), held.shape)))
        return crystal

    def try_settling(self, volts: Floats, near: Floats | None = None) -> tuple[Crystal, Bools]:
        """Seek the ions' rest under `volts` (..., C) from `near`, and tell which rows hold them."""
        points = self._grid.anchors if near is None else near
        for _ in range(_MAX_EXPANSIONS):
            trap = self.trap_near(points)
            crystal, held = settle(trap, volts, points - trap.sites)
            if (np.abs(crystal.offsets[held]) < 0.6 * SPACING).all():
                break
            points = np.where(held[..., None, None], crystal.positions, points)
        return crystal, held

    def expand(self, points: Floats) -> Expansion:
        """The potentials' series about `points` (P, 3), with the chip's errors."""
        lines = self.wiring.lines
        place = {name: index for index, name in enumerate(self.electrodes.names)}
        members = [place[name] for line in lines for name in line.electrodes]
        firsts = np.cumsum([0, *(len(line.electrodes) for line in lines[:-1])])
        assert self.known_chip is not None
        rf, per_electrode = self.known_chip.jets_at(points)
        dc = per_electrode[:, members]
        if len(firsts) < len(members):
            dc = np.add.reduceat(dc, firsts, axis=1)
        nearest = np.linalg.norm(points[:, None] - self.sites, axis=-1).argmin(axis=1)
        stray = np.broadcast_to(self.stray_field, self.sites.shape)[nearest]
        # Off the null, the RF has a mean curvature that the series is too short for. It acts as a
        # static one. It is taken for the heaviest ion that starts in the nearest well.
        heaviest = [
            min(self.isotopes[i].charge_to_mass for i in ions) for ions in self.start.groups
        ]
        swings = np.take(heaviest, nearest) * self.rf_amplitude / self.rf_omega**2
        beyond = self.rf_amplitude * fifth_order_curvature(self.electrodes, points, rf, swings)
        background = jets.from_tensors(-stray, beyond)
        if self.chip_errors is not None:
            corrections = self.chip_errors.corrections(points, dc)
            dc, background = dc + corrections[:, :-1], background + corrections[:, -1]
        return Expansion(self.rf_amplitude * rf, np.ascontiguousarray(dc.mT), background)

    @cached_property
    def _grid(self) -> ExpansionGrid:
        return ExpansionGrid(self.places(self.start), self.expand)

    @cached_property
    def _at_sites(self) -> LocalTrap:
        return self.lumped_trap(self.start.groups, self.sites)
