"""What a trap offers, before any gate is compiled for it."""

from trapctl.survey.survey import Survey, survey_trap

__all__ = ["Survey", "survey_trap"]
