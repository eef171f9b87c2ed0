"""What a trap offers, before any gate is compiled for it."""
