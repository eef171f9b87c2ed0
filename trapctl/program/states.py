"""Input states for dry-runs, each in the Fock basis of its ion's memory frequency."""

from collections.abc import Mapping
from math import hypot
from typing import Annotated, Literal

from pydantic import (
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from trapctl.files.spec import Complex, Count, Positive, Real, Spec

_NAMED_QUBITS: dict[int | str, tuple[complex, complex]] = {
    0: (1, 0),
    1: (0, 1),
    "+": (1, 1),
    "-": (1, -1),
    "+i": (1, 1j),
    "-i": (1, -1j),
}


class Fock(Spec):
    """The number state |fock⟩."""

    fock: Count = Field(le=200)
    """The number of phonons."""


class Coherent(Spec):
    """The coherent state |α⟩ with α = `coherent`."""

    coherent: Complex
    """The amplitude α."""


class Squeezed(Spec):
    """The squeezed vacuum exp[(ξ* a² − ξ a†²)/2]|0⟩ with ξ = r·e^(iφ). φ = 0 narrows x."""

    squeezed: Real = Field(ge=-3, le=3)
    """The strength r of the squeeze."""
    phi_pi: Real = 0.0
    """The phase φ of the squeeze."""


class Cat(Spec):
    """The cat state |α⟩ ± |−α⟩ with α = `cat`."""

    cat: Complex
    """The amplitude α."""
    parity: Literal["even", "odd"] = "even"
    """"even" takes the sum of the two coherent states, and "odd" their difference."""


class Gkp(Spec):
    """A GKP qubit, with peaks of width `delta` in an envelope of 1/`epsilon`.

    `gkp` is 0, 1, "+", "-", "+i" or "-i", or the two amplitudes of |0⟩ and |1⟩.
    """

    gkp: Literal[0, 1, "+", "-", "+i", "-i"] | tuple[Complex, Complex]
    """The logical state, by its name or as the amplitudes of |0⟩ and |1⟩, as in [0.6, [0, 0.8]]."""
    delta: Positive = Field(0.3, ge=0.05)
    """The width Δ of each peak."""
    epsilon: Positive = Field(0.3, ge=0.05)
    """The inverse ε of the envelope's width."""

    @field_validator("gkp", mode="wrap")
    @classmethod
    def _is_a_qubit(cls, given: object, check: ValidatorFunctionWrapHandler) -> object:
        if isinstance(given, str):
            given = {"0": 0, "1": 1}.get(given, given.replace("−", "-"))
        try:
            gkp = check(given)
        except (ValidationError, TypeError):
            raise ValueError(
                'expected 0, 1, "+", "-", "+i", "-i", or the amplitudes of |0⟩ and |1⟩ in a list'
            ) from None
        if gkp == (0, 0):
            raise ValueError("a state needs an amplitude that is not zero")
        return gkp

    @property
    def logical(self) -> tuple[complex, complex]:
        """The normalised amplitudes of |0⟩ and |1⟩."""
        zero, one = self.gkp if isinstance(self.gkp, tuple) else _NAMED_QUBITS[self.gkp]
        norm = hypot(abs(zero), abs(one))
        return complex(zero / norm), complex(one / norm)


class Amplitudes(Spec):
    """Any pure state, as its amplitudes on |0⟩, |1⟩, ... They need not be normalised."""

    amplitudes: tuple[Complex, ...]
    """The amplitude of each number state, from the vacuum up."""

    @field_validator("amplitudes")
    @classmethod
    def _is_a_state(cls, amplitudes: tuple[complex, ...]) -> tuple[complex, ...]:
        if not any(amplitudes):
            raise ValueError("a state needs an amplitude that is not zero")
        return amplitudes


_KINDS = ("fock", "coherent", "squeezed", "cat", "gkp", "amplitudes")


def _kind(state: object) -> str | None:
    """Tell the class of a `state` by its leading key, such as `fock` for `Fock`."""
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
