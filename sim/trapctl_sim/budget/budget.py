"""The budget: every cause of error by size, and the level at which each noise meets a target."""

from dataclasses import asdict, dataclass
from math import exp, expm1, prod
from typing import Any, NamedTuple

from trapctl import InputError, Program, Setup, Waveform, compile_program
from trapctl.setup.noise import Noise
from trapctl.threads import one_thread
from trapctl_sim.budget.coherent import coherent_errors
from trapctl_sim.budget.sensitivity import leading_order
from trapctl_sim.dryrun import played
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline
from trapctl_sim.practice.truth import true_apparatus


class _Key(NamedTuple):
    name: str
    unit: str
    power: int = 2
    """The infidelity grows as this power of the key's value."""


_KEYS = {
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
_NAMES = {key: about.name for key, about in _KEYS.items()} | {
    "voltage.spectrum": "DAC measured noise",
    "rf.spectrum": "RF measured noise",
    "control": "ramps and tuning",
    "model": "error of the trap model",
    "mismatch": "another lab than it was compiled for",
}
_REMEDIES = {
    "anharmonicity": "`cancel_kerr = true` in the program lowers it, as do fewer phonons.",
    "quantisation": "More bits, more channels or longer ramps lower it.",
    "crosstalk": "`trapctl plan` shows which ions are resonant.",
    _NAMES["control"]: 'Longer ramps and `method = "tuned"` lower it.',
    _NAMES["model"]: "`trapctl calibrate` lowers it.",
    _NAMES["mismatch"]: "Compile the program again with this setup.",
}
_NO_EFFECT = 1e-13
"""A key whose unit value costs less than this is not felt, but for rounding."""


@dataclass(frozen=True)
class Cause:
    """One line of a budget."""

    name: str
    key: str | None
    """Its key under `[noise]`. An error that is the same in every run has none."""
    infidelity: float
    sigma: float = 0.0


@dataclass(frozen=True)
class Need:
    """The most that a key of `[noise]` may be, in its own unit. None if the run cannot feel it."""

    name: str
    key: str
    unit: str
    at_one_unit: float
    """The leading-order infidelity if the key is 1."""
    alone: float | None
    """If it were the only error."""
    shared: float | None
    """If all keys share evenly what the other errors leave. Also None if they leave nothing."""


@dataclass(frozen=True)
class Budget:
    """Causes come largest first."""

    target: float
    causes: tuple[Cause, ...]
    needs: tuple[Need, ...]
    warnings: tuple[str, ...]

    @property
    def infidelity(self) -> float:
        """All causes together, taken as independent."""
        return 1 - prod(1 - cause.infidelity for cause in self.causes)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl budget --json` prints them."""
        return {"infidelity": self.infidelity, **asdict(self)}


@one_thread()
def error_budget(
    source: Waveform | Program, setup: Setup | None = None, target: float = 1e-3
) -> Budget:
    """Rank the errors of a run in the lab of `setup`, and find what a target infidelity needs."""
    if not 0 < target < 1:
        raise InputError(
            f"the target is an infidelity between 0 and 1, such as 1e-3, not {target}."
        )
    setup = Setup.checked(setup or Setup())
    waveform = source if isinstance(source, Waveform) else compile_program(source, setup)
    truth = true_apparatus(setup, waveform.program)
    run = played(waveform, truth, setup.noise)
    exposure = Exposure(Timeline(run))

    noisy = [
        Cause(_NAMES[key], key, -expm1(-found.value), found.sigma * exp(-found.value))
        for key, found in leading_order(exposure, setup.noise).items()
    ]
    coherent = coherent_errors(waveform, setup, run, truth)
    steady = [Cause(_NAMES.get(name, name), None, value) for name, value in coherent.items()]
    causes = sorted([*noisy, *steady], key=lambda cause: -cause.infidelity)

    warnings, room = list(run.warnings), target - sum(coherent.values())
    if not noisy:
        warnings.append("The setup states no noise, so the ranking has none. Add a [noise] table.")
    if room <= 0:
        worst = max(steady, key=lambda cause: cause.infidelity)
        warnings.append(
            f"No stability reaches {target:g}: the errors without noise already come to "
            f"{target - room:.1e}, most of it from {worst.name}. {_REMEDIES[worst.name]}"
        )
    return Budget(
        target, tuple(causes), _needs(exposure, setup.noise, target, room), tuple(warnings)
    )


def _needs(exposure: Exposure, noise: Noise, target: float, room: float) -> tuple[Need, ...]:
    ones: dict[str, Any] = noise.model_dump(include={"calibration_interval_s", "samples", "seed"})
    for key in _KEYS:
        table, _, name = key.rpartition(".")
        (ones.setdefault(table, {}) if table else ones)[name] = 1.0
    costs = {key: found.value for key, found in leading_order(exposure, Noise(**ones)).items()}
    share = room / sum(cost > _NO_EFFECT for cost in costs.values())

    def level(key: str, allowed: float) -> float | None:
        if costs[key] <= _NO_EFFECT or allowed <= 0:
            return None
        return float((allowed / costs[key]) ** (1 / _KEYS[key].power))

    return tuple(
        Need(name, key, unit, costs[key], level(key, target), level(key, share))
        for key, (name, unit, _) in _KEYS.items()
    )
