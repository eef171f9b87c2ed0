"""How each kind of step is played: its tracks, its knobs and its target."""
