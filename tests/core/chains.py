"""Small programs, and their maps in the frame that rotates at the memory frequencies."""

import numpy as np

from trapctl import Program, Setup
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.gaussian.maps import AffineMap
from trapctl.model.assembly import assemble
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.model.modes import mode_map
from trapctl.model.playback import Playback

SAWTOOTH = (2.8, 2.4, 2.0, 1.6)


def chain(frequencies, *steps, state=None, pitch_um=43.8, **keys):
    ions = [
        {"z_um": pitch_um * index, "frequency_mhz": frequency, "state": state or {"fock": 1}}
        for index, frequency in enumerate(frequencies)
    ]
    return Program.from_dict({"ion": ions, "step": list(steps), **keys})


def pair(*steps, **keys):
    return chain(SAWTOOTH[:2], *steps, **keys)


def splitter(theta_pi=0.25, ions=(0, 1), **keys):
    return {"gate": "beamsplitter", "ions": ions, "theta_pi": theta_pi, **keys}


def mixing(theta_pi, ions=(0, 1), modes=2):
    """What exp[−iθ(a†b + ab†)] does to the annihilation operators."""
    matrix, theta = np.eye(modes, dtype=complex), np.pi * theta_pi
    cos, sin = np.cos(theta), -1j * np.sin(theta)
    matrix[np.ix_(ions, ions)] = [[cos, sin], [sin, cos]]
    return matrix


def ideal_ladder(program):
    schedule = ideal_schedule(program)
    return _rotating(ideal_hamiltonian(schedule, program), schedule)


def played_ladder(waveform, setup=None):
    playback = Playback(assemble(setup or Setup(), waveform.program), waveform.codes.idle)
    return _rotating(playback.hamiltonian(waveform.codes), waveform.schedule)


def _rotating(hamiltonian, schedule):
    """(u, v, α) of a run that ends at the frequencies at which it starts."""
    omega = schedule.omega_start
    lab = mode_map(hamiltonian, schedule.start, schedule.end).block(range(len(omega)))
    return (AffineMap.rotation(-omega * hamiltonian.duration) @ lab).ladder()


def crystal(species, frequency_mhz, *steps, **keys):
    """One well that holds an ion of each of `species`."""
    well = {"ions": list(range(len(species))), "z_um": 0, "frequency_mhz": frequency_mhz, **keys}
    ions = [{"species": name} for name in species]
    return Program.from_dict({"ion": ions, "well": [well], "step": list(steps)})


def journey(duration_us=None, z_um=131.4):
    """One ion that carries a GKP state with Δ = 0.3 along the trap."""
    move = {"gate": "move", "ions": 0, "z_um": z_um, "duration_us": duration_us}
    return chain([2.6], move, state={"gkp": 0})
