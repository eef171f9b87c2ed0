"""Keeping the beat between idle neighbours out of a program's result.

The normal modes of two idle ions are their own modes, mixed by the angle κ/2Δω. Waits and phase
gates are exact in the normal modes, so in the ions' own modes they err by that angle. Such errors
would add up along a program. Therefore, where any lie between two gates on a pair, the first of
these hands the states over in the normal modes, and the second takes them back. A phase gate with
no such gate on one side instead ends its layer when the beat is back at its start.
"""

from collections.abc import Sequence
from dataclasses import replace

from trapctl.compiler.routing import Gate
from trapctl.program.steps import Phase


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

    # Between two-ion gates a layer must keep to the beat, or the later ones could reuse no work.
    paired = [depth for depth, layer in enumerate(marked) if any(gate.mixes for gate in layer)]
    inner = range(paired[0] + 1, paired[-1]) if paired else ()

    def is_free(gate: Gate, depth: int) -> bool:
        if isinstance(gate.step, Phase):
            return depth not in inner
        return gate.is_compact and depth in paired[-1:]

    return [
        tuple(replace(gate, off_beat=is_free(gate, depth)) for gate in layer)
        for depth, layer in enumerate(marked)
    ]
