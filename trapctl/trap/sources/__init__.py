"""Traps from the files that labs have: layouts, simulated potentials and multipole tables."""
