"""The search for one step's keys, on its forecast.

The cost falls smoothly towards closer wells and shorter ramps, until the DACs can no longer play
them. So the best point lies on a slanting edge, which a pattern search with diagonal moves follows
without derivatives. Whether a point can be played is asked only if it would be the best so far.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import exp, inf

import numpy as np

from trapctl import TrapctlError
from trapctl.compiler.recipes.exchange import PaperExchange
from trapctl.program.steps import Phase
from trapctl.units import ANGULAR_MHZ, UM, US
from trapctl_sim.optimiser.forecast import Choice, Family, Forecast, Forecaster
from trapctl_sim.optimiser.keys import choosable, is_open

_STRIDES = 0.36, 0.18, 0.09, 0.045
"""In the logarithm of a time. Other keys move by their share of that."""
_WIDE_STRIDE = 0.6
_SHARES = {"ramp_us": 1.0, "distance_um": 0.6, "gate_frequency_mhz": 0.15}
_LEAST_GAIN = 0.005
_UNFORESEEN = 1e-7
"""About what rounding leaves in any gate. Smaller gains than this are not real."""
_NOTABLE_SHARE = 0.1
_NO_WAIT_US = 0.1
_MOST_UNSETTLED_LAYERS = 16
"""Layers that never settle are simulated as one, which takes too much memory in a long program."""
_APPROACHES = 0.6, 0.4, 0.28, 0.2
"""The first distances that are tried, as shares of the idle one."""
_NEAREST_UM = 3.0
_SLOWER = 1.5, 2.5, 4.0
_MAX_FORECASTS = 200


@dataclass(frozen=True)
class Point:
    """Keys that the DACs are expected to play, and their forecast cost."""

    choice: Choice
    cost: float


def search(forecaster: Forecaster, family: Family, thorough: bool = True) -> list[Point]:
    """Ever better keys for the steps of `family`, by `forecaster`. None, if none can be played.

    Unless it is `thorough`, it tries only its starts and then other ramps. So it does too if
    crosstalk is all that there is to lessen.
    """
    found = _Search(forecaster, family)
    found.start()
    if thorough and found.time_costs:
        for stride in _STRIDES:
            found.descend(stride)
    else:
        found.pace()
    return found.points


class _Search:
    def __init__(self, forecaster: Forecaster, family: Family) -> None:
        self._forecaster, self._family = forecaster, family
        self._open = [key for key in choosable(family.step) if is_open(family.step, key)]
        barred = {
            # Gates side by side must meet at different frequencies, which the planner sees to.
            "gate_frequency_mhz": family.crowded,
            "settle_us": forecaster.layers > _MOST_UNSETTLED_LAYERS,
            "compact": forecaster.program.method == "paper",
            "distance_um": forecaster.program.method == "paper",
        }
        self._open = [key for key in self._open if not barred.get(key)]
        self._tried: set[frozenset[tuple[str, float]]] = set()
        self._values: dict[str, float] = {}
        """The numbers that the best point plays, whether chosen or by default."""
        self.time_costs = False
        """Whether the best point loses much to anything that a shorter gate would lessen."""
        self.points: list[Point] = []

    def start(self) -> None:
        """Try the step as it is, without its spare time, and at a few distances."""
        brisk = {
            k: v for k, v in (("compact", True), ("settle_us", _NO_WAIT_US)) if k in self._open
        }
        self._try_slowing({})
        if self.points and not self.time_costs:
            return
        self._try_slowing(brisk)
        if "distance_um" in self._open and (idle := self._idle_distance()):
            for share in _APPROACHES:
                self._try_slowing(brisk | {"distance_um": _tidy(share * idle)})

    def pace(self) -> None:
        """Shorten or lengthen the ramps in wide strides, for as long as that pays."""
        if "ramp_us" not in self._open or "ramp_us" not in self._values:
            return
        for sign in (-1, 1) if self.time_costs else (1, -1):
            known = len(self.points)
            while self._try(self._moved({"ramp_us": sign}, _WIDE_STRIDE)):
                pass
            if len(self.points) > known:
                return

    def descend(self, stride: float) -> None:
        """Move by `stride` for as long as that pays. A move that paid is the first to be tried."""
        moves = self._moves()
        while len(self._tried) < _MAX_FORECASTS:
            paid = next((move for move in moves if self._try(self._moved(move, stride))), None)
            if paid is None:
                return
            moves.sort(key=lambda move: move != paid)

    def _moves(self) -> list[dict[str, int]]:
        keys = [key for key in _SHARES if key in self._open and key in self._values]
        moves = [{key: sign} for sign in (-1, 1) for key in keys]
        if {"distance_um", "ramp_us"} <= set(keys):
            moves += [{"distance_um": sign, "ramp_us": -sign} for sign in (-1, 1)]
        if {"gate_frequency_mhz", "ramp_us"} <= set(keys):
            moves += [{"gate_frequency_mhz": sign, "ramp_us": -1} for sign in (-1, 1)]
        return moves

    def _moved(self, move: dict[str, int], stride: float) -> Choice:
        # The ramp is named from here on, or its default would follow the other keys.
        moves = dict.fromkeys({"ramp_us"}.intersection(self._open, self._values), 0) | move
        values = {
            k: _tidy(self._values[k] * exp(s * stride * _SHARES[k])) for k, s in moves.items()
        }
        return {**self.points[-1].choice, **values}

    def _try_slowing(self, choice: Choice) -> None:
        """Try `choice`, and if it is promising but too fast, the same with longer ramps."""
        forecast = self._promising(choice)
        if forecast is None or self._accept(choice, forecast):
            return
        if "ramp_us" in self._open and (ramp := self._played(forecast).get("ramp_us")):
            any(self._try({**choice, "ramp_us": _tidy(ramp * factor)}) for factor in _SLOWER)

    def _try(self, choice: Choice) -> bool:
        forecast = self._promising(choice)
        return forecast is not None and self._accept(choice, forecast)

    def _promising(self, choice: Choice) -> Forecast | None:
        """The forecast of `choice`, if that is new and would be the best so far."""
        if frozenset(choice.items()) in self._tried or choice.get("distance_um", inf) < _NEAREST_UM:
            return None
        self._tried.add(frozenset(choice.items()))
        best = self.points[-1].cost if self.points else inf
        with suppress(TrapctlError):
            forecast = self._forecaster.forecast(self._family, choice)
            if forecast.cost + _UNFORESEEN < best * (1 - _LEAST_GAIN):
                return forecast
        return None

    def _accept(self, choice: Choice, forecast: Forecast) -> bool:
        try:
            self._forecaster.check(forecast)
        except TrapctlError:
            return False
        self.points.append(Point(choice, forecast.cost))
        self._values = self._played(forecast)
        self.time_costs = forecast.noise > max(_UNFORESEEN, _NOTABLE_SHARE * forecast.cost)
        return True

    def _played(self, forecast: Forecast) -> dict[str, float]:
        """The values of the keys that would give the longest plan of `forecast`."""
        plan = max(forecast.plans, key=lambda plan: plan.duration)
        (recipe,) = plan.recipes
        if isinstance(recipe, PaperExchange):
            across = np.ptp(plan.start.places[list(recipe.gate.modes), 0])
            return {
                "ramp_us": recipe.shape.duration / US,
                "distance_um": float(np.hypot(across, np.ptp(recipe.z_gate))) / UM,
                "gate_frequency_mhz": recipe.omega_gate / ANGULAR_MHZ,
            }
        times = [track.profile.duration for track in recipe.tracks(plan.duration)]
        if isinstance(recipe.gate.step, Phase) and (
            shape := plan.closing_shapes[recipe.gate.modes[0]]
        ):
            times.append(shape.duration)
        return {"ramp_us": max(times) / US} if times else {}

    def _idle_distance(self) -> float:
        """In µm, between the nearest two wells that the step mixes. Zero if it mixes none."""
        places = self._family.start.places
        pairs = (places[list(gate.modes)] for gate in self._family.gates if gate.mixes)
        return min((float(np.linalg.norm(a - b)) / UM for a, b in pairs), default=0.0)


def _tidy(value: float) -> float:
    return float(f"{value:.3g}")
