"""The manual's examples run as written, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from trapctl_drivers import serving
from trapctl_sim import SimulatedDevice

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, code) for language, code in blocks if language in ("python", "sh")]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_examples(cli, page):
    assert cli("init", ".").status == 0
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in filter(None, code.replace("\\\n", " ").splitlines()):
            program, *arguments = shlex.split(line, comments=True)
            outcome = cli(*arguments)
            assert (program, outcome.status) == ("trapctl", 0), f"{line}\n{outcome.err}"


def as_case(page):
    marks = [pytest.mark.slow] if "<!-- slow -->" in prose(page) else []
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize(
    "page", [as_case(page) for page in PAGES if examples(page) and page != TUTORIAL]
)
def test_the_examples_run(cli, page):
    run_examples(cli, page)


def test_the_bare_client_plays_a_gate(cli):
    assert cli("init", ".").status == cli("compile", "hom.toml", "-o", "hom.h5").status == 0
    play = runpy.run_path(str(ROOT / "docs" / "reference" / "bare_client.py"))["play"]
    with serving(SimulatedDevice()) as address:
        assert play(address, "hom.h5")["report"]["infidelity"] < 1e-6


@pytest.mark.slow
def test_the_tutorial_reaches_its_figures(cli):
    run_examples(cli, TUTORIAL)

    def infidelity(source, setup):
        return cli("dry-run", source, "--setup", setup, "--json").json["infidelity"]

    assert infidelity("hom.toml", "linear_setup.toml") == pytest.approx(0.09, rel=0.2)
    assert infidelity("gate.h5", "calibrated.toml") < 4.5e-3
    assert infidelity("better.toml", "linear_setup.toml") == pytest.approx(1e-3, rel=0.2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
