"""Quadratic Hamiltonians, and the symplectic maps that solve them for every input state."""
