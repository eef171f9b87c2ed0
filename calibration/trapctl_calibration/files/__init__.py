"""Measurements as labs keep them, and the files that a calibration writes."""
