"""A program: the ions and what happens to them."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from trapctl.arrays import Floats
from trapctl.files.spec import Document, Real, Spec, Vector
from trapctl.program.species import Species, find_species
from trapctl.program.states import VACUUM, State
from trapctl.program.steps import Frequency, Step, Wait
from trapctl.units import ANGULAR_MHZ, UM

MAX_IONS = 500
MAX_STEPS = 100_000
MIN_DISTANCE = 1 * UM


class Ion(Spec):
    """One ion. z runs along the chain, x across it in the chip's plane, y away from the chip."""

    z_um: Real = Field(ge=-1e5, le=1e5)
    x_um: Real | None = Field(None, ge=-1e5, le=1e5)
    """By default the ion sits on the RF null. Its height always comes from the trap."""
    frequency_mhz: Frequency
    """The memory frequency of the computing mode."""
    direction: Vector = (1.0, 0.0, 0.0)
    """The direction (x, y, z) in which the computing mode swings."""
    state: State = VACUUM

    @field_validator("direction")
    @classmethod
    def _points_somewhere(cls, direction: Vector) -> Vector:
        if not any(direction):
            raise ValueError("a direction cannot be zero")
        return direction

    @property
    def position(self) -> Floats:
        """The point (3,) on the chip below the ion, in metres."""
        return np.array([(self.x_um or 0.0) * UM, 0.0, self.z_um * UM])

    @property
    def axes(self) -> Floats:
        """Unit rows (3, 3) of the ion's own x, y and z: the computing mode first, z in-plane."""
        x = np.array(self.direction) / np.linalg.norm(self.direction)
        z = np.cross(x, [0.0, 1.0, 0.0]) if x[0] or x[2] else np.array([0.0, 0.0, 1.0])
        z /= np.linalg.norm(z)
        return np.array([x, np.cross(z, x), z])


class Program(Document):
    """Ions, their memory frequencies, and the steps that they undergo."""

    version: Literal[1] = 1
    species: str = "40Ca+"
    method: Literal["tuned", "paper"] = "tuned"
    """The best waveform that trapctl can make, or the paper's bare recipe."""
    phases: Literal["played", "tracked"] = "played"
    """Whether a tuned gate's leftover phases are undone by phase gates, or only reported."""
    c3po: bool | None = None
    """Whether π phase gates decouple resonant ions. By default only under "tuned"."""
    cancel_kerr: bool = False
    """Whether the electrodes also cancel the anharmonicity of each computing mode."""
    ions: tuple[Ion, ...] = Field(alias="ion", min_length=1, max_length=MAX_IONS)
    steps: tuple[Step, ...] = Field((), alias="step", max_length=MAX_STEPS)

    @field_validator("species")
    @classmethod
    def _known_species(cls, name: str) -> str:
        return find_species(name).name

    @model_validator(mode="after")
    def _ions_are_apart(self) -> Self:
        distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
        for first, second in np.argwhere(np.triu(distances < MIN_DISTANCE, 1))[:1]:
            raise ValueError(
                f"ions {first} and {second} are in one place. "
                f"Set z_um or x_um so that they are at least {MIN_DISTANCE / UM:g} µm apart"
            )
        return self

    @model_validator(mode="after")
    def _steps_fit_the_ions(self) -> Self:
        busy: set[int] = set()
        for number, step in enumerate(self.steps, 1):
            ions = set() if isinstance(step, Wait) else set(step.ions)
            if max(ions, default=0) >= len(self.ions):
                raise ValueError(
                    f"step {number}: there is no ion {max(ions)}. "
                    f"The ions are numbered 0 to {len(self.ions) - 1}"
                )
            if step.with_previous and busy & ions:
                raise ValueError(
                    f"step {number}: ion {min(busy & ions)} is busy in a step that starts at the "
                    "same time. Remove with_previous"
                )
            busy = busy | ions if step.with_previous else ions
        return self

    @property
    def isotope(self) -> Species:
        return find_species(self.species)

    @property
    def positions(self) -> Floats:
        """The points (N, 3) on the chip below the ions."""
        return np.array([ion.position for ion in self.ions])

    @property
    def axes(self) -> Floats:
        """Each ion's own axes (N, 3, 3)."""
        return np.array([ion.axes for ion in self.ions])

    @property
    def omega(self) -> Floats:
        """The memory frequencies (N,) at the start, in rad/s."""
        return np.array([ion.frequency_mhz * ANGULAR_MHZ for ion in self.ions])
