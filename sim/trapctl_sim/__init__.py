"""The simulated device: what a waveform does to the ions."""
