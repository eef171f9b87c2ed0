"""The `[noise]` table of a setup."""

from trapctl.files.spec import Spec


class Noise(Spec):
    """What disturbs a run. Only dry-runs read it."""
