"""What one code on one sample does to the ions, to first order."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.flows import mode_functions
from trapctl.model.playback import Burst, Playback

EFFECTS = 5


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """Code (t, c) adds gains[k, c] · kernel[t, k] to effect k, with the kernel of its channel.

    There are K = 5N effects: the kicks α to the x, y and z modes, and then the phase and the
    squeezing of the x modes.
    """

    gains: Floats
    """(K, C)."""
    kernels: tuple[tuple[Ints, Complexes], ...]
    """Channels that share a filter, with their kernel (T, K)."""

    @property
    def samples(self) -> int:
        return max((len(kernel) for _, kernel in self.kernels), default=0)

    def of(self, change: Floats | Ints) -> Complexes:
        """The effects (5, N) of a change (T, C) to the first T samples."""
        total = np.zeros(len(self.gains), complex)
        for channels, kernel in self.kernels:
            total += (change[:, channels] @ self.gains[:, channels].T * kernel[: len(change)]).sum(
                0
            )
        return total.reshape(EFFECTS, -1)

    def dense(self, samples: int) -> Complexes:
        """(5, N, T, C), for the first T samples."""
        table = np.zeros((len(self.gains), samples, self.gains.shape[1]), complex)
        for channels, kernel in self.kernels:
            table[..., channels] = kernel[:samples].T[..., None] * self.gains[:, None, channels]
        return table.reshape(EFFECTS, -1, *table.shape[1:])


def sensitivity(playback: Playback, burst: Burst) -> Susceptibility:
    """The kicks are α = i ∫ a(t) u*(t) dt / √(2ħω/m), in the frame of the burst's start."""
    wiring, wells = playback.apparatus.wiring, playback.settled(burst.before)
    tuning, force = (rows.reshape(-1, rows.shape[-1]) for rows in wells.response(wells.modes))
    omega, ions = np.sqrt(wells.modes.omega_squared.ravel()), len(wells.offsets)

    durations, volts = playback.sliced(burst)
    squares = omega**2 + (volts - wiring.volts(burst.before)) @ tuning.T
    slices = 2 * playback.electronics.substeps * burst.ticks
    u, velocity = mode_functions(durations, squares, omega)[:, : slices + 1].conj()
    integrals = (u[1:] + u[:-1]) * playback.electronics.step / 4
    scale = 1j / np.sqrt(2 * hbar * omega / playback.trap.species.mass)
    x = integrals[:, :ions] / np.sqrt(playback.electronics.step * omega[:ions])
    weights = np.concatenate([scale * integrals, np.abs(x) ** 2, x**2], axis=1)
    # The force that remains at the end only moves the well, and the ion rests there.
    weights[-1, : 3 * ions] += scale * velocity[-1] / squares[-1, -1]

    gains = np.concatenate([force, tuning[:ions], tuning[:ions]]) * wiring.volts_per_code
    paths = playback.electronics.paths.items()
    kernels = tuple(
        (channels, playback.electronics.per_sample(p, weights)) for p, channels in paths
    )
    return Susceptibility(gains, kernels)
