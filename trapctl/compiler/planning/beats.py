"""Keeping the beat between idle neighbours out of a program's result.

The normal modes of two idle ions are their own modes, mixed by the angle κ/2Δω. Waits and phase
gates are exact in the normal modes, so in the ions' own modes they err by that angle. Such errors
would add up along a program. Therefore, where any lie between two gates on a pair, the first of
these hands the states over in the normal modes, and the second takes them back. A phase gate with
no such gate on one side instead ends its layer when the beat is back at its start.

A gate with a third ion is exact in the normal modes too. So a pair that meets many times between
such gates stays in its normal modes throughout: that errs by the angle once, and not at each gate.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from trapctl.compiler.routing import Gate
from trapctl.program.steps import Phase

MANY_MEETINGS = 4
"""A gate that is played this often counts as recurring."""


def minding_beats(layers: Sequence[Sequence[Gate]]) -> list[tuple[Gate, ...]]:
    """The same layers, with `Gate.normal_modes` and `Gate.off_beat` set."""
    marked = [list(layer) for layer in layers]
    last: dict[frozenset[int], tuple[int, int]] = {}
    # The last layer with a one-mode gate on each mode, and under None with a wait.
    disturbed: dict[int | None, int] = {}
    for depth, layer in enumerate(marked):
        for place, gate in enumerate(layer):
            if not gate.mixes:
                disturbed |= dict.fromkeys(gate.modes or [None], depth)
                continue
            row, column = last.get(frozenset(gate.modes), (depth, place))
            last[frozenset(gate.modes)] = depth, place
            if any(disturbed.get(key, row) > row for key in (None, *gate.modes)):
                earlier = marked[row][column]
                marked[row][column] = replace(earlier, normal_modes=(earlier.normal_modes[0], True))
                layer[place] = replace(gate, normal_modes=(True, False))

    if recurring := _recurring_pairs(layers):
        marked = [
            [
                replace(gate, normal_modes=(True, True))
                if gate.mixes and frozenset(gate.modes) in recurring
                else gate
                for gate in layer
            ]
            for layer in marked
        ]

    # Between two-ion gates a layer must keep to the beat, or the later ones could reuse no work.
    paired = [depth for depth, layer in enumerate(marked) if any(gate.mixes for gate in layer)]
    inner = range(paired[0] + 1, paired[-1]) if paired else ()

    repeats = Counter(gate.step for layer in layers for gate in layer if gate.is_compact)

    def is_free(gate: Gate, depth: int) -> bool:
        if isinstance(gate.step, Phase):
            return depth not in inner
        return gate.is_compact and repeats[gate.step] < MANY_MEETINGS

    return [
        tuple(replace(gate, off_beat=is_free(gate, depth)) for gate in layer)
        for depth, layer in enumerate(marked)
    ]


def _recurring_pairs(layers: Sequence[Sequence[Gate]]) -> set[frozenset[int]]:
    """The pairs of modes that often meet after one of them has met a third."""
    meetings: Counter[frozenset[int]] = Counter()
    latest: dict[int, frozenset[int]] = {}
    for pair in (frozenset(gate.modes) for layer in layers for gate in layer if gate.mixes):
        meetings[pair] += any(latest.get(mode, pair) != pair for mode in pair)
        latest |= dict.fromkeys(pair, pair)
    return {pair for pair, count in meetings.items() if count >= MANY_MEETINGS}
