"""Long chains: how many ions can be compiled, and how finely they are worth tuning."""

MOST_IONS = 200
"""From about a hundred ions on, work grows faster than their square."""


def leniency(modes: int) -> float:
    """By what factor a chain of so many `modes` may miss its aims more widely.

    Each ion of a long chain loses about 1e-6 a gate to crosstalk, which hides finer tuning.
    """
    return min(max(modes / 25, 1.0), 4.0)
