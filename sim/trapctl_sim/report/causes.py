"""The causes of an infidelity, in one line for a report's answer and as a table for its details."""

from collections.abc import Mapping

from trapctl.display import Listing

_LEAST_SHARE = 0.005
"""A cause with a smaller share than this would be shown as 0 %, and is left out."""
_MOST_NAMED = 3
"""This many causes fit on one line."""


def largest_causes(causes: Mapping[str, float]) -> str:
    """Name the largest of `causes`, which are sorted, each with its share of their sum."""
    shares = list(_notable_shares(causes).items())[:_MOST_NAMED]
    return "; ".join(f"{name} ({share:.0%})" for name, share in shares) or "nothing"


def cause_listing(causes: Mapping[str, float]) -> Listing:
    """A row for each notable one of `causes`, with its part of the infidelity and its share."""
    shares = _notable_shares(causes)
    rows = [(name, f"{causes[name]:.2e}", f"{share:.0%}") for name, share in shares.items()]
    return Listing(["cause", "infidelity", "share"], rows)


def _notable_shares(causes: Mapping[str, float]) -> dict[str, float]:
    total = sum(causes.values())
    return {name: part / total for name, part in causes.items() if part > _LEAST_SHARE * total}
