"""How a result shows itself: the same facts and tables in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape


@dataclass(frozen=True)
class Listing:
    """A table whose cells are already rounded. One without rows is not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    omitted: int = 0
    """The number of further rows, which only the JSON holds."""

    @classmethod
    def first(cls, most: int, header: Sequence[str], rows: Iterable[Sequence[object]]) -> "Listing":
        """A listing of no more than `most` of the rows."""
        rows = list(rows)
        return cls(header, rows[:most], max(len(rows) - most, 0))

    def text(self) -> str:
        cells = [list(map(str, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        if self.omitted:
            lines.append(f"and {self.omitted} more, which --json lists")
        return "\n".join(lines)

    def html(self) -> str:
        body = "".join(f"<tr>{_cells('td', row)}</tr>" for row in self.rows)
        table = f"<table><thead><tr>{_cells('th', self.header)}</tr></thead>{body}</table>"
        return table + (f"<p>and {self.omitted} more</p>" if self.omitted else "")


@dataclass(frozen=True)
class Display:
    """The few facts and tables that answer the user's question, with the rest kept in `details`."""

    facts: Mapping[str, object] = field(default_factory=dict)
    listings: Sequence[Listing] = ()
    warnings: Sequence[str] = ()
    details: "Display | None" = None
    """Further facts and tables. A command prints them with `--verbose`, and a notebook folds them
    away under the answer. Warnings do not belong here, since those are always shown."""

    def with_facts(self, facts: Mapping[str, object]) -> "Display":
        """The display with further `facts` after its own, such as the files that were written."""
        return replace(self, facts={**self.facts, **facts})

    def in_full(self) -> "Display":
        """The display with its details shown, as `--verbose` prints it."""
        if self.details is None:
            return self
        facts = {**self.facts, **self.details.facts}
        return Display(facts, [*self.listings, *self.details.listings], self.warnings)

    def text(self) -> str:
        """The facts and tables as plain text, without the details and the warnings."""
        width = max(map(len, self.facts), default=0)
        facts = "\n".join(f"{label:<{width}}  {value}" for label, value in self.facts.items())
        tables = [listing.text() for listing in self.listings if listing.rows]
        return "\n\n".join(filter(None, [facts, *tables]))

    def html(self) -> str:
        """The display for a notebook, where a click unfolds the details."""
        facts = "".join(
            f"<tr>{_cells('th', [label])}{_cells('td', [value])}</tr>"
            for label, value in self.facts.items()
        )
        parts = [f"<table>{facts}</table>"] if facts else []
        parts += [listing.html() for listing in self.listings if listing.rows]
        parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings]
        if self.details is not None and self.details.text():
            parts.append(f"<details><summary>Details</summary>{self.details.html()}</details>")
        # These classes keep MathJax from reading a $ in an electrode's name as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __str__(self) -> str:
        return "\n".join([self.text(), *(f"warning: {warning}" for warning in self.warnings)])


class Displayed(ABC):
    """A result that Jupyter and IPython show as its command prints it."""

    @abstractmethod
    def display(self) -> Display:
        """What the command prints. `print` gives it as text, and `in_full()` adds the details."""

    def _repr_html_(self) -> str:
        return self.display().html()

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """IPython would pass over a `_repr_pretty_` here for the `__repr__` of a dataclass."""
        return {"text/plain": str(self.display())}


def _cells(tag: str, values: Iterable[object]) -> str:
    return "".join(f'<{tag} style="text-align: left">{escape(str(x))}</{tag}>' for x in values)
