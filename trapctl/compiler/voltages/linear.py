"""The least voltages that meet linear constraints inside an envelope, for all samples at once."""

from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.compiler.voltages.limits import Freedom
from trapctl.compiler.voltages.qp import Equalities, least_shifts

_CONSISTENT = 1e-4
"""What may be left of a constraint that no electrode reaches: 1e-4 MHz², or some tenths of a nm."""


class LinearSystem:
    """|rows @ volts − targets| ≤ slack, for rows (K, C) and slack (K,)."""

    def __init__(self, rows: Floats, slack: Floats, envelope: Envelope) -> None:
        self._rows, self._slack, self.envelope = rows, slack, envelope
        self._free, self._exact = envelope.free, slack == 0
        self._fixed = np.where(self._free, 0.0, envelope.low)
        self._from_fixed = rows @ self._fixed
        self._equalities = Equalities.of(rows[self._exact][:, self._free])

    def nearest(self, targets: Floats) -> Floats:
        """Voltages (T, C) of any size that come nearest to the exact rows of `targets` (T, K)."""
        wanted = (targets - self._from_fixed)[:, self._exact]
        return self._fixed + self._spread(wanted @ self._equalities.inverse.T)

    def unlimited(self, targets: Floats) -> Floats | None:
        """The least voltages (T, C) of any size that meet the exact rows of `targets`, or None."""
        volts = self.nearest(targets)
        if self._equalities.are_independent:
            return volts
        residuals = (volts @ self._rows.T - targets)[:, self._exact]
        return None if np.abs(residuals).max() > _CONSISTENT else volts

    def solve(self, targets: Floats) -> Floats | None:
        """Voltages (T, C) that meet every row and limit, or None if there are none."""
        volts = self.unlimited(targets)
        if volts is None:
            return None
        if self._exact.all() and self.envelope.range_margin(volts).is_kept:
            return volts
        ranged, null = self._rows[~self._exact], self._equalities.null
        room, slack = targets[:, ~self._exact] - volts @ ranged.T, self._slack[~self._exact]
        lower, upper = self.envelope.room(volts)
        shifts = least_shifts(
            np.concatenate([null, ranged[:, self._free] @ null]),
            np.concatenate([lower, room - slack], axis=1),
            np.concatenate([upper, room + slack], axis=1),
        )
        return None if shifts is None else volts + self._spread(shifts @ null.T)

    @property
    def freedom(self) -> Freedom:
        """The changes of the voltages that leave every row as it is."""
        return Freedom(self.envelope, np.zeros(1), lambda _: self._unfelt)

    @cached_property
    def _unfelt(self) -> Floats:
        """The combinations of the free channels that change no row at all."""
        if self._exact.all():
            return self._equalities.null
        return Equalities.of(self._rows[:, self._free]).null

    def _spread(self, free: Floats) -> Floats:
        """Voltages (T, C) from those of the `free` channels, with zero on the others."""
        if self._free.all():
            return free
        volts = np.zeros((len(free), len(self._free)))
        volts[:, self._free] = free
        return volts
