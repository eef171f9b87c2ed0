"""Long chains: how many ions can be compiled, and how finely they are worth tuning."""

MOST_IONS = 200
"""Work grows as the cube of the ions from about a hundred on, and memory as their square."""


def leniency(modes: int) -> float:
    """By what factor a chain of so many `modes` may miss its aims more widely.

    Each ion of a long chain loses about 1e-6 a gate to crosstalk, which hides finer tuning.
    """
    return min(max(modes / 25, 1.0), 4.0)
