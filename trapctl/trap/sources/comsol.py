"""The header of COMSOL's spreadsheet export."""

import re
from collections import defaultdict
from collections.abc import Sequence

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap.sources.quantities import Array
from trapctl.trap.sources.samples import UNNAMED

# An expression with its unit, and then the parameters of a sweep: `es.V (V) @ 2: DC1=0, DC2=1`.
_COLUMN = re.compile(
    r"(?<![^\s,\"])([^\s,\"=@]+) \(((?:[^()]|\([^()]*\))*)\)"
    r"(?=\s*@|\s*[,\"]|\s*$|\s+[^\s=,]+ \()"
)
_PARAMETER = re.compile(r"([^\s,:=@\"]+)\s*=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)")


def wrote(header: Sequence[str]) -> bool:
    """Whether the lines of `header` are COMSOL's."""
    return any(re.match(r'"?%\s*(Model|Dimension|Length unit)\b', line) for line in header)


def length_units(header: Sequence[str]) -> set[str]:
    """The length units that the lines of `header` state."""
    found = (re.match(r'"?%\s*Length unit\W+(\w+)', line) for line in header)
    return {unit[1] for unit in found if unit}


def columns(titles: str, values: Floats) -> dict[str, list[Array]]:
    """The arrays of each electrode of a sweep, or of the one `UNNAMED` electrode.

    Args:
        titles: The last line of the header, after x, y and z.
        values: The columns (M, K) under those titles.
    """
    starts, count = list(_COLUMN.finditer(titles)), values.shape[1]
    if count == 1 and not starts:
        return {UNNAMED: [Array(titles.partition("@")[0].strip(' ",'), values[:, 0])]}
    if len(starts) != count:
        raise InputError(
            f"the header names {len(starts)} quantities like `es.V (V)`, but rows hold {count}."
        )
    ends = [start.start() for start in starts[1:]] + [len(titles)]
    settings: dict[frozenset[tuple[str, str]], list[Array]] = defaultdict(list)
    for start, end, column in zip(starts, ends, values.T, strict=True):
        setting = frozenset(_PARAMETER.findall(titles[start.end() : end]))
        settings[setting].append(Array(start[1], column, start[2]))
    if len(settings) == 1:
        return {UNNAMED: next(iter(settings.values()))}

    # The electrode is the one parameter that is 1, apart from those that are 1 throughout.
    ones = [{name for name, value in setting if float(value) == 1} for setting in settings]
    constant = set.intersection(*ones)
    varied = {name for name, _ in frozenset.union(*settings) - frozenset.intersection(*settings)}
    if len(varied) == 1:
        raise InputError(
            f"the columns are a sweep of {varied.pop()}, and name no electrodes. Sweep a parameter "
            "for each electrode, with NAME=1 in its own column and 0 in the others, or export a "
            "file for each."
        )
    swept: dict[str, list[Array]] = {}
    for found, arrays in zip((one - constant for one in ones), settings.values(), strict=True):
        if len(found) != 1 or found <= set(swept):
            raise InputError(
                f"cannot tell whose potential column {4 + sum(map(len, swept.values()))} is. "
                "Each column's header must hold NAME=1 for one electrode of its own."
            )
        swept[found.pop()] = arrays
    return swept
