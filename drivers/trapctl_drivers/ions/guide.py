"""Choosing the way from where the outputs are now, which is not always where they were meant to be.

They may rest at a waveform's first row or at its last, may have stopped on the way to it, may have
been switched off, or may have been set by another program.
"""

from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache

from trapctl.arrays import Floats, Ints
from trapctl.files.spec import Vector
from trapctl.trap.crystal import IonsLostError
from trapctl_drivers.ions.trapped import KnownTrap, Trapped, follow_from_unknown
from trapctl_drivers.ions.ways import find_way

_REMEMBERED_WAYS = 256
"""The number of ways that are remembered. A day's switching among a few waveforms needs fewer."""
_SAME_VOLTS = 1e-3
"""Outputs that read within this many volts of a level are at it. A QDAC-II reads to 0.1 mV."""


@dataclass(frozen=True, eq=False)
class Way:
    """How the outputs get to a waveform's voltages."""

    rows: Ints
    """(K, C): the codes to slew through. A single row is gone to straight, from anywhere."""
    after_way_back: bool = False
    """Whether the loaded waveform's own way back comes first."""


class WayFinder:
    """Finds ways that keep the ions in the trap of `model`, or raises `IonsLostError`."""

    def __init__(self, model: KnownTrap) -> None:
        self.model = model
        self._found: LRUCache[object, Ints] = LRUCache(_REMEMBERED_WAYS)

    def from_note(self, old: Trapped | None, ahead: Ints, new: Trapped, shim: Vector) -> Way:
        """The way to `new` for outputs that cannot be read, and so are taken to be as noted.

        Args:
            old: The ions, or None for an empty trap.
            ahead: (K, C): the rest of the way to `old`, from the present row on.
            new: Where the ions are to rest.
            shim: The field in V/m that is added on the way.
        """
        if old is None:
            return Way(new.row[None])
        if old.at_end:
            return self._from_end(old, new, shim)
        if len(ahead) > 1 and np.array_equal(ahead[0], new.row):
            return Way(new.row[None])
        return Way(np.vstack([ahead[:-1], self._between(old, new, shim)]))

    def from_reading(
        self, present: Ints, old: Trapped | None, ahead: Ints, new: Trapped, shim: Vector
    ) -> Way:
        """The way to `new` for outputs that read the codes `present` (C,).

        The other arguments are those of `from_note`. They count only if the reading bears them out.
        """
        codes = new.waveform.codes
        if np.abs(codes.volts(present)).max() < _SAME_VOLTS:
            return Way(new.row[None])  # The rack has just been switched on, so its trap is empty.
        if old and old.waveform.codes.outputs == codes.outputs:
            # Instruments take their steps in turn, so a glide that broke off may be a step askew.
            askew = self.model.limits.idle_step_v if len(ahead) > 1 else 0.0
            tolerance = (_SAME_VOLTS + askew) / np.abs([x.volts_per_code for x in codes.outputs])
            turns_back = len(ahead) > 1 and np.array_equal(ahead[0], new.row)
            rest = _rest_of(ahead[::-1] if turns_back else ahead, present, tolerance)
            if rest is not None and turns_back:
                return Way(rest)
            if rest is not None:
                onward = self._between(Trapped(old.waveform), new, shim)
                return Way(np.vstack([rest[:-1], onward]) if len(ahead) > 1 else onward)
        if np.abs(codes.volts(present) - codes.volts(new.row)).max() >= _SAME_VOLTS:
            follow_from_unknown(present, new, self.model)
        return Way(new.row[None])

    def _from_end(self, old: Trapped, new: Trapped, shim: Vector) -> Way:
        """The way for ions that the `old` waveform has left under its last row."""
        start, waveform = Trapped(old.waveform), old.waveform
        can_return = waveform.schedule.ends_elsewhere and waveform.way_back is not None
        if not (can_return and start.has_the_wells_of(new)):
            try:
                return Way(self._between(old, new, shim))
            except IonsLostError:
                if not can_return:
                    raise
        return Way(self._between(start, new, shim), after_way_back=True)

    def _between(self, old: Trapped, new: Trapped, shim: Vector) -> Ints:
        key = old.waveform.checksum, old.at_end, new.waveform.checksum, new.at_end
        if key not in self._found:
            self._found[key] = find_way(old, new, self.model, shim)
        return self._found[key]


def _rest_of(way: Ints, present: Ints, tolerance: Floats) -> Ints | None:
    """The rows of `way` (K, C) that lie ahead of outputs which have stopped at `present` (C,).

    The answer starts with `present`. It is None if the outputs are not on the way, to within
    `tolerance` (C,) in codes.
    """
    for index in reversed(range(len(way))):
        start = way[max(index - 1, 0)]
        step = way[index] - start
        share = np.clip((present - start) @ step / max(step @ step, 1), 0, 1)
        if (np.abs(start + share * step - present) <= tolerance).all():
            return np.vstack([present, way[index:]])
    return None
