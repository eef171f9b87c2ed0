"""What the noise of a setup does to a run."""

from trapctl_sim.noise.average import NoisyRun, average_noise

__all__ = ["NoisyRun", "average_noise"]
