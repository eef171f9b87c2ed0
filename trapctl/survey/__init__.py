"""What a trap offers, before any gate is compiled for it."""

from trapctl.survey.survey import survey_trap

__all__ = ["survey_trap"]
