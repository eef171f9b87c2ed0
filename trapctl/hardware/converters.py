"""How a DAC departs from equal steps and clean edges.

A precision DAC is segmented: its top four bits pick one of 16 trimmed segments, and each lower bit
switches an element of binary weight. Every element is a little off in size, and switches a little
early or late. So the error of a level is Σ_k size_k · on_k(code), and the largest errors of a step
lie at the carries, where many elements switch at once. The output stage adds a smooth bow.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.files.spec import NonNegative, Spec
from trapctl.hardware.codes import Output
from trapctl.units import NS

_SEGMENT_BITS = 4
_SEGMENTS: int = 2**_SEGMENT_BITS - 1
"""The number of segments above the lowest one, which is the reference for their errors."""
_BOWS = 2
"""The bow has a part of second order in the code, and one of third."""
_GRID_BITS = 8
"""The bow hardly changes over the codes that share this many top bits."""
_MANY_UNITS = 4000
"""The number of random units from which the scatter of their errors is estimated, to 1 %."""


class DataSheet(Spec):
    """The worst figures of a DAC, as its maker states them. A figure left out is no error."""

    dnl_lsb: NonNegative | None = None
    """How far a step between neighbouring codes may be from one LSB."""
    inl_lsb: NonNegative | None = None
    """How far a level may be from the straight line through the first and the last."""
    glitch_nv_s: NonNegative | None = None
    """The largest area of the spike at the DAC's output, in a step of one code."""

    @property
    def figures(self) -> dict[str, float]:
        """The figures that are stated, by key."""
        stated = {key: getattr(self, key) for key in DataSheet.model_fields}
        return {key: value for key, value in stated.items() if value is not None}

    @property
    def is_uneven(self) -> bool:
        """Whether the levels may be off."""
        return bool(self.dnl_lsb or self.inl_lsb)


@dataclass(frozen=True)
class Ladder:
    """The K sources of error in a DAC: its binary elements, its segments, and two bows."""

    bits: int
    lowest: int
    """The code with every element off."""

    @classmethod
    def of(cls, output: Output) -> Self:
        """The ladder that has the codes of `output`."""
        bits = (output.max_code - output.min_code).bit_length()
        return cls(bits, -(2 ** (bits - 1)) if output.min_code < 0 else 0)

    @property
    def binary(self) -> int:
        """The number of elements of binary weight."""
        return self.bits - _SEGMENT_BITS

    @property
    def size(self) -> int:
        return self.binary + _SEGMENTS + _BOWS

    def shapes(self, codes: Ints) -> Floats:
        """The error (..., K) that each source adds at `codes` (...), if its size is one.

        The straight line through both ends is taken out, since that is a gain or a delay.
        """
        count = np.asarray(codes)[..., None] - self.lowest
        binary = (count >> np.arange(self.binary)) & 1
        share = count / (2**self.bits - 1)
        segments = 1.0 * ((count >> self.binary) == np.arange(1, _SEGMENTS + 1))
        segments[..., -1:] -= share
        bow = 4 * share * (1 - share)
        return np.concatenate([binary - share, segments, bow, bow * (2 * share - 1)], -1)

    def largest_step(self, sizes: Floats) -> Floats:
        """The largest error (...) of a step of one code, for sources with the `sizes` (..., K).

        At a carry one element turns on, and all binary elements below it turn off.
        """
        binary, segments = np.split(sizes[..., :-_BOWS], [self.binary], axis=-1)
        below = binary.cumsum(axis=-1)
        entering = np.diff(segments, prepend=0) - below[..., -1:]
        carries = np.concatenate([2 * binary - below, entering], axis=-1)
        slope = (below[..., -1:] + segments[..., -1:]) / (2**self.bits - 1)
        return np.asarray(np.abs(carries - slope).max(axis=-1))

    def level_errors(self, sheet: DataSheet, numbers: Floats) -> Floats:
        """The sizes (..., K) in LSB of units that just reach the figures of a data sheet.

        Args:
            sheet: The figures. Where its INL is too small for its DNL, the steps are made finer.
            numbers: (..., K) normal random numbers, which tell one unit from another.
        """
        elements, bows = numbers.copy(), numbers.copy()
        elements[..., -_BOWS:] = 0
        bows[..., :-_BOWS] = 0
        elements *= (sheet.dnl_lsb or 0.0) / self.largest_step(elements)[..., None]
        if sheet.inl_lsb is None:
            return np.asarray(elements)

        # Within each stretch of the grid, the lowest bits take every combination.
        fine = max(0, self.bits - _GRID_BITS)
        grid = self.shapes(self.lowest + (np.arange(2 ** (self.bits - fine)) << fine)).T
        steps, bow = elements @ grid, bows @ grid
        highest = steps + elements[..., :fine].clip(min=0).sum(axis=-1, keepdims=True)
        lowest = steps + elements[..., :fine].clip(max=0).sum(axis=-1, keepdims=True)
        reach = np.maximum(highest, -lowest).max(axis=-1, keepdims=True)
        too_far = reach > sheet.inl_lsb
        room = sheet.inl_lsb - np.where(bow > 0, highest, -lowest)
        height = (room / np.maximum(np.abs(bow), 1e-12)).min(axis=-1, keepdims=True)
        shrunk = elements * sheet.inl_lsb / np.where(too_far, reach, 1.0)
        return np.asarray(np.where(too_far, shrunk, elements + height * bows))

    def skews(self, sheet: DataSheet, numbers: Floats) -> Floats:
        """The sizes (..., K) in V·s of what each element adds by switching early.

        Args:
            sheet: Its glitch is that of each unit's worst step of one code.
            numbers: (..., K) normal random numbers, which tell one unit from another.
        """
        weights = 2.0 ** np.minimum(np.arange(self.size), self.binary)
        weights[-_BOWS:] = 0
        areas = numbers * weights
        return np.asarray(
            areas * (sheet.glitch_nv_s or 0.0) * NS / self.largest_step(areas)[..., None]
        )


