"""CSV that a spreadsheet opens safely: text stays text, and never becomes a formula."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from trapctl.files.atomic import atomic_path

FORMULA_MARKS = ("=", "+", "-", "@")
_SEPARATORS = str.maketrans(',;"', "   ")


def write_csv(
    path: str | Path,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    comments: Sequence[str] = (),
) -> None:
    """Write `comments`, the header and the rows, all or nothing. None leaves a cell empty.

    Pass numbers as numbers: text that starts like a formula gets an apostrophe before it.
    """
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for comment in comments:
            # A comment is not quoted, so it must hold nothing that would start another cell.
            file.write(f"# {' '.join(comment.translate(_SEPARATORS).split())}\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_MARKS):
        return f"'{cell}"
    return cell
