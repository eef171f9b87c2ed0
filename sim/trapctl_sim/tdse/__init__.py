"""The Schrödinger equation of the computing modes, with the trap's cubic and quartic terms."""
