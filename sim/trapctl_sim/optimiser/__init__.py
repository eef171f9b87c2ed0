"""Choosing a program's distances, frequencies and times for the noise of one lab."""

from trapctl_sim.optimiser.advice import Advice, advise
from trapctl_sim.optimiser.optimum import Optimum
from trapctl_sim.optimiser.run import optimise

optimize = optimise

__all__ = ["Advice", "Optimum", "advise", "optimise", "optimize"]
