"""The manual's examples run as written and draw its pictures, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

from docs.generate.pages import IMAGES, PAGES, ROOT, examples, pictures, prose, run_examples
from trapctl_drivers import serving
from trapctl_sim import SimulatedDevice

DOCS = ROOT / "docs"
TUTORIAL = DOCS / "tutorial.md"


CLAIMS = {
    "guides/traps.md": {"ion height": 42.5, "Mathieu q": 0.148, "RF depth": 10},
    "guides/rf-design.md": {"κ": 0.064, "spurious wells": 1},
    "guides/noise.md": {"infidelity": 0.0083, "heating": 0.0056},
    "guides/optimise.md": {"infidelity before": 0.95, "infidelity": 0.0083},
    "guides/own-waveforms.md": {"most excited other mode  ion 0's z mode gains": 0.82},
    "guides/boson-sampling.md": {"infidelity": 0.090, "duration": 2800},
    "guides/gkp.md": {"infidelity": 0.10, "logical infidelity": 0.030, "duration": 1300},
}
"""The figures that a guide's text states, by the label under which its commands first print them.
They are held to a tenth, since the last bits of the arithmetic change how codes are rounded."""


def as_case(page):
    marks = [pytest.mark.slow] if "<!-- slow -->" in prose(page) else []
    return pytest.param(page, marks=marks, id=name_of(page))


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))


@pytest.mark.parametrize(
    "page", [as_case(page) for page in PAGES if examples(page) and page != TUTORIAL]
)
def test_the_examples_run_and_draw_the_pictures(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(page)
    assert [name for name in pictures(page) if not Path(name).exists()] == []
    printed = capsys.readouterr().out
    for label, figure in CLAIMS.get(name_of(page), {}).items():
        found = re.search(rf"^{label} +(\d[\d.e+-]*)", printed, re.MULTILINE)
        assert float(found[1]) == pytest.approx(figure, rel=0.1), label


def test_the_bare_client_plays_a_gate(cli):
    assert cli("init", ".").status == cli("compile", "hom.toml", "-o", "hom.h5").status == 0
    play = runpy.run_path(str(DOCS / "reference" / "bare_client.py"))["play"]
    with serving(SimulatedDevice()) as address:
        assert play(address, "hom.h5")["report"]["infidelity"] < 1e-6


@pytest.mark.slow
def test_the_tutorial_reaches_its_figures(cli):
    run_examples(TUTORIAL)
    cli("--version")  # This takes what the examples have printed out of the next command's way.

    def infidelity(source, setup):
        return cli("dry-run", source, "--setup", setup, "--json").json["infidelity"]

    assert infidelity("hom_on_chip.toml", "buildable.toml") == pytest.approx(0.95, rel=0.1)
    assert infidelity("better.toml", "buildable.toml") == pytest.approx(0.008, rel=0.2)
    assert infidelity("gate.h5", "calibrated.toml") == pytest.approx(0.007, rel=0.3)
    assert all(Path(name).exists() for name in pictures(TUTORIAL))


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_the_links_lead_somewhere(page):
    broken = []
    for path, anchor in links(page):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_index_lists_every_page():
    listed = {DOCS / path for path, _ in links(DOCS / "index.md")}
    assert set(DOCS.rglob("*.md")) - listed == {DOCS / "index.md"}


def test_every_picture_is_shown_and_has_one_page_that_draws_it():
    shown = {Path(path).name for page in PAGES for path, _ in links(page)}
    assert {path.name for path in IMAGES.rglob("*.png")} <= shown
    drawn = [name for page in PAGES if examples(page) for name in pictures(page)]
    assert len(drawn) == len(set(drawn))
