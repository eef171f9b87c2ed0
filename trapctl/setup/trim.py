"""Trims: what a lab has measured of one gate or transport, beyond what its model predicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trapctl.units import ANGULAR_KHZ, NS, UM, US

SAME_GATE = 8 * ANGULAR_KHZ
"""A trim holds for gate frequencies this near its own. That covers a trim's own offsets and the
tuner's detuning, and is well short of the tens of kilohertz between two planned gates."""
SAME_PLACE = 0.05 * UM
"""A trim holds for wells this near to where it was measured. Rounding a distance in a program's
file stays within this, and the stray field does not change over it."""
_SAME_TURN = 0.01
"""In rad. Turns that differ by less move the ions of a pair by about `SAME_PLACE`."""
LONG_HOLD = 30 * US
"""On DACs with uneven steps, a hold longer than this needs codes that were measured. An unmeasured
row is some 30 Hz off, which turns a mode by 6 mrad in this time."""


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
    z: tuple[float, float] | None = None
    """Where the two ions meet, if not where they start."""

    @property
    def phases_before(self) -> tuple[float, float]:
        """Both ions' phases before the gate.

        A common phase commutes with the gate, so that of the second ion can be taken as zero.
        """
        return self.phase_before, 0.0

    def holds_at(self, omega: Iterable[float]) -> bool:
        """Whether modes at the frequencies `omega` are in the hold of this gate."""
        return all(abs(one - self.gate_omega) < SAME_GATE for one in omega)

    def reversed(self) -> "GateTrim":
        """The trim of the same gate, with its ions in the other order."""
        first, second = (phase + self.phase_before for phase in self.phases_after)
        return replace(
            self,
            ions=(self.ions[1], self.ions[0]),
            offsets=(self.offsets[1], self.offsets[0]),
            phase_before=-self.phase_before,
            phases_after=(second, first),
            z=(self.z[1], self.z[0]) if self.z else None,
        )


def find_trim(
    trims: Iterable[GateTrim],
    ions: Sequence[int],
    gate_omega: float,
    z: Sequence[float] | None = None,
) -> GateTrim | None:
    """Pick the last of `trims` that belongs to a gate, and put its ions in the gate's order.

    Args:
        trims: The trims of a calibration table.
        ions: The gate's two ions.
        gate_omega: The frequency at which they meet, in rad/s.
        z: Where they meet. By default that is where they start.
    """
    same = (t for t in trims if set(t.ions) == set(ions) and t.holds_at([gate_omega]))
    ordered = (trim if trim.ions == tuple(ions) else trim.reversed() for trim in same)
    found = [trim for trim in ordered if _is_near(trim.z or (), z or (), SAME_PLACE)]
    return found[-1] if found else None


@dataclass(frozen=True)
class Route:
    """A move, turn, merge or split, as the way that each of the M computing modes goes."""

    start: tuple[float, ...]
    """(M,): the z at which each sets out, in metres."""
    end: tuple[float, ...]
    """(M,): the z at which each arrives."""
    durations: tuple[float, ...]
    """(M,) in seconds, and zero for a mode that stays."""
    sideways: tuple[tuple[float, ...], ...] = ()
    """(M, 2): how far each goes along x in metres, and turns in rad. It is empty if none does."""

    def is_like(self, other: "Route") -> bool:
        """Whether the `other` route leaves the same motion.

        In a nanosecond a mode of a few megahertz turns by 0.02 rad, which a trim tolerates.
        """
        places = _is_near(self.start + self.end, other.start + other.end, SAME_PLACE)
        mine, theirs = (np.ravel(route.sideways).tolist() for route in (self, other))
        sideways = _is_near(mine[::2], theirs[::2], SAME_PLACE)
        turns = _is_near(mine[1::2], theirs[1::2], _SAME_TURN)
        return places and sideways and turns and _is_near(self.durations, other.durations, NS)


@dataclass(frozen=True)
class TransportTrim:
    """Truth minus model, for ions that have taken `route`. The compiler cancels it."""

    route: Route
    kicks: tuple[complex, ...]
    """(3N,): the α that each mode has when the last ion arrives, the computing modes first."""


def _is_near(these: Sequence[float], those: Sequence[float], tolerance: float) -> bool:
    return len(these) == len(those) and np.allclose(these, those, rtol=0, atol=tolerance)
