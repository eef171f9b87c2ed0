"""How a DAC departs from equal steps and clean edges."""

from trapctl.files.spec import NonNegative, Spec


class DataSheet(Spec):
    """The worst figures of a DAC, as its maker states them. A figure left out is no error."""

    dnl_lsb: NonNegative | None = None
    """How far a step between neighbouring codes may be from one LSB."""
    inl_lsb: NonNegative | None = None
    """How far a level may be from the straight line through the first and the last."""
    glitch_nv_s: NonNegative | None = None
    """The area of the spike at the DAC's output when it passes mid-scale."""

    @property
    def figures(self) -> dict[str, float]:
        """The figures that are stated, by key."""
        stated = {key: getattr(self, key) for key in DataSheet.model_fields}
        return {key: value for key, value in stated.items() if value is not None}
