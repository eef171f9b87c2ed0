"""The steps of a program. Gates are defined in the frame that rotates at the memory frequencies."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from trapctl.files.spec import (
    OMITTED_IF_EMPTY,
    Complex,
    Count,
    Positive,
    Real,
    Spec,
    beside_document,
    listed,
)
from trapctl.units import MHZ, US

DEFAULT_SIGMA = 6.0
MAX_RAMP_US = 1e4
MAX_WAIT_US = 1e8
MAX_ALPHA = 100
Frequency = Annotated[Positive, Field(le=1e3)]
Place = Annotated[Real, Field(ge=-1e5, le=1e5)]
Places = Annotated[tuple[Place, ...], Field(min_length=1), BeforeValidator(listed)]


class _Step(Spec):
    with_previous: bool = False
    """Start together with the step before."""


class _OnIons(_Step):
    ions: Annotated[tuple[Count, ...], Field(min_length=1), BeforeValidator(listed)]
    settle_us: Annotated[Positive | None, OMITTED_IF_EMPTY] = Field(None, le=MAX_RAMP_US)
    """The longest wait for the filters after the step. By default they settle fully."""

    @field_validator("ions")
    @classmethod
    def _distinct(cls, ions: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(ions)) < len(ions):
            raise ValueError("an ion is listed twice")
        return ions


class _Ramped(_OnIons):
    ramp_us: Positive | None = Field(None, le=MAX_RAMP_US)
    """The length of one ramp. By default it suits the change of frequency and the hardware."""
    sigma: Positive = Field(DEFAULT_SIGMA, le=100)
    """The steepness of the erf profile, which only `method = "paper"` plays."""


class _Hopping(_Ramped):
    distance_um: Annotated[Positive | None, OMITTED_IF_EMPTY] = Field(None, ge=1, le=1e5)
    """The two wells of a gate come to this distance for it, and go back afterwards."""
    compact: Annotated[bool, OMITTED_IF_EMPTY] = False
    """Set a gate's phases within its own ramps, and leave no time to spare."""


class _Exchange(_Hopping):
    gate_frequency_mhz: Frequency | None = None
    """Where the two ions meet. By default near their mean, away from frequencies in use."""

    @field_validator("ions")
    @classmethod
    def _pair(cls, ions: tuple[int, ...]) -> tuple[int, ...]:
        if len(ions) != 2:
            raise ValueError(f"this gate acts on two ions, not {len(ions)}")
        return ions


class Beamsplitter(_Exchange):
    """exp[−iθ(a†b + ab†)]. θ = π/4 is 50:50."""

    gate: Literal["beamsplitter"] = "beamsplitter"
    theta_pi: Real = Field(0.25, ge=-100, le=100)


class Swap(_Exchange):
    """Exchange the states of two ions."""

    gate: Literal["swap"] = "swap"


class Phase(_Ramped):
    """exp(−iφn) on each of the ions."""

    gate: Literal["phase"] = "phase"
    phi_pi: Real


class Squeeze(_Ramped):
    """exp[(ξ* a² − ξ a†²)/2] with ξ = r·e^(iφ) on each of the ions."""

    gate: Literal["squeeze"] = "squeeze"
    r: Real = Field(ge=-3, le=3)
    phi_pi: Real = 0.0


class Displace(_Ramped):
    """exp(α a† − α* a) on each of the ions."""

    gate: Literal["displace"] = "displace"
    alpha: Complex

    @field_validator("alpha")
    @classmethod
    def _is_small(cls, alpha: complex) -> complex:
        if abs(alpha) > MAX_ALPHA:
            raise ValueError(f"|α| may be {MAX_ALPHA:g} at most")
        return alpha


class Retune(_Ramped):
    """Carry the ions, and their states, to a new memory frequency for good."""

    gate: Literal["frequency"] = "frequency"
    frequency_mhz: Frequency


class Wait(_Step):
    """Do nothing for a while."""

    gate: Literal["wait"] = "wait"
    duration_us: Positive = Field(le=MAX_WAIT_US)
    free: Annotated[bool, OMITTED_IF_EMPTY] = False
    """Leave the ions wholly alone, so that resonant wells exchange their phonons."""


