"""Measuring each channel's filter and delay with the ions, by bursts or by slow loops."""

from trapctl_calibration.measuring.signal_paths.choice import measure_signal_paths, plays_tones
from trapctl_calibration.measuring.signal_paths.stop import Stop

__all__ = ["Stop", "measure_signal_paths", "plays_tones"]
