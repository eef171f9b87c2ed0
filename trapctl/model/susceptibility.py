"""What one code on one sample does to the ions, to first order.

With the mode functions u(t) of the burst, a change of the acceleration a and the stiffness K gives

    kick  α = i ∫ u*·δa dt/√(2ħω/m),    phase = ∫ |u|² δK dt/2ω,    squeezing = ∫ u*² δK dt/2ω,

all in the frame of the burst's start.
"""

from dataclasses import dataclass

import numpy as np
from scipy.constants import hbar
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.model.modes import mode_order
from trapctl.model.playback import Burst, Playback
from trapctl.schedule.wells import Configuration
from trapctl.trap.response import Response
from trapctl.units import UM

_PROBES = 96
"""The response of travelling ions is found at so many times, and interpolated."""
_MIXED = 0.03, 0.2
"""A computing mode, or another, keeps its shape while less than this of it lies along others."""
_TRAVELLING = 0.2 * UM
_MAX_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """Code (t, c) adds gains[k, c] · kernel[t, k, c] to effect k, with the kernel of its channel.

    There are K = 3N + 2M effects: the kicks to all modes in `mode_order`, and then the phase and
    the squeezing of the M computing modes.
    """

    modes: int
    """M."""
    gains: Floats
    """(K, C)."""
    kernels: tuple[tuple[Ints, Complexes], ...]
    """Channels that share a filter, with their kernel (T, K, channels). Where modes keep their
    places and shapes, those channels have one kernel (T, K, 1) in common."""

    @property
    def kicks(self) -> slice:
        return slice(len(self.gains) - 2 * self.modes)

    @property
    def spectator_kicks(self) -> slice:
        return slice(self.modes, self.kicks.stop)

    @property
    def phases(self) -> slice:
        return slice(self.kicks.stop, self.kicks.stop + self.modes)

    def of(self, change: Floats | Ints) -> Complexes:
        """The effects (K,) of a `change` (T, C) to the first T samples."""
        total = np.zeros(len(self.gains), complex)
        for channels, kernel in self.kernels:
            gains, own, shapes = self.gains[:, channels], change[:, channels], kernel[: len(change)]
            if kernel.shape[-1] == 1:
                total += (own @ gains.T * shapes[..., 0]).sum(axis=0)
            else:
                total += np.einsum("tc,tkc,kc->k", own, shapes, gains)
        return total

    def at(self, samples: Ints, channels: Ints) -> Complexes:
        """(K, P): the effects of one code on each of P `samples` of as many `channels`."""
        table = np.zeros((len(self.gains), len(samples)), complex)
        for members, kernel in self.kernels:
            picks, places = np.nonzero(channels[:, None] == members)
            table[:, picks] = kernel[samples[picks], :, places % kernel.shape[-1]].T
        table *= self.gains[:, channels]
        return table

    def dense(self, samples: int) -> Complexes:
        """(K, T, C), for the first T = `samples`."""
        table = np.zeros((len(self.gains), samples, self.gains.shape[1]), complex)
        for channels, kernel in self.kernels:
            table[..., channels] = kernel[:samples].swapaxes(0, 1) * self.gains[:, None, channels]
        return table


def susceptibility(
    playback: Playback, burst: Burst, configuration: Configuration
) -> Susceptibility:
    """That of `burst` in the lab of `playback`, for ions that rest in `configuration` before it."""
    apparatus, electronics = playback.apparatus, playback.electronics
    near, count = apparatus.places(configuration), len(configuration.omega)
    start = playback.settled(burst.before, near)
    (interval,) = playback.play(burst.before, burst.pieces, near).intervals
    assert interval.positions is not None
    modes, order = start.modes(configuration.groups), mode_order(configuration)
    omega, vectors = np.sqrt(modes.omega_squared.ravel()), modes.vectors
    slices, time = 2 * electronics.substeps * burst.ticks, electronics.step / 2

    # Modes are filed under coordinates, so a cluster's modes have the numbers of its coordinates.
    members = np.minimum(interval.clusters, interval.size - 1)
    filed = interval.places_in_clusters[order]
    shapes = np.pad(vectors, (0, 1))[interval.clusters[:, :, None], interval.clusters[:, None]]
    speeds = -1j * shapes * omega[members][:, None] / OMEGA_UNIT
    edges = interval.motion(np.concatenate([shapes, speeds, 0 * shapes[:, :1]], axis=1))
    u = (edges[1 : slices + 1] + edges[:slices]).conj() / 2
    along = np.einsum("sbak,bak->sbk", u, shapes).reshape(slices, -1)[:, filed]
    scale = 1j * time / np.sqrt(2 * hbar * omega[order] / apparatus.isotopes[0].mass)
    swing = along[:, :count] * np.sqrt(time / (2 * omega[order[:count]]))
    quadratic = np.concatenate([np.abs(swing) ** 2, swing**2], axis=1)

    computing, lsb = vectors[:, order[:count]], apparatus.wiring.volts_per_code
    effects = interval.size + 2 * count
    sizes = np.square(np.abs(u)).sum(axis=2).reshape(slices, -1)[:, filed]
    mixed = np.sqrt(np.abs(1 - np.abs(along) ** 2 / sizes).max(axis=0))
    stays = np.abs(interval.positions - start.positions).max() < _TRAVELLING
    keeps_its_modes = stays and mixed[:count].max() < _MIXED[0] and mixed.max() < _MIXED[1]
    if keeps_its_modes or slices * effects * len(lsb) > _MAX_ENTRIES:
        response = Response(start)
        tuning = response.tuning(computing)
        gains = np.concatenate([response.force(vectors[:, order]), tuning, tuning]) * lsb
        weights = np.concatenate([scale * along, quadratic], axis=1)[..., None]
    else:
        force, tuning = _along_the_path(playback, interval, computing, slices)
        kicks = (u.mT @ force[:, members]).reshape(slices, -1, len(lsb))[:, filed]
        gains = np.tile(lsb, (effects, 1))
        both = quadratic[..., None] * np.tile(tuning, (1, 2, 1))
        weights = np.concatenate([scale[:, None] * kicks, both], axis=1)

    kernels = []
    for path, channels in electronics.paths.items():
        own = weights if weights.shape[-1] == 1 else weights[..., channels]
        kernel = electronics.per_sample(path, own.reshape(slices, -1))
        kernels.append((channels, kernel.reshape(-1, *own.shape[1:])))
    return Susceptibility(count, gains, tuple(kernels))


def _along_the_path(
    playback: Playback, interval: Interval, computing: Floats, slices: int
) -> tuple[Floats, Floats]:
    """In each slice: the acceleration (S, 3N, C) per volt, and dω²/dV (S, M, C) of `computing`."""
    assert interval.volts is not None
    assert interval.positions is not None
    groups, size = interval.durations.shape
    chosen = np.unique(np.linspace(0, groups - 1, min(groups, _PROBES)).astype(int))
    crystal = playback.apparatus.on_path(interval.volts[chosen], interval.positions[chosen])
    response, middles = Response(crystal), (chosen + 0.5) * size - 0.5
    force, tuning = (
        make_interp_spline(middles, values, k=min(3, len(chosen) - 1))(np.arange(slices))
        for values in (
            response.force(np.eye(interval.size)),
            response.tuning(np.broadcast_to(computing, (len(chosen), *computing.shape))),
        )
    )
    return force, tuning