class _Transport(_OnIons):
    duration_us: Positive | None = Field(None, le=MAX_RAMP_US)
    """How long the ions travel. By default as briefly as the hardware allows."""


class Move(_Transport):
    """Carry the wells of the ions along the RF null. Their states arrive unchanged."""

    gate: Literal["move"] = "move"
    z_um: Places
    """Where each well goes."""


class Merge(_Transport):
    """Neighbouring wells become one."""

    gate: Literal["merge"] = "merge"
    z_um: Annotated[Places, Field(max_length=1)] | None = None
    """By default midway between the outer wells."""
    frequency_mhz: Frequency | None = None
    """The new well's memory frequency. By default the mean of the old ones."""


class Split(_Transport):
    """A well's ions go, in order, to the places listed. Those with one place share a well."""

    gate: Literal["split"] = "split"
    z_um: Places
    frequency_mhz: Annotated[tuple[Frequency, ...], BeforeValidator(listed)] | None = None
    """The memory frequency at each place. By default the one that each ion started with."""

    @model_validator(mode="after")
    def _has_a_place_for_each(self) -> Self:
        for key in ("z_um", "frequency_mhz"):
            if len(getattr(self, key) or self.ions) != len(self.ions):
                raise ValueError(f"{key} needs an entry for each of the {len(self.ions)} ions")
        if len(set(self.z_um)) < 2:
            raise ValueError("a split needs at least two different places in z_um")
        return self


class Table(_OnIons):
    """The user's own ω(t)/2π or b(t), given as lists or as a `file` with those columns."""

    gate: Literal["table"] = "table"
    time_us: tuple[Real, ...] = Field(min_length=2)
    frequency_mhz: tuple[Frequency, ...] | None = None
    b: tuple[Positive, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping) or "file" not in data:
            return data
        from trapctl.files.columns import FILE_KEYS, read_columns

        path = beside_document(data["file"], info)
        columns = read_columns(
            path, {"time": "s"}, {"frequency": "Hz", "b": ""}, data.get("columns")
        )
        if len(columns) != 2:
            raise ValueError(f"{path} needs either a column 'frequency (MHz)' or a column 'b'")
        keys = {"time": ("time_us", US), "frequency": ("frequency_mhz", MHZ), "b": ("b", 1.0)}
        read = {keys[name][0]: list(column / keys[name][1]) for name, column in columns.items()}
        return {key: value for key, value in data.items() if key not in FILE_KEYS} | read

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        values = self.frequency_mhz or self.b
        if values is None or (self.frequency_mhz and self.b):
            raise ValueError("give either frequency_mhz or b beside time_us")
        if len(values) != len(self.time_us):
            raise ValueError(f"there are {len(self.time_us)} times but {len(values)} values")
        if any(later <= earlier for earlier, later in pairwise(self.time_us)):
            raise ValueError("time_us must increase from each entry to the next")
        if self.time_us[-1] - self.time_us[0] > MAX_RAMP_US:
            raise ValueError(f"a table may last {MAX_RAMP_US:g} µs at most")
        return self


class Interferometer(_Hopping):
    """The passive map a_j → Σ_k unitary[j][k] a_k on the ions, in the order listed."""

    gate: Literal["interferometer"] = "interferometer"
    unitary: tuple[tuple[Complex, ...], ...]

    @model_validator(mode="after")
    def _is_unitary(self) -> Self:
        size = len(self.ions)
        if len(self.unitary) != size or any(len(row) != size for row in self.unitary):
            raise ValueError(f"for {size} ions the unitary must be {size} × {size}")
        matrix = np.array(self.unitary)
        defect = np.abs(matrix @ matrix.conj().T - np.eye(size)).max()
        if defect > 1e-3:
            raise ValueError(f"the matrix is not unitary: U U† is {defect:.2g} off the identity")
        return self


Step = Annotated[
    Beamsplitter
    | Swap
    | Phase
    | Squeeze
    | Displace
    | Retune
    | Wait
    | Table
    | Interferometer
    | Move
    | Merge
    | Split,
    Field(discriminator="gate"),
]
