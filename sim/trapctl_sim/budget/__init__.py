"""Where a program's error comes from, and how stable the hardware has to be."""

from trapctl_sim.budget.budget import Budget, Cause, error_budget

__all__ = ["Budget", "Cause", "error_budget"]
