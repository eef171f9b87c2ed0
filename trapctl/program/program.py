"""A program: the ions and what happens to them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self, Union

import numpy as np
from pydantic import Field, field_validator, model_validator

from trapctl.arrays import Floats
from trapctl.errors import located
from trapctl.files.spec import Document, Positive
from trapctl.program.ions import Ion, StartingWell, check_wells, complete_wells
from trapctl.program.species import Species, find_species
from trapctl.recipes.step import Step
from trapctl.schedule.wells import MIN_DISTANCE
from trapctl.units import ANGULAR_MHZ, UM

MAX_IONS = 500
MAX_STEPS = 100_000

if TYPE_CHECKING:
    AnyStep = Step
else:
    from trapctl import program as steps

    _KINDS = tuple(getattr(steps, name) for name in steps.__all__)
    AnyStep = Annotated[Union[_KINDS], Field(discriminator="gate")]  # noqa: UP007


class Program(Document):
    """Ions, their memory frequencies, and the steps that they undergo."""

    NOUN = "a program"

    version: Literal[1] = 1
    """The version of the file's format."""
    species: str = "40Ca+"
    """The isotope of the ions, which may be any that is singly charged. An ion may state its
    own."""
    method: Literal["tuned", "paper"] = "tuned"
    """"tuned" gives the best waveform that trapctl can make, and "paper" the paper's bare
    recipe."""
    phases: Literal["played", "tracked"] = "played"
    """What becomes of the phases that a tuned gate leaves. "played" undoes them with phase gates.
    "tracked" reports them for the lasers to absorb, and later gates allow for them. A `phase` step
    is played either way."""
    c3po: bool | None = None
    """Whether phase gates of π decouple distant ions that share a frequency. By default they do if
    the method is "tuned"."""
    echo_above: Positive | None = Field(None, le=1)
    """Such a phase gate is played only if a phonon would otherwise hop, within one layer, with more
    than this chance. By default that is 1e-7."""
    cancel_kerr: bool | None = None
    """Whether the electrodes also cancel the Kerr effect of the computing modes. By default they do
    where it pays."""
    ions: tuple[Ion, ...] = Field(alias="ion", min_length=1, max_length=MAX_IONS)
    """The ions, which are numbered from 0 in this order."""
    wells: tuple[StartingWell, ...] = Field((), alias="well")
    """Ions that start together. Every other ion has a well of its own."""
    steps: tuple[AnyStep, ...] = Field((), alias="step", max_length=MAX_STEPS)
    """The steps, which are numbered from 1 and played in this order."""

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a TOML file, or a Blackbird script if the name ends in `.xbb`.

        Args:
            path: The file. Paths inside it count from its folder.
        """
        if not is_blackbird(path):
            return super().load(path)
        from trapctl.program.blackbird import read_blackbird

        with located(Path(path)):
            return cls.from_dict(read_blackbird(Path(path)))

    @classmethod
    def from_blackbird(cls, script: str, like: "Program | None" = None) -> Self:
        """Read a circuit in Blackbird, the text format of Strawberry Fields.

        Args:
            script: The text. Mode j becomes ion j.
            like: A program whose ions' places and frequencies, and whose top-level keys, are taken.
                By default the ions form a chain with the default sawtooth of frequencies.
        """
        from trapctl.program.blackbird import program_keys

        return cls.from_dict(program_keys(script, like.to_dict() if like else None))

    @field_validator("species")
    @classmethod
    def _known_species(cls, name: str) -> str:
        return find_species(name).name

    @model_validator(mode="after")
    def _each_ion_has_one_well(self) -> Self:
        check_wells(self.ions, self.wells)
        return self

    @model_validator(mode="after")
    def _wells_are_apart(self) -> Self:
        if pair := too_close(self.positions):
            first, second = (self.all_wells[well].ions[0] for well in pair)
            raise ValueError(
                f"ions {first} and {second} are in one place. "
                f"Set z_um or x_um so that they are at least {MIN_DISTANCE / UM:g} µm apart, or "
                "list both in one [[well]]"
            )
        return self

    @model_validator(mode="after")
    def _steps_fit_the_ions(self) -> Self:
        busy: set[int] = set()
        for number, step in enumerate(self.steps, 1):
            ions = set(step.busy_ions)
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
    def travels(self) -> bool:
        """Whether any step takes ions to another place."""
        return any(step.travels for step in self.steps)

    @property
    def isotopes(self) -> tuple[Species, ...]:
        """The species of each ion."""
        return tuple(find_species(ion.species or self.species) for ion in self.ions)

    @property
    def isotope(self) -> Species:
        """The heaviest species in the program, for which the RF must be strong enough."""
        return max(self.isotopes, key=lambda species: species.mass)

    @property
    def all_wells(self) -> tuple[StartingWell, ...]:
        """All W wells at the start, those of lone ions too, in the order of their first ions."""
        return complete_wells(self.ions, self.wells)

    @property
    def positions(self) -> Floats:
        """The points (W, 3) on the chip below the wells."""
        return np.array([well.position for well in self.all_wells])

    @property
    def axes(self) -> Floats:
        """Each well's own axes (W, 3, 3)."""
        return np.array([well.axes for well in self.all_wells])

    @property
    def omega(self) -> Floats:
        """The memory frequencies (W,) at the start, in rad/s."""
        return np.array([well.frequency_mhz * ANGULAR_MHZ for well in self.all_wells])


def is_blackbird(path: str | Path) -> bool:
    """Whether the program at `path` is a Blackbird script rather than TOML, as its name tells."""
    return Path(path).suffix.lower() == ".xbb"


def too_close(points: Floats) -> tuple[int, ...]:
    """The indices of the first two `points` (P, 3) within `MIN_DISTANCE`, if there are any."""
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    pairs = np.argwhere(np.triu(distances < MIN_DISTANCE, 1))
    return tuple(pairs[0].tolist()) if len(pairs) else ()
