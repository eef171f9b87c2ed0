"""A setup put together around a program's ions: all that the physics needs to know of a lab."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.hardware.wiring import Wiring
from trapctl.program.program import MIN_DISTANCE, Program
from trapctl.program.species import Species, find_species
from trapctl.setup.confinement import Confinement
from trapctl.setup.setup import Setup
from trapctl.setup.trim import GateTrim
from trapctl.trap import jets
from trapctl.trap.crystal import Crystal, find_crystal
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.local import LocalTrap
from trapctl.trap.null import find_sites
from trapctl.units import ANGULAR_MHZ, NM

REFERENCE_RF_VOLTS = 32.0
_NEAR_SITE = 10 * NM
"""A Taylor series about a site is good to 0.01 Hz within this distance."""


@dataclass(frozen=True, eq=False)
class Apparatus:
    """A trap with its ions, drive and wiring. `dataclasses.replace` makes a perturbed copy."""

    species: Species
    electrodes: Electrodes
    wiring: Wiring
    rf_amplitude: float
    rf_omega: float
    sites: Floats
    """(N, 3): where the compiler holds the ions."""
    axes: Floats
    """(N, 3, 3): each ion's own axes."""
    stray_field: Floats
    """(3,) or (N, 3), in V/m."""
    confinement: Confinement
    fingerprint: str
    corrections: Floats | None = None
    """(N, C + 1, 35): jets about the sites, added to each channel's and last to the background."""
    trims: tuple[GateTrim, ...] = ()
    measured_volts: Floats | None = None
    """(2, C): the range of voltages that the calibration covers."""
    cautions: tuple[str, ...] = ()
    """Warnings that every waveform made for this apparatus carries."""

    def local_trap(self) -> LocalTrap:
        """The trap about the sites."""
        return self._about_sites

    def centred(self, volts: Floats) -> LocalTrap:
        """The trap about where `volts` (C,) hold the ions, however far that is from the sites."""
        trap = self._about_sites
        for _ in range(4):
            wells = find_crystal(trap, volts)
            if np.abs(wells.offsets).max() < _NEAR_SITE:
                break
            trap = self._about(wells.positions)
        return trap

    def settled(self, volts: Floats) -> Crystal:
        """The wells that electrode voltages (..., C) make."""
        return find_crystal(self.centred(volts.reshape(-1, volts.shape[-1]).mean(axis=0)), volts)

    @cached_property
    def _about_sites(self) -> LocalTrap:
        return self._about(self.sites)

    def _about(self, points: Floats) -> LocalTrap:
        lines = self.wiring.lines
        place = {name: index for index, name in enumerate(self.electrodes.names)}
        members = [place[name] for line in lines for name in line.electrodes]
        firsts = np.cumsum([0, *(len(line.electrodes) for line in lines[:-1])])
        dc = np.add.reduceat(self.electrodes.dc(points, jets.MAX_ORDER)[:, members], firsts, axis=1)
        field = np.broadcast_to(self.stray_field, points.shape)
        background = jets.from_tensors(-field, np.zeros((3, 3)))
        if self.corrections is not None:
            corrections = jets.shifted(self.corrections, (points - self.sites)[:, None])
            dc, background = dc + corrections[:, :-1], background + corrections[:, -1]
        rf = self.rf_amplitude * self.electrodes.rf(points, jets.MAX_ORDER)
        by_channel = np.ascontiguousarray(dc.mT)
        return LocalTrap(self.species, points, self.axes, self.rf_omega, rf, by_channel, background)


def rf_amplitude(setup: Setup, species: Species) -> float:
    """The setup's own, or else the one that gives this species the reference trap's q."""
    return setup.rf.amplitude_v or REFERENCE_RF_VOLTS * species.mass / find_species("40Ca+").mass


def assemble(setup: Setup, program: Program) -> Apparatus:
    """The lab that `setup` describes, holding the ions of `program`, with its calibration."""
    species, electrodes = program.isotope, setup.trap.electrodes(program.positions)
    free_x = np.array([ion.x_um is None for ion in program.ions])
    sites = find_sites(electrodes, program.positions, free_x)
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    for first, second in np.argwhere(np.triu(distances < MIN_DISTANCE, 1))[:1]:
        raise InputError(
            f"ions {first} and {second} fall into the same RF null. Set x_um and z_um for each."
        )
    apparatus = Apparatus(
        species,
        electrodes,
        setup.wiring(electrodes.names),
        rf_amplitude(setup, species),
        setup.rf.frequency_mhz * ANGULAR_MHZ,
        sites,
        program.axes,
        np.array(setup.stray.field_v_per_m),
        setup.confinement,
        setup.fingerprint,
    )
    if setup.calibration is None:
        return apparatus
    from trapctl.model.calibration import calibrated  # it builds on this module

    return calibrated(apparatus, setup.calibration)
