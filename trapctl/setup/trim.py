"""What a lab has measured about one gate, beyond what its model of the trap predicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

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

    @property
    def phases_before(self) -> tuple[float, float]:
        return self.phase_before, 0.0

    def holds_at(self, omega: Iterable[float]) -> bool:
        """Whether modes at the frequencies `omega` are in the hold of this gate."""
        return all(abs(one - self.gate_omega) < SAME_GATE for one in omega)

    def reversed(self) -> "GateTrim":
        """The same gate with its ions in the other order. A common phase commutes with it."""
        first, second = (phase + self.phase_before for phase in self.phases_after)
        return replace(
            self,
            ions=(self.ions[1], self.ions[0]),
            offsets=(self.offsets[1], self.offsets[0]),
            phase_before=-self.phase_before,
            phases_after=(second, first),
        )


def find_trim(trims: Iterable[GateTrim], ions: Sequence[int], gate_omega: float) -> GateTrim | None:
    """The last of `trims` that is for these `ions` at `gate_omega`, with the ions in that order."""
    found = [t for t in trims if set(t.ions) == set(ions) and t.holds_at([gate_omega])]
    if not found:
        return None
    return found[-1] if found[-1].ions == tuple(ions) else found[-1].reversed()
