"""Bring the generated parts of the reference pages up to date: `make reference`.

Such a part stands between a comment that says what it holds and the comment `<!-- end -->`:

    <!-- keys: trapctl.setup.noise:Noise -->      the table of a class's keys
    <!-- kinds: trapctl.hardware.filters:Filter -->      a section for each class of a union
    <!-- commands: all -->      the commands and their options
"""

import re
from pathlib import Path
from pkgutil import resolve_name

from docs.generate.commands import command_sections
from docs.generate.keys import key_table, kind_sections, specs_in
from docs.generate.pages import PAGES

GENERATED = re.compile(r"^<!-- (keys|kinds|commands): (\S+) -->\n.*?^<!-- end -->", re.M | re.S)


def current_text(page: Path) -> str:
    """The text of `page`, with each of its generated parts made afresh."""
    return GENERATED.sub(_generated, page.read_text(encoding="utf-8"))


def _generated(marker: re.Match[str]) -> str:
    what, name = marker.groups()
    if what == "keys":
        text = key_table(resolve_name(name))
    elif what == "kinds":
        text = kind_sections(specs_in(resolve_name(name)))
    else:
        text = command_sections()
    return f"<!-- {what}: {name} -->\n\n{text}\n\n<!-- end -->"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current_text(page), encoding="utf-8", newline="\n")
