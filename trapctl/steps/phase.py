"""The step `phase`. It needs no tracks of its own: its layer's closing phase gate plays it."""

from dataclasses import dataclass
from math import pi
from typing import Literal

import numpy as np

from trapctl.files.spec import Real
from trapctl.gaussian.maps import AffineMap
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Recipe
from trapctl.recipes.shapes import Shape
from trapctl.recipes.step import RampedStep, RoutedGate


class Phase(RampedStep):
    """Turn the state of each of the ions in phase space by exp(−iφn)."""

    gate: Literal["phase"] = "phase"
    phi_pi: Real
    """The angle φ."""

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        phi = self.phi_pi * pi
        wanted = AffineMap.rotation(np.array([phi]))
        return _Rotation(gate, context.timing.opening, wanted, phi, self.sigma)


@dataclass(frozen=True)
class _Rotation(Recipe):
    """A rotation by `phi`. Its pulse is played even if the program only tracks other phases."""

    phi: float
    sigma: float

    @property
    def asked_phase(self) -> float:
        return self.phi

    def closing_shape(self, usual: Shape) -> Shape:
        return Shape(self.gate.asked_time or usual.duration, usual.sigma and self.sigma)
