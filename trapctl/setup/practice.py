"""The `[practice]` table: errors that the simulated lab has, and that the compiler never sees."""

from pydantic import Field

from trapctl.files.spec import Count, NonNegative, Positive, Spec


class Practice(Spec):
    """The hidden errors of a practice lab. `seed` draws each with the standard deviation given."""

    seed: Count = 0
    """The seed from which all hidden errors are drawn. Each seed is another lab."""
    gain_percent: NonNegative = Field(2.0, le=20)
    """The error of each channel's gain."""
    offset_mv: NonNegative = 5.0
    """The error of each channel's offset."""
    rf_percent: NonNegative = Field(1.0, le=20)
    """The error of the RF amplitude."""
    field_v_per_m: NonNegative = 50.0
    """The stray field, at each ion and along each axis."""
    curvature_v_per_mm2: NonNegative = 0.0
    """The curvature of the stray potential at each ion."""
    misplacement_um: NonNegative = Field(0.0, le=5)
    """The displacement of the DC electrodes under each ion, which carry its well along."""
    filter_percent: NonNegative = Field(0.0, le=20)
    """The error of each filter's cut-off."""
    delay_ns: NonNegative = Field(0.0, le=200)
    """The rms of each channel's extra delay, which is never negative."""
    rf_drift_ppm_per_h: NonNegative = 0.0
    """The rate at which the RF amplitude drifts."""
    field_drift_v_per_m_per_h: NonNegative = 0.0
    """The rate at which the stray field drifts."""
    age_h: NonNegative = 0.0
    """How long the lab has drifted when a run starts."""
    coherence_ms: Positive = 20.0
    """The time in which a motional fringe falls to 1/e, before any `[noise]` shortens it."""
    readout_error: NonNegative = Field(0.01, le=0.2)
    """The chance that a shot's yes is read as no, or its no as yes."""
