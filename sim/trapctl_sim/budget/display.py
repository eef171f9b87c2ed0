"""An error budget as facts and tables."""

from typing import TYPE_CHECKING

from trapctl.display import Display, Listing

if TYPE_CHECKING:
    from trapctl_sim.budget.budget import Budget

_LEADING_CAUSES = 5
"""So many causes hold nearly all of the error in every example lab."""


def budget_display(budget: "Budget") -> Display:
    """Lead with the largest causes. The details rank them all, and give every needed level."""
    facts = {"infidelity": f"{budget.infidelity:.2e} (simulated)"}
    if budget.infidelity_range:
        facts["range"] = "{:.1e} to {:.1e}".format(*budget.infidelity_range)
    if any(cause.stage == "preparation" for cause in budget.causes):
        facts["of the gates"] = f"{budget.gate_infidelity:.2e}"
        facts["of state preparation"] = f"{budget.preparation_infidelity:.2e}"
    facts["target"] = f"{budget.target:g}"
    noises = [
        (
            need.name,
            _level(need.alone, "any"),
            _level(need.shared, "none" if need.alone else "any"),
            need.unit,
            need.key,
        )
        for need in budget.needs
    ]
    dacs = [
        (need.name, _level(need.alone, "any"), need.unit, need.key.removeprefix("dac."))
        for need in budget.dac_needs
    ]
    needs = [
        Listing(("needed", "alone", "all together", "unit", "key under [noise]"), noises),
        Listing(("needed without calibration", "alone", "unit", "key under [dac]"), dacs),
    ]
    causes = [_causes(budget, "gate", "cause"), _causes(budget, "preparation", "state preparation")]
    if not any(cause.key for cause in budget.causes):
        # A setup that states no noise has little to rank: its user wants to know what to build.
        return Display(facts, needs, budget.warnings, Display(listings=causes))
    return Display(facts, [_largest(budget)], budget.warnings, Display(listings=causes + needs))


def _largest(budget: "Budget") -> Listing:
    """The largest causes, each with the level at which it alone would meet the target."""
    needs = {need.key: need for need in (*budget.needs, *budget.dac_needs)}
    has_uneven_steps = any(cause.key == "dac.dnl_lsb" for cause in budget.causes)
    rows = []
    for cause in budget.causes[:_LEADING_CAUSES]:
        need = needs.get(cause.key or "")
        level = f"{_level(need.alone, 'any')} {need.unit}" if need and need.alone else ""
        # Uneven steps take up a part of a stated INL, so the same figure then leaves less bow.
        if level and cause.key == "dac.inl_lsb" and has_uneven_steps:
            level += ", if there were no DNL"
        share = cause.infidelity / (budget.infidelity or 1.0)
        rows.append((cause.name, f"{cause.infidelity:.2e}", f"{share:.0%}", level))
    return Listing(("largest causes", "infidelity", "share", "meets the target alone at"), rows)


def _causes(budget: "Budget", stage: str, heading: str) -> Listing:
    """The table of the causes of one `stage`, under this `heading`."""
    rows = [
        (
            cause.name,
            f"{cause.infidelity:.2e}",
            f"{cause.sigma:.0e}" if cause.sigma else "",
            f"{cause.infidelity / (budget.infidelity or 1.0):.1%}",
            f"{cause.alone:.2e}",
        )
        for cause in budget.causes
        if cause.stage == stage
    ]
    return Listing((heading, "infidelity", "±", "share", "alone"), rows)


def _level(value: float | None, otherwise: str) -> str:
    """A needed level to two digits, or the word `otherwise` if there is none."""
    return otherwise if value is None else f"{float(f'{value:.2g}'):g}"
