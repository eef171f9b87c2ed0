"""From a program to a waveform."""
