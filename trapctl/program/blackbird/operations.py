"""The operations of Strawberry Fields, as the states and steps of a program.

Strawberry Fields sets ħ = 2, so that x = a + a†. Each function here has the name of its operation's
arguments there, and gives the keys of the state or of the steps that do the same.
"""

from cmath import exp, phase
from collections.abc import Callable
from inspect import signature
from math import cos, pi, sin, sqrt, tanh
from pathlib import Path
from typing import Any

import numpy as np

from trapctl.errors import InputError, located
from trapctl.files.kinds import MAX_TOML_BYTES
from trapctl.files.text import read_text
from trapctl.program.blackbird.script import ScriptLine, operations_in

_Keys = dict[str, Any]

_MEASUREMENTS = ("MeasureFock", "Measure")
"""A dry-run counts the phonons of every ion at its end, so these add nothing to a program."""
_PITCH_UM, _SAWTOOTH_MHZ = 43.8, (2.8, 2.4, 2.0, 1.6)
"""A script names no ions, so by default they form the paper's chain."""
_MAX_MODES = 500
"""As many as a program may have ions."""


def read_blackbird(path: Path) -> _Keys:
    """The keys of the program for the script in the file at `path`."""
    return program_keys(read_text(path, MAX_TOML_BYTES, "a Blackbird script"))


def program_keys(script: str, like: _Keys | None = None) -> _Keys:
    """The keys of the program that plays `script`, on the ions of the program `like` if given."""
    operations = operations_in(script)
    if not operations:
        raise InputError("the script has no operation, such as `Fock(1) | 0`.")
    count = 1 + max(mode for operation in operations for mode in operation.modes)
    if count > (most := len(like["ion"]) if like else _MAX_MODES):
        raise InputError(f"the script uses mode {count - 1}, but there are only {most} ions.")
    if like and like.get("well"):
        raise InputError(
            "a Blackbird script needs a well for each ion. Remove the [[well]] tables."
        )
    keys = like or {"ion": [_default_ion(mode) for mode in range(count)]}
    ions = [ion | {"state": {"fock": 0}} for ion in keys["ion"]]
    steps: list[_Keys] = []
    used: set[int] = set()
    measured: set[int] = set()
    for operation in operations:
        name, modes = operation.name, operation.modes
        with located(f"line {operation.line}"):
            _check_playable(operation, used, measured)
            if name in _MEASUREMENTS:
                measured.update(modes)
            elif name in _STATES:
                state = _called(_STATES[name], operation)
                for mode in modes:
                    ions[mode]["state"] = state
            else:
                steps.append(_called(_GATES[name], operation) | {"ions": list(modes)})
                used.update(modes)
    return keys | {"ion": ions, "step": _side_by_side(steps)}


def _default_ion(mode: int) -> _Keys:
    frequency = _SAWTOOTH_MHZ[mode % len(_SAWTOOTH_MHZ)]
    return {"z_um": round(mode * _PITCH_UM, 6), "frequency_mhz": frequency}


def _check_playable(operation: ScriptLine, used: set[int], measured: set[int]) -> None:
    name, modes = operation.name, set(operation.modes)
    if name not in (*_STATES, *_GATES, *_MEASUREMENTS):
        raise InputError(
            f"{name} cannot be played. The electrodes play the Gaussian gates "
            f"{', '.join(_GATES)}, on the states {', '.join(_STATES)}, up to a final MeasureFock."
        )
    if modes & measured:
        raise InputError(
            f"{name} follows a measurement of mode {min(modes & measured)}. "
            "Phonons are counted only at the end of a program."
        )
    if name in _STATES and modes & used:
        raise InputError(
            f"{name} prepares mode {min(modes & used)} after a gate has acted on it. "
            "States are prepared only at the start of a program."
        )
    if name in _MEASUREMENTS and any(operation.values()):
        raise InputError(f"{name} cannot be played with arguments. Select among the shots instead.")


def _called(function: Callable[..., _Keys], operation: ScriptLine) -> _Keys:
    positional, named = operation.values()
    try:
        return function(*positional, **named)
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(
            f"{operation.name} takes ({', '.join(signature(function).parameters)}), and "
            f"{operation.arguments or '()'} does not fit that."
        ) from None


def _side_by_side(steps: list[_Keys]) -> list[_Keys]:
    """Let each step start with the one before, if both are alike and their ions lie clear."""
    busy: set[int] = set()
    for before, step in zip([None, *steps], steps, strict=False):
        span = set(range(min(step["ions"]), max(step["ions"]) + 1))
        if before and before["gate"] == step["gate"] and not span & busy:
            step["with_previous"] = True
        else:
            busy = set()
        busy |= span
    return steps


