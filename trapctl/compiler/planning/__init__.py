"""The first plan of a layer: its frequencies, its timing and its echo pulses."""
