"""What a sweep has found so far."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from trapctl import InputError
from trapctl.arrays import Floats
from trapctl_sim.sweeps.axes import Axis
from trapctl_sim.sweeps.grid import Index

FIGURES = (
    "infidelity",
    "infidelity_after_phases",
    "anharmonic_infidelity",
    "duration_us",
    "usage.peak_v",
    "usage.slew_v_per_us",
)
"""The entries of a report that the file also holds as plain arrays."""


@dataclass(frozen=True)
class Outcome:
    """A dry-run's report as JSON text, which is compact, or else why there is none."""

    report: str = ""
    error: str = ""

    @cached_property
    def figures(self) -> dict[str, float]:
        report = json.loads(self.report or "{}")
        return {name: _entry(report, name) for name in FIGURES}

    def figure(self, name: str) -> float:
        if name in FIGURES:
            return self.figures[name]
        return _entry(json.loads(self.report or "{}"), name)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome at each point of a grid. An index has one position for each axis."""

    axes: tuple[Axis, ...]
    outcomes: Mapping[Index, Outcome]

    @property
    def shape(self) -> Index:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def indices(self) -> list[Index]:
        return list(product(*map(range, self.shape)))

    @property
    def errors(self) -> dict[Index, str]:
        """Why each failed point failed."""
        return {index: found.error for index, found in sorted(self.outcomes.items()) if found.error}

    def point(self, index: Index) -> dict[str, Any]:
        """The value of each key."""
        return {axis.label: axis.values[i] for axis, i in zip(self.axes, index, strict=True)}

    def report(self, index: Index) -> dict[str, Any] | None:
        """What `trapctl dry-run --json` would print for this point, unless it failed."""
        text = self.outcomes.get(index, Outcome()).report
        return json.loads(text) if text else None

    def figure(self, name: str) -> Floats:
        """An entry of the reports over the grid, such as "ions.0.mean_phonons". NaN marks gaps."""
        values = np.full(self.shape, np.nan)
        for index, outcome in self.outcomes.items():
            values[index] = outcome.figure(name)
        if name not in FIGURES and np.isnan(values).all():
            raise InputError(
                f"no report has a number {name!r}. Name one as `trapctl dry-run --json` shows it, "
                "such as infidelity, usage.peak_v or ions.0.mean_phonons."
            )
        return values


def _entry(node: Any, name: str) -> float:
    for word in name.split("."):
        if isinstance(node, list):
            node = {str(number): entry for number, entry in enumerate(node)}
        node = node.get(word) if isinstance(node, dict) else None
    return float(node) if isinstance(node, int | float) else np.nan
