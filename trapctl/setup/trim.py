"""What a lab has measured about one gate, beyond what its model of the trap predicts."""

from collections.abc import Iterable
from dataclasses import dataclass

from trapctl.units import ANGULAR_KHZ, US

SAME_GATE = 8 * ANGULAR_KHZ
"""A trim holds for gate frequencies this near its own."""
LONG_HOLD = 30 * US
"""On DACs with uneven steps, a longer hold needs codes that were measured."""


@dataclass(frozen=True)
class GateTrim:
    """Truth minus model, for two ions that meet at `gate_omega`. The tuner allows for it."""

    ions: tuple[int, int]
    gate_omega: float
    offsets: tuple[float, float] = (0.0, 0.0)
    """How far above the model each ion's frequency lies during the hold, in rad/s."""
    hopping_ratio: float = 1.0
    """The true hopping rate over the model's."""
    phase_before: float = 0.0
    """The first ion undergoes a further exp(−iφn) before the gate."""
    phases_after: tuple[float, float] = (0.0, 0.0)
    """Each ion undergoes a further exp(−iφn) after the gate."""


def find_trim(trims: Iterable[GateTrim], ions: Iterable[int], gate_omega: float) -> GateTrim | None:
    """The last of `trims` that is for these ions, in either order, at this frequency."""
    found = [
        t for t in trims if set(t.ions) == set(ions) and abs(t.gate_omega - gate_omega) < SAME_GATE
    ]
    return found[-1] if found else None
