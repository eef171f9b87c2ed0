"""What a lab reads of one ion, and how that changes with each error that a trap can have.

To first order, a change δΦ of the static potential changes any reading by Σ_j w_j · δΦ(r_j), where
δΦ(r_j) is the jet at ion j: its 35 derivatives up to the fourth order. The weights w_j are worked
out once. The derivative by an error is then their product with that error's basis potential.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import tau
from typing import get_args

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import Observable
from trapctl.trap import jets
from trapctl.trap.chip_errors import ChipErrors, PotentialBasis, SiteMultipoles
from trapctl.trap.crystal import Crystal, settle
from trapctl.trap.response import Response
from trapctl.units import ANGULAR_HZ, NM

OBSERVABLES: tuple[Observable, ...] = get_args(Observable)
_RF_STEP = 1e-5
"""The relative step of the RF amplitude in a finite difference. It moves a mode by some 30 Hz,
which is far above the rounding of a frequency and far within the linear range."""
_UNRESOLVED = 30 * ANGULAR_HZ
"""Two modes closer than this act as one for as long as a fringe lasts."""


@dataclass(frozen=True, eq=False)
class Observation:
    """R readings of one ion, in a trap of N ions, W wells and C channels.

    A frequency is in Hz. A position or an amplitude of micromotion is in metres.
    """

    apparatus: Apparatus
    """The lab, with the errors about which the derivatives are taken."""
    volts: Floats
    """(R, C): the voltages that were commanded."""
    crystal: Crystal
    """The ions at rest under each row of `volts`."""
    ion: int
    observables: Ints
    """(R,): what is read, as an index into `OBSERVABLES`."""
    centres: Floats
    """(R, W, 3): where the wells are meant to be. A position counts from there."""
    hours: Floats
    """(R,): the time of each reading, from the time at which the drifts are zero."""
    local: bool
    """Whether a frequency is that of the well's own mode, and not of the normal mode."""
    smooth: bool
    """Whether the voltages are taken as they are, and not as the uneven levels of a DAC."""
    frames: Floats | None = None
    """(N, 3, 3): the axes of each ion's well as rows, if any well has turned."""

    @cached_property
    def values(self) -> Floats:
        """(R,): the readings."""
        crystal, axes = self.crystal, self._axes
        displacement = crystal.positions[:, self.ion] - self.centres[:, self._well]
        micromotion = crystal.micromotion[:, self.ion] @ axes[:2].T
        every = np.column_stack([self._omega / tau, displacement @ axes[2], micromotion])
        return every[np.arange(len(every)), self.observables]

    @cached_property
    def by_volt(self) -> Floats:
        """(R, C): the derivatives by the voltage of each channel."""
        return np.asarray(self._by_channels(self._weights_on_grid).sum(axis=1))

    @cached_property
    def by_offset(self) -> Floats:
        """(R, C): the derivatives by the offset of each channel.

        An offset acts through the channel's electrodes, without its errors of gain and of shape.
        """
        by_electrode = self.by_volt
        for stray in self._errors.strays:
            if stray.per_volt is not None:
                by_electrode = by_electrode - self.by_amplitude(stray.basis) @ stray.per_volt
        return by_electrode / (1 + self._errors.gains)

    @cached_property
    def by_displacement(self) -> Floats:
        """(R, N, C, 3): the derivatives by each channel's displacement, through each ion."""
        weights = self._weights_on_grid
        changes = [jets.unshifted(weights, -NM * axis) - weights for axis in np.eye(3)]
        per_volt = np.stack([self._by_channels(change) / NM for change in changes], axis=-1)
        volts = self.volts + self._errors.offsets / (1 + self._errors.gains)
        return np.asarray(per_volt * volts[:, None, :, None])

    def by_amplitude(self, basis: PotentialBasis) -> Floats:
        """(R, K): the derivatives by the amplitudes of the K potentials of a `basis`."""
        positions = self.crystal.positions
        potentials = basis.jets(positions.reshape(-1, 3))
        each = potentials @ self._weights.reshape(len(potentials), -1, 1)
        return np.asarray(each.reshape(*positions.shape[:2], -1).sum(axis=1))

    @cached_property
    def by_multipole(self) -> Floats:
        """(R, W, 8): the derivatives by the three fields and five curvatures at each site."""
        basis = SiteMultipoles(self.apparatus.sites, self.apparatus.axes)
        return self.by_amplitude(basis).reshape(len(self.volts), len(basis.sites), -1)

    @property
    def by_log_rf(self) -> Floats:
        """(R,): the derivatives by the logarithm of the RF amplitude."""
        stronger = replace(self.crystal.trap, rf=self.crystal.trap.rf * (1 + _RF_STEP))
        crystal, _ = settle(stronger, self.volts, self.crystal.offsets)
        return (replace(self, crystal=crystal).values - self.values) / _RF_STEP

    @property
    def by_drift(self) -> Floats:
        """(R, W): the derivatives by the drift of each well's frequency, in Hz an hour."""
        is_own = np.arange(len(self.apparatus.sites)) == self._well
        return np.outer(self.hours * self._is_frequency, is_own)

    @property
    def by_field_drift(self) -> Floats:
        """(R, W, 3): the derivatives by the drift of the field at each site, in V/m an hour."""
        return self.hours[:, None, None] * self.by_multipole[..., :3]

    @property
    def by_level(self) -> Floats:
        """(R, C): the derivatives by the error of the level that each DAC puts out, in codes."""
        return self.by_volt * self.apparatus.wiring.volts_per_code * (not self.smooth)

    @cached_property
    def _weights(self) -> Floats:
        """(R, N, 35): how each reading changes with the jet of the potential at every ion."""
        crystal, axes = self.crystal, self._axes
        hz_per_omega_squared = (self._is_frequency / (2 * tau * self._omega))[:, None, None]
        slopes = Response(crystal).slopes(self._modes[1][..., [self._mode]])
        by_curvature, by_position = (hz_per_omega_squared * slope[:, 0] for slope in slopes)
        # A position and the micromotion depend on where the ion itself is, and on nothing else.
        directions = np.zeros((len(self.volts), len(OBSERVABLES), 3))
        directions[:, 1] = axes[2]
        directions[:, 2:] = axes[:2] @ crystal.compliance[:, self.ion]
        by_position[:, self.ion] += directions[np.arange(len(directions)), self.observables]
        # A gradient δg moves the ions by −hessian⁻¹ δg.
        flat = by_position.reshape(len(by_position), -1, 1)
        by_gradient = -np.linalg.solve(crystal.hessian.mT, flat).reshape(by_position.shape)
        weights = np.zeros(crystal.dc.shape)
        weights[..., 1 : jets.size(2)] = np.concatenate([by_gradient, by_curvature], axis=-1)
        return weights * crystal.trap.charge_to_mass[:, None]

    @cached_property
    def _weights_on_grid(self) -> Floats:
        """(R, N, 35): the weights of jets at the points about which the trap was expanded."""
        return jets.unshifted(self._weights, self.crystal.offsets)

    def _by_channels(self, weights: Floats) -> Floats:
        """Contract `weights` (R, N, 35) with the channels' potentials per volt, to (R, N, C)."""
        return np.asarray((weights[..., None, :] @ self.crystal.trap.dc)[..., 0, :])

    @property
    def _axes(self) -> Floats:
        """(3, 3): those of the ion's well, along which its place and its micromotion are read."""
        return np.asarray(
            (self.apparatus.ion_axes if self.frames is None else self.frames)[self.ion]
        )

    @property
    def _errors(self) -> ChipErrors:
        assert self.apparatus.chip_errors is not None
        return self.apparatus.chip_errors

    @property
    def _is_frequency(self) -> Floats:
        return np.asarray(self.observables == OBSERVABLES.index("frequency"), float)

    @property
    def _well(self) -> int:
        return self.apparatus.homes[self.ion]

    @property
    def _mode(self) -> int:
        """The index, among all 3N modes, of the computing mode of the ion's well."""
        return 3 * self.apparatus.start.groups[self._well][0]

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """The ω² (R, 3N) and the vectors (R, 3N, 3N) of each well's own modes."""
        modes = self.crystal.modes(self.apparatus.start.groups, self.frames)
        return modes.omega_squared.reshape(len(self.volts), -1), modes.vectors

    @cached_property
    def _omega(self) -> Floats:
        """(R,): the frequency of the ion's computing mode.

        A lab sees the normal mode. A mode of another well, coupled by c at a distance Δ in ω²,
        repels it by c²/Δ. That form is softened where the two are too close to be resolved.
        """
        squares, vectors = self._modes
        own = squares[:, [self._mode]]
        if self.local:
            return np.sqrt(own[:, 0])
        in_other_wells = np.repeat(self.apparatus.homes, 3) != self._well
        coupling = (vectors.mT @ (self.crystal.mutual @ vectors[..., [self._mode]]))[..., 0]
        strengths = coupling**2 * in_other_wells
        gaps = own - squares
        repulsions = strengths * gaps / (gaps**2 + strengths + 4 * own * _UNRESOLVED**2)
        return np.asarray(np.sqrt(own[:, 0] + repulsions.sum(axis=1)))
