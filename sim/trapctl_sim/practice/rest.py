"""The ions at rest under rows of codes, as far as the experiments of a lab can see them."""

from dataclasses import dataclass
from math import tau

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal


@dataclass(frozen=True, eq=False)
class Rest:
    """N ions in equilibrium, with their 3N normal modes and the M computing modes among them."""

    positions: Floats
    """(N, 3), in metres."""
    micromotion: Floats
    """(N, 3): its amplitude in metres."""
    frequencies: Floats
    """(3N,): those of the normal modes of all ions together, in Hz."""
    overlaps: Floats
    """(M, 3N): the amplitude of each computing mode in each of those."""

    def hopping(self, duration: float) -> Complexes:
        """(M, M): the amplitude with which a wait takes a phonon to mode j from mode k.

        Each normal mode turns by itself, so this is Σₙ O_jn exp(−2πi fₙ t) O_kn.
        """
        turns = np.exp(-1j * tau * self.frequencies * duration)
        return np.asarray(self.overlaps * turns @ self.overlaps.T)

    def driven(self, drives: Floats, duration: float, coherence_time: float) -> Floats:
        """(P, M): the phonons that `drives` (P,) in Hz leave, relative to a perfect resonance.

        A pulse of length T at a detuning δ leaves 2 Re[(s − 1 + exp(−s))/s²] in a mode whose phase
        lasts for T₂, with s = T/T₂ + 2πi δT. For a long T₂ that is sinc²(δT).
        """
        s = duration * (1 / coherence_time + 1j * tau * np.subtract.outer(drives, self.frequencies))
        phonons = 2 * np.real((s + np.expm1(-s)) / s**2)
        return np.asarray(np.square(np.sqrt(phonons.clip(0)) @ self.overlaps.T**2))


def rests_of(crystals: Crystal, wells: Configuration) -> list[Rest]:
    """Describe each of R `crystals` (R, N, 3), whose ions sit in `wells`."""
    vectors = crystals.modes(wells.groups, wells.ion_frames).vectors
    computing = vectors[..., [3 * ion for ion in wells.mode_ions]]
    squares, normal = np.linalg.eigh(crystals.joint_stiffness)
    frequencies, overlaps = np.sqrt(np.abs(squares)) / tau, computing.mT @ normal
    return list(map(Rest, crystals.positions, crystals.micromotion, frequencies, overlaps))
