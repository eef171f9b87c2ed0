"""The manual's pages, and running the examples on them as a reader would."""

import re
import shlex
from pathlib import Path

from trapctl_cli import write_examples
from trapctl_cli.main import main

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def prose(page: Path) -> str:
    """The text of `page` without its blocks of code."""
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def examples(page: Path) -> list[tuple[str, str]]:
    """The language and the code of each block on `page` that is meant to be run."""
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, code) for language, code in blocks if language in ("python", "sh")]


def pictures(page: Path) -> set[str]:
    """The paths, within `IMAGES`, of the pictures that the examples on `page` have to draw.

    A picture that has a script of its own, as `gate.png` has `draw_gate.py`, is not among them.
    """
    shown = re.findall(r"images/([\w/-]+)\.png\)", prose(page))
    return {f"{name}.png" for name in shown if not (IMAGES / f"draw_{name}.py").exists()}


def run_examples(page: Path) -> None:
    """Run the examples on `page` in the current folder, after `trapctl init` has filled it."""
    write_examples()
    names: dict[str, object] = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in filter(None, code.replace("\\\n", " ").splitlines()):
                _run_command(line)


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line, comments=True)
    if program != "trapctl":
        raise ValueError(f"only trapctl's commands can be run, so mark this as console: {line}")
    print(f"$ {line}")
    try:
        main(arguments)
    except SystemExit as stopped:
        if stopped.code:
            raise RuntimeError(f"exit status {stopped.code} from: {line}") from None
