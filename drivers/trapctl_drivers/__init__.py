"""Devices that play waveforms: over ZMQ, through VISA, or as exported files."""
