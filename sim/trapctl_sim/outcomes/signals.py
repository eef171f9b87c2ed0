"""What a qubit that probes one mode would show: sideband flops, and the characteristic function.

The qubit starts in |↓⟩, and the pulse is resonant and noiseless. On a sideband, a mode with the
populations P(n) leaves it excited with the chance

    P↑(t) = Σ_n P(n) sin²(Ω_n t/2),    Ω_n = Ω |⟨n ± 1| exp iη(a + a†) |n⟩|,

with + for the blue sideband and − for the red. That holds beyond the Lamb-Dicke regime too. After a
state-dependent displacement by β, the qubit reads the real or imaginary part of χ(β) as 2P↑ − 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trapctl.arrays import Complexes, Floats
from trapctl.files.spec import Complex, Count, Document, NonNegative, Positive, listed
from trapctl.files.spreadsheet import write_csv
from trapctl.units import ANGULAR_KHZ, US
from trapctl_sim.outcomes.fock_basis import displacement_elements
from trapctl_sim.outcomes.state import MAX_SHOTS, MotionalState

MAX_POINTS = 20_000
"""The most times or values of β in one signal, enough for a map of 141 × 141."""
SIMULATED = "Simulated by trapctl"
"""The first line of a sheet of predictions, by which it is told from a lab's own data."""


class Readout(Document):
    """How the ions are measured after a run. Its keys are the options of `trapctl dry-run`."""

    shots: Annotated[Count, Field(ge=1, le=MAX_SHOTS)] | None = None
    """The repeats of the run: for the joint phonon numbers, and for each point of a signal."""
    seed: Count | None = None
    """The same seed gives the same shots. By default they differ each time."""
    signal: Annotated[
        tuple[Literal["red", "blue", "characteristic"], ...], BeforeValidator(listed)
    ] = ()
    ion: Count = 0
    """The ion whose qubit gives the signals."""
    lamb_dicke: Positive | None = Field(None, le=3)
    rabi_khz: Positive | None = None
    """The carrier's Rabi frequency Ω/2π for an ion that does not move."""
    times_us: tuple[NonNegative, ...] = Field((), max_length=MAX_POINTS)
    """The lengths of the sideband pulse."""
    beta: tuple[Complex, ...] = Field((), max_length=MAX_POINTS)
    """The points of the characteristic function."""
    readout_error: Annotated[
        tuple[Annotated[NonNegative, Field(le=0.5)], ...],
        Field(min_length=1, max_length=2),
        BeforeValidator(listed),
    ] = (0.0,)
    """The chance that |↓⟩ is read as |↑⟩, and then that of the reverse if it differs."""

    @model_validator(mode="after")
    def _each_signal_has_its_keys(self) -> Self:
        on_sidebands = bool({"red", "blue"} & set(self.signal))
        if on_sidebands and "characteristic" in self.signal:
            raise ValueError("ask for the sidebands or for the characteristic function, not both")
        needs = dict.fromkeys(("lamb_dicke", "rabi_khz", "times_us"), on_sidebands)
        needs["beta"] = "characteristic" in self.signal
        if missing := [key for key, needed in needs.items() if needed and not getattr(self, key)]:
            raise ValueError(f"the {self.signal[0]} signal needs {' and '.join(missing)}")
        for key, needed in needs.items():
            if getattr(self, key) and not needed:
                wanted = "characteristic" if key == "beta" else "red or blue"
                raise ValueError(f"{key} is of use only with the signal {wanted}")
        if any(self.readout_error) and not self.signal:
            raise ValueError("readout_error is that of a signal's qubit. Name the signal too")
        return self


@dataclass(frozen=True, eq=False)
class Signals:
    """Curves over the same points: `red` and `blue`, or the `real` and `imaginary` parts of χ."""

    readout: Readout
    expected: Mapping[str, Floats]
    """The mean of each curve, with the readout error."""
    sampled: Mapping[str, Floats]
    """Each curve as the readout's shots gave it. There is none without shots."""

    @property
    def times(self) -> Floats:
        """The lengths of the sideband pulse, in seconds."""
        return np.multiply(self.readout.times_us, US, dtype=float)

    @property
    def beta(self) -> Complexes:
        """The points of the characteristic function."""
        return np.array(self.readout.beta, complex)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl dry-run --json` prints them."""
        curves = {
            name: {"expected": values.tolist()}
            | ({"sampled": self.sampled[name].tolist()} if self.sampled else {})
            for name, values in self.expected.items()
        }
        keys = self.readout.model_dump(mode="json", include={"ion", "times_us", "beta"})
        return {key: value for key, value in keys.items() if value != []} | curves

    def save(self, path: str | Path) -> None:
        """Write a CSV file with a row for each point.

        Args:
            path: The file, which is replaced all or nothing.
        """
        columns: dict[str, Floats] = {"time (us)": np.array(self.readout.times_us)}
        if self.readout.beta:
            columns = {"beta_re": self.beta.real, "beta_im": self.beta.imag}
        columns |= self.sampled or self.expected
        if self.sampled:
            columns |= {f"expected_{name}": values for name, values in self.expected.items()}
        keys = self.readout.model_dump(exclude={"times_us", "beta", "signal"}, exclude_none=True)
        keys["readout_error"] = " and ".join(map(str, keys["readout_error"]))
        comments = [SIMULATED, *(f"{key}: {value}" for key, value in keys.items())]
        write_csv(path, list(columns), np.transpose(list(columns.values())).tolist(), comments)


def signals_of(state: MotionalState, readout: Readout, rng: np.random.Generator) -> Signals:
    """The signals that `readout` asks for."""
    excited: dict[str, Floats]
    if readout.beta:
        chi = state.characteristic(readout.ion, readout.beta)
        excited = {"real": (1 + chi.real) / 2, "imaginary": (1 + chi.imag) / 2}
    else:
        excited = _sideband_flops(state.populations(readout.ion), readout)
    up, down = readout.readout_error[0], readout.readout_error[-1]
    expected = {name: up + p.clip(0, 1) * (1 - up - down) for name, p in excited.items()}
    shots = readout.shots
    sampled = (
        {name: rng.binomial(shots, p) / shots for name, p in expected.items()} if shots else {}
    )
    if readout.beta:
        expected, sampled = ({n: 2 * p - 1 for n, p in one.items()} for one in (expected, sampled))
    return Signals(readout, expected, sampled)


def _sideband_flops(populations: Floats, readout: Readout) -> dict[str, Floats]:
    """The chance of finding the qubit excited, at each time and on each sideband of `readout`."""
    assert readout.lamb_dicke
    assert readout.rabi_khz
    elements = displacement_elements(np.array([readout.lamb_dicke]), len(populations), 2)[:, 1, 0]
    blue = readout.rabi_khz * ANGULAR_KHZ * elements
    rates = {"blue": blue, "red": np.append(0.0, blue[:-1])}
    times = np.array(readout.times_us) * US
    return {
        name: np.sin(np.outer(times, rates[name]) / 2) ** 2 @ populations for name in readout.signal
    }
