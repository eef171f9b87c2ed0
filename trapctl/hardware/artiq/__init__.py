"""An ARTIQ crate: the events that play a waveform on its cards, and whether it keeps up."""
