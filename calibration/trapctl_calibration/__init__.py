"""Frequency-per-volt tables: planning the measurements, taking them and fitting them."""
