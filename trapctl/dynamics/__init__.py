"""The motion of the computing modes: their Hamiltonian, and its exact harmonic solution."""
