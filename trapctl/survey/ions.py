"""What the DC electrodes can do for ions in a trap."""

from dataclasses import dataclass, replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.errors import UnreachableError
from trapctl.model.apparatus import Apparatus, assemble
from trapctl.program.program import Program
from trapctl.program.species import Species
from trapctl.progress import Progress
from trapctl.setup.confinement import Confinement
from trapctl.setup.setup import Setup
from trapctl.trap import jets
from trapctl.trap.crystal import Crystal, crystal_at, find_crystal
from trapctl.trap.local import LocalTrap
from trapctl.trap.pseudopotential import Null
from trapctl.units import ANGULAR_HZ, ANGULAR_MHZ, UM

_NUDGE = 2e-4  # volts
_BATCH_PAIRS = 2**18


@dataclass(frozen=True, eq=False)
class HeldIons:
    """N ions at their memory frequencies, on C channels."""

    channels: tuple[str, ...]
    volts: Floats
    """(C,)."""
    wells: Crystal
    hz_per_volt: Floats
    """(N, C): how each computing mode's frequency follows each channel."""
    reach: Floats
    """(N, 2): the lowest and highest ω of each ion while the others keep theirs."""
    normal_omega: Floats
    """(3 N,), rising."""
    normal_vectors: Floats
    """(3 N, N, 3): the part that each ion's three local modes take in each normal mode."""


def held_ions(apparatus: Apparatus, omega: Floats, progress: Progress | None = None) -> HeldIons:
    """The apparatus's ions with their computing modes at `omega` (N,)."""
    solver = VoltageSolver(apparatus, omega)
    volts = solver.solve(omega[None] ** 2)[0]
    wells = apparatus.settled(volts)
    hz_per_volt = _hz_per_volt(wells.trap, volts)
    reach = np.empty((len(omega), 2))
    for ion in range(len(omega)):
        reach[ion] = solver.reachable(ion, omega)
        if progress is not None:
            progress(ion + 1, len(omega))
    names = apparatus.wiring.names
    return HeldIons(names, volts, wells, hz_per_volt, reach, *_normal_modes(wells))


def trial_ion(setup: Setup, null: Null, species: Species) -> tuple[HeldIons, list[str]]:
    """One ion in a null, with the computing mode that it has under the least voltages.

    If the trap cannot meet the setup's `[confinement]`, that is relaxed, and a warning says how.
    """
    # A calibration belongs to the ions that it was measured with.
    bare = setup.model_copy(update={"calibration": None})
    apparatus = assemble(bare, _one_ion(null, species, _across(null), ANGULAR_MHZ))
    mode = _least_voltages(apparatus).mode
    program = _one_ion(null, species, mode.direction[0], float(np.sqrt(mode.omega_squared[0])))
    apparatus = replace(apparatus, axes=program.axes)
    try:
        return held_ions(apparatus, program.omega), []
    except UnreachableError as refusal:
        axial = float(np.mean(setup.confinement.axial_mhz))
        low, high, cross = axial / 2, 2 * axial, round(axial**2, 2)
        loose = Confinement(axial_mhz=(low, high), xy_mhz2=cross, xz_mhz2=cross, yz_mhz2=cross)
        try:
            ions = held_ions(replace(apparatus, confinement=loose), program.omega)
        except UnreachableError:
            raise refusal from None
    return ions, [
        f"this trap cannot meet the setup's [confinement]. The trial ion has axial_mhz = "
        f"[{low:g}, {high:g}], and {cross:g} for xy_mhz2, xz_mhz2 and yz_mhz2."
    ]


def _hz_per_volt(trap: LocalTrap, volts: Floats) -> Floats:
    """By central differences, since `Crystal.response` leaves out that the other ions move too."""
    slopes = []
    batches = 1 + len(volts) * len(trap.sites) ** 2 // _BATCH_PAIRS
    for nudges in np.array_split(_NUDGE * np.eye(len(volts)), batches):
        up, down = np.sqrt(find_crystal(trap, volts + np.array([nudges, -nudges])).omega_squared)
        slopes.append((up - down) / (2 * _NUDGE * ANGULAR_HZ))
    return np.concatenate(slopes).T


def _across(null: Null) -> Floats:
    """The level direction across a null's softest axis, or x if no level axis is the softest."""
    softest, next_softest, _ = np.abs(null.curvatures)
    if softest > 0.9 * next_softest or abs(null.axes[0, 1]) > 0.5:
        return np.array([1.0, 0.0, 0.0])
    across = np.cross([0, 1, 0], null.axes[0])
    return np.asarray(across * np.sign(across[np.abs(across).argmax()]))


def _one_ion(null: Null, species: Species, direction: Floats, omega: float) -> Program:
    x, _, z = null.position / UM
    frequency = round(omega / ANGULAR_MHZ, 2)
    ion = {"x_um": x, "z_um": z, "frequency_mhz": frequency, "direction": direction.round(3)}
    return Program.from_dict({"species": species.name, "ion": [ion]})


def _least_voltages(apparatus: Apparatus) -> Crystal:
    """The well of one ion when only its field and its axial frequency are set."""
    trap, along = apparatus.local_trap(), apparatus.axes[0, 2]
    unheld = crystal_at(trap, trap.background, np.zeros((1, 3)))
    axial = np.mean(apparatus.confinement.axial_mhz) * ANGULAR_MHZ
    rows = np.vstack([jets.contraction(np.eye(3)), jets.contraction(along, along)]) @ trap.dc[0]
    wanted = np.append(-unheld.gradient, axial**2 - along @ unheld.stiffness[0] @ along)
    lengths = np.array([1, 1, 1, 20 * UM])  # so that fields and curvatures weigh alike
    rows = rows * lengths[:, None] * trap.species.charge_to_mass
    wells = find_crystal(trap, np.linalg.lstsq(rows, wanted * lengths, rcond=1e-6)[0])
    if not np.isfinite(wells.omega_squared).all():
        raise UnreachableError("its motion would be unstable. Lower the RF amplitude.")
    return wells


def _normal_modes(wells: Crystal) -> tuple[Floats, Floats]:
    """All 3 N local modes, coupled through the dipole tensor (1 − 3 r̂ r̂)/r³."""
    count = len(wells.positions)
    apart = wells.positions[:, None] - wells.positions
    square = ((apart**2).sum(axis=-1) + np.diag(np.full(count, np.inf)))[..., None, None]
    tensor = (np.eye(3) - 3 * apart[..., :, None] * apart[..., None, :] / square) / square**1.5
    harmonics = wells.modes.harmonics
    coupling = np.einsum("ajhu,jkuv,bkhv->jakb", harmonics, tensor, harmonics, optimize=True)
    matrix = wells.trap.species.coulomb_strength * coupling.reshape(3 * count, -1)
    squares, vectors = np.linalg.eigh(matrix + np.diag(wells.modes.omega_squared.T.ravel()))
    return np.sqrt(squares), vectors.T.reshape(-1, count, 3)
