"""The level at which each noise, and each figure of a DAC's data sheet, meets a target."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from trapctl.hardware.converters import Converter, DataSheet, Ladder
from trapctl.hardware.wiring import Wiring
from trapctl.setup.noise import Noise
from trapctl_sim.budget.sensitivity import cost_of
from trapctl_sim.noise.sources import Exposure


class _Key(NamedTuple):
    name: str
    unit: str
    power: int = 2
    """The infidelity grows as this power of the key's value."""


_NOISE_KEYS = {
    "voltage.white_nv_per_rthz": _Key("DAC white noise", "nV/√Hz"),
    "voltage.flicker_nv_per_rthz": _Key("DAC 1/f noise", "nV/√Hz at 1 Hz"),
    "voltage.drift_uv": _Key("DAC drift", "µV"),
    "reference_drift_ppm": _Key("DAC reference drift", "ppm"),
    "rf.white_ppm_per_rthz": _Key("RF white noise", "ppm/√Hz"),
    "rf.flicker_ppm_per_rthz": _Key("RF 1/f noise", "ppm/√Hz at 1 Hz"),
    "rf.drift_ppm": _Key("RF drift", "ppm"),
    "skew_ns": _Key("trigger skew", "ns"),
    "jitter_ns": _Key("trigger jitter", "ns"),
    "frequency_drift_hz": _Key("common frequency drift", "Hz"),
    "dephasing_per_s": _Key("dephasing", "1/s", 1),
    "heating_quanta_per_s": _Key("heating", "quanta/s", 1),
    "thermal_quanta": _Key("thermal input", "quanta", 1),
}
_DAC_KEYS = {
    "dac.dnl_lsb": _Key("DAC step errors", "LSB"),
    "dac.inl_lsb": _Key("DAC bow", "LSB"),
    "dac.glitch_nv_s": _Key("DAC glitches", "nV·s"),
}
KEYS = _NOISE_KEYS | _DAC_KEYS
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
    """If it were the only error."""
    shared: float | None
    """If all keys share evenly what the other errors leave. Also None if they leave nothing."""


def noise_needs(exposure: Exposure, noise: Noise, target: float, room: float) -> tuple[Need, ...]:
    """One for each key of `[noise]` that has a single level.

    Args:
        exposure: The run.
        noise: The setup's table, for its settings.
        target: The infidelity that each key may cause alone.
        room: What the keys have to share.
    """
    ones: dict[str, Any] = noise.model_dump(include=set(Noise.SETTINGS))
    for key in _NOISE_KEYS:
        table, _, name = key.rpartition(".")
        (ones.setdefault(table, {}) if table else ones)[name] = 1.0
    costs = {
        source.key: cost_of(source, exposure.timeline, noise).value
        for source in exposure.of_noise(Noise(**ones))
    }
    share = room / sum(cost > _NO_EFFECT for cost in costs.values())
    return tuple(_need(key, costs[key], target, share) for key in _NOISE_KEYS)


def dac_needs(exposure: Exposure, wiring: Wiring, noise: Noise, target: float) -> tuple[Need, ...]:
    """One for each figure of a data sheet, with no calibration and no measured levels.

    Args:
        exposure: The run.
        wiring: The DACs that play it.
        noise: The setup's table, for its settings.
        target: The infidelity that each figure may cause alone.
    """
    needs = []
    for key in _DAC_KEYS:
        sheet = DataSheet.model_validate({key.removeprefix("dac."): 1.0})
        converters = [Converter(Ladder.of(output), sheet) for output in wiring.outputs]
        (source,) = exposure.of_converters(dict(enumerate(converters)))
        needs.append(_need(key, cost_of(source, exposure.timeline, noise).value, target, 0.0))
    return tuple(needs)


def _need(key: str, cost: float, target: float, share: float) -> Need:
    name, unit, power = KEYS[key]
    alone, shared = (
        float((allowed / cost) ** (1 / power)) if cost > _NO_EFFECT and allowed > 0 else None
        for allowed in (target, share)
    )
    return Need(name, key, unit, cost, alone, shared)
