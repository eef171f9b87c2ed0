"""The `[[instrument]]` tables of a setup: the boxes that the channels come from."""

from collections.abc import Sequence
from dataclasses import replace
from math import isclose
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from trapctl.files.spec import Count, Positive, Real, Spec
from trapctl.hardware.codes import Output
from trapctl.hardware.filters import Filter, MeasuredFilter, NoFilter, PoleZeroFilter, RcFilter
from trapctl.hardware.models import MODELS, Model
from trapctl.hardware.published import PUBLISHED
from trapctl.hardware.sequencing import Memory
from trapctl.units import MHZ

USUAL_RATE = 50 * MHZ


class Instrument(Spec):
    """One instrument of a rack."""

    name: str = Field(min_length=1)
    """A name of your choice, by which the channels refer to the instrument."""
    model: str
    """The maker's name for it, such as "33522B", "AWG5208", "QDAC-II" or "Fastino". A VISA
    instrument is checked against its answer to `*IDN?`."""
    address: str | None = None
    """A VISA resource, such as "TCPIP::192.0.2.7::5025::SOCKET". ARTIQ's devices have none."""
    span_v: Positive | None = None
    """Its outputs reach ± this voltage, before any amplifier. A narrower span gives finer codes. By
    default it is the most that the model can do."""
    gain: Real = 1.0
    """The gain of the amplifiers behind all its outputs. A channel's own gain multiplies it."""
    memory_samples: Count | None = Field(None, ge=1)
    """The memory of each output, if an option has enlarged it."""
    trigger: Literal["software", "external"] | None = None
    """What starts it. By default the first instrument that plays is started by software, and starts
    the others by cable."""
    clock: Literal["internal", "external"] | None = None
    """Its 10 MHz reference. By default internal on the first that plays, external on the rest."""
    backend: str = "@py"
    """The VISA library, as PyVISA names it: "@py", "@ivi" or a path."""
    timeout_s: Positive = 10.0
    """How long to wait for each reply. The wait grows with the size of a block of samples."""
    piece_ticks: Count | None = Field(None, ge=1, le=2048)
    """The shortest piece of a Shuttler's or PDQ's splines. By default as short as is safe."""
    interpolation: Literal[1, 2, 4, 8, 16, 32, 64] = 1
    """The number of frames over which a Fastino interpolates each input. Other numbers than these
    would change its gain."""
    fixed_levels: bool | None = None
    """Whether a Keysight keeps the same amplitude and offset for all waveforms. By default it does
    wherever that costs nothing."""
    published: bool = False
    """Take the noise and linearity that are published for its model, unless others are stated."""

    @field_validator("model", mode="before")
    @classmethod
    def _is_known(cls, model: object) -> str:
        for name in MODELS:
            if name.casefold() == str(model).strip().casefold():
                return name
        raise ValueError(f"unknown model {model!r}. Choose from {', '.join(MODELS)}")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.gain == 0:
            raise ValueError("the gain cannot be 0")
        if not self._offers(self.span, self.traits.spans):
            spans = self._choice(self.traits.spans, 1)
            raise ValueError(f"the {self.model} cannot span ±{self.span:g} V, only {spans} V")
        if self.interpolation > 1 and self.model != "Fastino":
            raise ValueError(f"only a Fastino has interpolation, not the {self.model}")
        if self.fixed_levels is not None and self.traits.family != "trueform":
            raise ValueError(f"only a Keysight has fixed_levels, not the {self.model}")
        if self.published and self.model not in PUBLISHED:
            raise ValueError(
                f"trapctl knows no published noise or linearity of the {self.model}. Leave out "
                "published, and state what you measure under [dac] and [noise.voltage]"
            )
        shortest = self.traits.min_piece
        if self.piece_ticks and not shortest:
            raise ValueError(f"the {self.model} plays no splines, so it has no piece_ticks")
        if self.piece_ticks and self.piece_ticks < shortest:
            raise ValueError(f"the {self.model} needs piece_ticks of at least {shortest}")
        return self

    @property
    def traits(self) -> Model:
        return MODELS[self.model]

    @property
    def figures(self) -> dict[str, float]:
        """The published figures of its DAC's data sheet, by key, if the setup asks for them."""
        return PUBLISHED[self.model].sheet.figures if self.published else {}

    @property
    def span(self) -> float:
        return self.span_v or self.traits.spans[-1]

    @property
    def memory(self) -> Memory | None:
        memory = self.traits.memory
        return memory and replace(memory, samples=self.memory_samples or memory.samples)

    def output(self, name: str) -> Output:
        """The scale of the codes on any of its outputs."""
        return Output(name, self.span / self.traits.full_scale, 0.0, *self.traits.code_range)

    def objection_to(self, rate: float) -> str | None:
        """Say why the instrument cannot play at `rate`, or give None if it can."""
        if not self.traits.rates:
            return f"the {self.model} only sets static voltages"
        if self._offers(rate, self.traits.rates):
            return None
        rates = self._choice(self.traits.rates, MHZ)
        return f"the {self.model} cannot play {rate / MHZ:g} MS/s, only {rates} MS/s"

    def filtered(self, after: Filter) -> Filter:
        """Combine the instrument's own filter with the filter `after` it.

        A measured response has already passed through both, so it stays as it is.
        """
        if self.traits.bandwidth is None or isinstance(after, MeasuredFilter):
            return after
        own = self.traits.bandwidth / MHZ
        if isinstance(after, NoFilter):
            return RcFilter(cutoff_mhz=(own,))
        if isinstance(after, RcFilter):
            return RcFilter(cutoff_mhz=(own, *after.cutoff_mhz))
        zeros, poles = after.roots()
        return PoleZeroFilter.model_construct(
            poles_mhz=(complex(-own), *poles.tolist()), zeros_mhz=tuple(zeros.tolist())
        )

    def _offers(self, value: float, offered: Sequence[float]) -> bool:
        if self.traits.adjustable:
            return offered[0] * (1 - 1e-12) <= value <= offered[-1] * (1 + 1e-12)
        return any(isclose(value, one, rel_tol=1e-9) for one in offered)

    def _choice(self, offered: Sequence[float], unit: float) -> str:
        return (" to " if self.traits.adjustable else " or ").join(
            f"{one / unit:.10g}" for one in offered
        )


def natural_rate(playing: Sequence[Instrument]) -> float:
    """The sample rate of a rack whose setup states none, which its slowest fixed clock sets."""
    fixed = [one.traits.rates[-1:] for one in playing if not one.traits.adjustable]
    return min((rate for rates in fixed for rate in rates), default=USUAL_RATE)
