"""Lewis-Riesenfeld theory: profiles b(t), the ω(t) that they need, and what they do to a mode."""
