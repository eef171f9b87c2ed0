"""The `[practice]` table: errors that the simulated lab has, and that the compiler never sees."""

from pydantic import Field

from trapctl.files.spec import Count, NonNegative, Positive, Spec


class Practice(Spec):
    """Each size is the standard deviation from which `seed` draws the errors."""

    seed: Count = 0
    gain_percent: NonNegative = Field(2.0, le=20)
    offset_mv: NonNegative = 5.0
    rf_percent: NonNegative = Field(1.0, le=20)
    field_v_per_m: NonNegative = 50.0
    """For each ion and each axis."""
    curvature_v_per_mm2: NonNegative = 0.0
    misplacement_um: NonNegative = Field(0.0, le=5)
    """Of the DC electrodes under each ion, which carry its well along."""
    filter_percent: NonNegative = Field(0.0, le=20)
    """Of each filter's cut-off."""
    rf_drift_ppm_per_h: NonNegative = 0.0
    field_drift_v_per_m_per_h: NonNegative = 0.0
    age_h: NonNegative = 0.0
    """How long the lab has drifted when a run starts."""
    coherence_ms: Positive = 20.0
    readout_error: NonNegative = Field(0.01, le=0.2)
