"""The level at which each noise, and each figure of a DAC's data sheet, meets a target."""

from dataclasses import dataclass
from typing import Any

from trapctl.hardware.converters import Converter, DataSheet, Ladder
from trapctl.hardware.wiring import Wiring
from trapctl.setup.noise import Noise
from trapctl_sim.noise.converters import figure_fluctuations
from trapctl_sim.noise.fluctuations import Source
from trapctl_sim.noise.keys import DAC_LEVELS, NOISE_LEVELS
from trapctl_sim.noise.leading_order import cost_of
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline

_NO_EFFECT = 1e-13
"""A key whose unit value costs less than this is not felt, but for rounding."""


@dataclass(frozen=True)
class Need:
    """The most that a key of the setup may be, in its own unit. None if the run cannot feel it."""

    name: str
    key: str
    unit: str
    at_one_unit: float
    """The leading-order infidelity if the key is 1."""
    alone: float | None
    """The level that meets the target if this is the only error."""
    shared: float | None
    """The level if all keys share evenly what the other errors leave, if they leave any."""


def noise_needs(exposure: Exposure, noise: Noise, target: float, room: float) -> tuple[Need, ...]:
    """The need for each key of `[noise]` that has a single level.

    Args:
        exposure: The run.
        noise: The setup's table, for its settings.
        target: The infidelity that each key may cause alone.
        room: What the keys have to share.
    """
    ones: dict[str, Any] = noise.model_dump(include=set(Noise.SETTINGS))
    for key in NOISE_LEVELS:
        table, _, name = key.rpartition(".")
        (ones.setdefault(table, {}) if table else ones)[name] = 1.0
    costs = {
        source.key: cost_of(source, exposure.timeline, noise).value
        for source in exposure.of_noise(Noise(**ones))
    }
    share = room / sum(cost > _NO_EFFECT for cost in costs.values())
    return tuple(_need(key, costs[key], target, share) for key in NOISE_LEVELS)


def dac_needs(timeline: Timeline, wiring: Wiring, noise: Noise, target: float) -> tuple[Need, ...]:
    """The need for each figure of a data sheet, with no calibration and no measured levels.

    Args:
        timeline: The run.
        wiring: The DACs that play it.
        noise: The setup's table, for its settings.
        target: The infidelity that each figure may cause alone.
    """
    figures = {}
    for figure in (key.removeprefix("dac.") for key in DAC_LEVELS):
        sheet = DataSheet.model_validate({figure: 1.0})
        converters = (Converter(Ladder.of(output), sheet) for output in wiring.outputs)
        figures[figure] = dict(enumerate(converters))
    needs = []
    for figure, fluctuation in figure_fluctuations(timeline, figures).items():
        source = Source(f"dac.{figure}", 0.0, (fluctuation,))
        needs.append(_need(source.key, cost_of(source, timeline, noise).value, target, 0.0))
    return tuple(needs)


def _need(key: str, cost: float, target: float, share: float) -> Need:
    name, unit, power = (NOISE_LEVELS | DAC_LEVELS)[key]
    alone, shared = (
        float((allowed / cost) ** (1 / power)) if cost > _NO_EFFECT and allowed > 0 else None
        for allowed in (target, share)
    )
    return Need(name, key, unit, cost, alone, shared)