def _real(value: Any) -> float:
    if np.imag(value):
        raise ValueError
    return float(np.real(value))


def _polar(r: Any, phi: Any) -> list[float]:
    value = complex(r) * exp(1j * _real(phi))
    return [value.real, value.imag]


def _squeezing(r: Any, phi: Any) -> tuple[float, float]:
    """|ξ| and its phase over π. Older scripts give ξ as one complex number."""
    xi = complex(*_polar(r, phi))
    return abs(xi), phase(xi) / pi


def _fock(n: Any = 0) -> _Keys:
    if _real(n) % 1:
        raise ValueError
    return {"fock": int(n)}


def _squeezed(r: Any = 0.0, p: Any = 0.0) -> _Keys:
    return dict(zip(("squeezed", "phi_pi"), _squeezing(r, p), strict=True))


def _cat(a: Any = 0.0, phi: Any = 0.0, p: Any = 0) -> _Keys:
    if _real(p) % 1:
        raise InputError("Catstate can be played only with the parity p = 0 or p = 1.")
    return {"cat": _polar(a, phi), "parity": "odd" if _real(p) % 2 else "even"}


def _gkp(state: Any = (0, 0), epsilon: Any = 0.2, ampl_cutoff: Any = 0.0) -> _Keys:
    """exp(−εn) on an ideal state leaves peaks and an envelope with Δ² = tanh ε.

    It also draws the peaks together by 1/cosh ε, which is left out: they stay on the code's grid.
    """
    theta, phi = map(_real, np.ravel(state))
    width = sqrt(tanh(_real(epsilon)))
    logical = [cos(theta / 2), _polar(sin(theta / 2), -phi)]
    return {"gkp": logical, "delta": width, "epsilon": width}


def _interferometer(U: Any, mesh: Any = None) -> _Keys:  # noqa: N803
    rows = np.atleast_2d(U).astype(complex)
    return {"gate": "interferometer", "unitary": np.stack([rows.real, rows.imag], -1).tolist()}


def _beamsplitter(theta: Any = pi / 4, phi: Any = 0.0) -> _Keys:
    stays, passes = cos(_real(theta)), complex(*_polar(sin(_real(theta)), phi))
    return _interferometer([[stays, -passes.conjugate()], [passes, stays]])


def _mach_zehnder(phi_in: Any, phi_ex: Any) -> _Keys:
    half = np.array([[1, 1j], [1j, 1]]) / sqrt(2)
    inner, outer = (np.diag([exp(1j * _real(phi)), 1]) for phi in (phi_in, phi_ex))
    return _interferometer(half @ inner @ half @ outer)


def _squeeze(gate: str, r: Any, phi: Any) -> _Keys:
    return {"gate": gate} | dict(zip(("r", "phi_pi"), _squeezing(r, phi), strict=True))


def _gaussian(S: Any) -> _Keys:  # noqa: N803
    rows = [[_real(entry) for entry in row] for row in np.atleast_2d(S)]
    return {"gate": "gaussian", "symplectic": rows}


_STATES: dict[str, Callable[..., _Keys]] = {
    "Vacuum": lambda: {"fock": 0},
    "Vac": lambda: {"fock": 0},
    "Fock": _fock,
    "Coherent": lambda r=0.0, phi=0.0: {"coherent": _polar(r, phi)},
    "Squeezed": _squeezed,
    "Catstate": _cat,
    "GKP": _gkp,
    "Ket": lambda state: {"amplitudes": [_polar(entry, 0) for entry in np.ravel(state)]},
}
_GATES: dict[str, Callable[..., _Keys]] = {
    "Dgate": lambda r, phi=0.0: {"gate": "displace", "alpha": _polar(r, phi)},
    "Xgate": lambda x: {"gate": "displace", "alpha": [_real(x) / 2, 0.0]},
    "Zgate": lambda p: {"gate": "displace", "alpha": [0.0, _real(p) / 2]},
    "Rgate": lambda theta: {"gate": "phase", "phi_pi": -_real(theta) / pi},
    "Fouriergate": lambda: {"gate": "phase", "phi_pi": -0.5},
    "Fourier": lambda: {"gate": "phase", "phi_pi": -0.5},
    "Sgate": lambda r, phi=0.0: _squeeze("squeeze", r, phi),
    "Pgate": lambda s: _gaussian([[1, 0], [s, 1]]),
    "BSgate": _beamsplitter,
    "MZgate": _mach_zehnder,
    "S2gate": lambda r, phi=0.0: _squeeze("two_mode_squeeze", -r, phi),
    "CXgate": lambda s=1: {"gate": "sum", "s": _real(s)},
    "CZgate": lambda s=1: {"gate": "cz", "s": _real(s)},
    "Interferometer": _interferometer,
    "GaussianTransform": _gaussian,
}
