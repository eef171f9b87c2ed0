"""What the optimiser hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trapctl import Program
from trapctl.display import Display, Displayed, Listing
from trapctl.files.editing import save_like
from trapctl.program.program import is_blackbird
from trapctl.units import US
from trapctl_sim.optimiser.keys import IDLING_KEYS, PROGRAM_KEYS, choosable
from trapctl_sim.optimiser.trial import Trial
from trapctl_sim.report.causes import cause_listing, largest_causes

_NAMED = 4
"""So many steps with the same choices are named, which fit one line."""


@dataclass(frozen=True)
class Optimum(Displayed):
    """The best program that was confirmed by a compile and a dry-run. All figures are simulated."""

    given: Program
    before: Trial | None
    """None if the given program cannot be played, or if Ctrl-C came first."""
    after: Trial | None
    """None if Ctrl-C came before any program was confirmed."""
    kept: tuple[str, ...] = ()
    """The keys of the steps and of the program that were left as the user set them."""
    interrupted: bool = False
    notes: tuple[str, ...] = field(default=(), repr=False)

    @property
    def program(self) -> Program:
        """The given program, with the chosen keys."""
        return self.after.program if self.after else self.given

    @property
    def infidelity_before(self) -> float | None:
        return self.before.infidelity if self.before else None

    @property
    def infidelity(self) -> float | None:
        """The whole error of `program` for its states, as a dry-run in the same lab gives it."""
        return self.after.infidelity if self.after else None

    @property
    def calibrated_infidelity(self) -> float | None:
        """The whole error that is expected after a calibration, with what that leaves uncertain.

        It is None for a lab that was taken to be known exactly.
        """
        return self.after.calibrated_infidelity if self.after else None

    @property
    def calibrated_causes(self) -> dict[str, float]:
        """The parts of `calibrated_infidelity`, largest first, or else those of `infidelity`."""
        return self.after.calibrated_causes if self.after else {}

    @property
    def causes(self) -> dict[str, float]:
        """The parts of `infidelity`, largest first."""
        return self.after.causes if self.after else {}

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.notes, *(self.after.warnings if self.after else ()))

    @property
    def changes(self) -> dict[str, dict[str, Any]]:
        """The new value of each key that changed, by its table, such as "step 2"."""
        old, new = self.given, self.program
        tables: list[tuple[str, Any, Any, Any]] = [("program", old, new, PROGRAM_KEYS)]
        for first, second in zip(old.all_wells, new.all_wells, strict=True):
            tables.append((f"ion {first.ions[0]}", first, second, IDLING_KEYS))
        for number, steps in enumerate(zip(old.steps, new.steps, strict=True), 1):
            tables.append((f"step {number}", *steps, choosable(steps[0])))
        changes = {
            name: {k: getattr(after, k) for k in keys if getattr(after, k) != getattr(before, k)}
            for name, before, after, keys in tables
        }
        return {name: keys for name, keys in changes.items() if keys}

    def save(self, path: str | Path, like: str | Path | None = None) -> None:
        """Write `program` as a TOML file.

        Args:
            path: The file, which is replaced all or nothing.
            like: The file of the given program. Its comments and its order are then kept, and only
                the chosen keys differ. Without it, or for a Blackbird script, all keys are written.
        """
        if like is None or is_blackbird(like):
            self.program.save(path)
        else:
            save_like(self.program, path, like)

    def display(self) -> Display:
        trials = {"infidelity before": self.before, "infidelity": self.after}
        facts = {
            label: f"{one.infidelity:.2e} in {one.duration / US:.1f} µs (simulated)"
            for label, one in trials.items()
            if one
        }
        if self.calibrated_infidelity is not None:
            facts["after a calibration"] = (
                f"about {self.calibrated_infidelity:.1e}, with the errors that a calibration leaves"
            )
        if self.kept:
            facts["kept as set"] = f"{', '.join(self.kept)} (--free gates chooses them too)"
        alike: dict[str, list[str]] = {}
        for table, keys in self.changes.items():
            chosen = ", ".join(f"{key} = {_as_toml(value)}" for key, value in keys.items())
            alike.setdefault(chosen, []).append(table)
        if not alike:
            facts["program"] = "unchanged, since nothing better was found"
        chosen_rows = [(_named(tables), keys) for keys, tables in alike.items()]
        if self.causes:
            facts["limited by"] = largest_causes(self.calibrated_causes)
        details = Display(listings=[cause_listing(self.calibrated_causes)])
        return Display(facts, [Listing(("where", "chosen"), chosen_rows)], self.warnings, details)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl optimise --json` prints them."""
        return {
            "infidelity_before": self.infidelity_before,
            "infidelity": self.infidelity,
            "calibrated_infidelity": self.calibrated_infidelity,
            "duration_before_us": self.before.duration / US if self.before else None,
            "duration_us": self.after.duration / US if self.after else None,
            "changes": self.changes,
            "causes": self.causes,
            "calibrated_causes": self.calibrated_causes,
            "kept": self.kept,
            "interrupted": self.interrupted,
            "warnings": self.warnings,
        }


def _as_toml(value: object) -> str:
    if value is None:
        return "its default"
    return str(list(value) if isinstance(value, tuple) else value).lower()


def _named(tables: list[str]) -> str:
    more = f" and {len(tables) - _NAMED} more" * (len(tables) > _NAMED)
    return ", ".join(tables[:_NAMED]) + more
