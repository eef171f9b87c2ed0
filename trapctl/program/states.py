"""Input states for dry-runs, each in the Fock basis of its ion's memory frequency."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag, field_validator

from trapctl.files.spec import Complex, Count, Positive, Real, Spec


class Fock(Spec):
    """The number state |fock⟩."""

    fock: Count = Field(le=200)


class Coherent(Spec):
    """The coherent state |α⟩ with α = `coherent`."""

    coherent: Complex


class Squeezed(Spec):
    """exp[(ξ* a² − ξ a†²)/2]|0⟩ with ξ = `squeezed` · e^(iφ); φ = 0 narrows x."""

    squeezed: Real = Field(ge=-3, le=3)
    phi_pi: Real = 0.0


class Cat(Spec):
    """|α⟩ ± |−α⟩ with α = `cat`."""

    cat: Complex
    parity: Literal["even", "odd"] = "even"


class Gkp(Spec):
    """The logical GKP state `gkp`, with peaks of width `delta` in an envelope of 1/`epsilon`."""

    gkp: Literal[0, 1]
    delta: Positive = Field(0.3, ge=0.05)
    epsilon: Positive = Field(0.3, ge=0.05)


class Amplitudes(Spec):
    """Any pure state, as its amplitudes on |0⟩, |1⟩, ... They need not be normalised."""

    amplitudes: tuple[Complex, ...]

    @field_validator("amplitudes")
    @classmethod
    def _is_a_state(cls, amplitudes: tuple[complex, ...]) -> tuple[complex, ...]:
        if not any(amplitudes):
            raise ValueError("a state needs an amplitude that is not zero")
        return amplitudes


_KINDS = ("fock", "coherent", "squeezed", "cat", "gkp", "amplitudes")


def _kind(state: object) -> str | None:
    """A state is known by its leading key, which its class is named after."""
    keys = state if isinstance(state, Mapping) else [type(state).__name__.lower()]
    return next((kind.capitalize() for kind in _KINDS if kind in keys), None)


State = Annotated[
    Annotated[Fock, Tag("Fock")]
    | Annotated[Coherent, Tag("Coherent")]
    | Annotated[Squeezed, Tag("Squeezed")]
    | Annotated[Cat, Tag("Cat")]
    | Annotated[Gkp, Tag("Gkp")]
    | Annotated[Amplitudes, Tag("Amplitudes")],
    Discriminator(
        _kind,
        custom_error_type="state",
        custom_error_message=f"a state is a table with one of the keys {', '.join(_KINDS)}",
    ),
]

VACUUM = Fock(fock=0)