@lru_cache(maxsize=64)
def scatter(ladder: Ladder, sheet: DataSheet) -> dict[str, Floats]:
    """The rms size (K,) of each source among the units that `sheet` allows, by the sheet's key.

    The sizes of different sources are uncorrelated, and zero on average.
    """
    numbers = np.random.default_rng(0).standard_normal((_MANY_UNITS, ladder.size))
    levels = np.sqrt(np.mean(ladder.level_errors(sheet, numbers) ** 2, axis=0))
    is_bow = np.arange(ladder.size) >= ladder.size - _BOWS
    parts = {
        "dnl_lsb": levels * ~is_bow,
        "inl_lsb": levels * is_bow,
        "glitch_nv_s": np.sqrt(np.mean(ladder.skews(sheet, numbers) ** 2, axis=0)),
    }
    return {key: sizes for key, sizes in parts.items() if sizes.any()}


@dataclass(frozen=True, eq=False)
class Levels:
    """The errors (M,) in LSB that were measured at rising `codes` (M,)."""

    codes: Ints
    errors: Floats


@dataclass(frozen=True, eq=False)
class Converter:
    """One DAC, as far as it is known: by its data sheet, its measured levels, or its sources."""

    ladder: Ladder
    sheet: DataSheet
    measured: Levels | None = None
    sizes: Floats | None = None
    """The sizes (K,) in LSB of this unit's sources, as a simulation draws or a table fits them."""
    skews: Floats | None = None
    """The glitch areas (K,) in V·s of this unit's elements. Only a simulation knows them."""

    @property
    def unknown(self) -> dict[str, Floats]:
        """The rms (K,) of the sources that are not known, by the key of the data sheet."""
        spread = scatter(self.ladder, self.sheet) if self.skews is None else {}
        if self.sizes is not None or self._is_fully_measured:
            return {key: sizes for key, sizes in spread.items() if key == "glitch_nv_s"}
        return spread

    @property
    def source_scatter(self) -> Floats:
        """The rms (K,) in LSB of the sources of level errors, before anything is fitted."""
        spread = {} if self._is_fully_measured else scatter(self.ladder, self.sheet)
        none = np.zeros(self.ladder.size)
        return spread.get("dnl_lsb", none) + spread.get("inl_lsb", none)

    @property
    def level_scatter(self) -> float:
        """The rms in LSB by which a level differs from those around it, before any fit."""
        return float(np.linalg.norm(self.source_scatter[: self.ladder.binary])) / 2

    @property
    def _is_fully_measured(self) -> bool:
        return self.measured is not None and len(self.measured.codes) >= 2**self.ladder.bits - 1

    def unit(self, rng: np.random.Generator) -> "Converter":
        """One of the units that the data sheet allows, picked by `rng`."""
        for_levels, for_skews = rng.standard_normal((2, self.ladder.size))
        sizes = self.ladder.level_errors(self.sheet, for_levels)
        skews = self.ladder.skews(self.sheet, for_skews) if self.sheet.glitch_nv_s else None
        return replace(self, sizes=sizes, skews=skews)

    def errors(self, codes: Ints) -> Floats:
        """How far (...) in LSB the levels of `codes` (...) are known to be from equal steps."""
        errors = np.zeros(np.shape(codes))
        if self.measured is not None:
            errors += np.interp(codes, self.measured.codes, self.measured.errors)
        if self.sizes is not None:
            errors += self.unmeasured(codes) @ self.sizes
        return errors

    def unmeasured(self, codes: Ints) -> Floats:
        """The ladder's shapes (..., K) at `codes`, less their interpolation between measured codes.

        A measured level already contains every source's error, so only this rest is still open.
        """
        shapes = self.ladder.shapes(codes)
        if self.measured is None:
            return shapes
        listed = self.measured.codes
        place = np.interp(codes, listed, np.arange(len(listed)))
        below, above = listed[np.floor(place).astype(int)], listed[np.ceil(place).astype(int)]
        share = (place % 1)[..., None]
        told = (1 - share) * self.ladder.shapes(below) + share * self.ladder.shapes(above)
        return np.asarray(shapes - told)

    def glitches(self, codes: Ints) -> Floats:
        """The areas (T − 1,) in V·s of the spikes between consecutive `codes` (T,), if known."""
        if self.skews is None:
            return np.zeros(len(codes) - 1)
        return np.diff(self.ladder.shapes(codes) @ self.skews)
