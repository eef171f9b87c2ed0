"""The lab that a calibration command measures in: ARTIQ, a class of the user's, or for practice."""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path

from trapctl import InputError, Program, Setup, Waveform
from trapctl.files.inputs import note_input
from trapctl.setup.practice import Practice
from trapctl_cli.output import tell
from trapctl_drivers.artiq_lab import ArtiqLab
from trapctl_drivers.artiq_lab.link import is_artiq_address
from trapctl_drivers.lab import Lab
from trapctl_sim.practice.lab import PracticeLab


def note_lab_file(name: str | None) -> None:
    """Count the file that `--lab` names as an input, so that no output can replace it."""
    if name is not None and not is_artiq_address(name):
        note_input(Path(name.rpartition(":")[0]))


def for_practice(setup: Setup, path: Path | None, seed: int | None) -> Setup:
    """Give `setup`, which was read from `path`, the hidden errors of a practice lab.

    A setup file has to ask for them, by `[practice]` or by `seed`. Otherwise it may describe a real
    lab whose `--lab` was forgotten.
    """
    if path and setup.practice is None and seed is None:
        raise InputError(
            f"{path}: there is no lab to measure in. Name a real one with --lab, or practise on a "
            "simulated one with --seed or a [practice] table."
        )
    practice = (setup.practice or Practice()).model_copy(
        update={} if seed is None else {"seed": seed}
    )
    return setup.model_copy(update={"practice": practice})


@contextmanager
def opened_lab(name: str | None, setup: Setup, program: Program) -> Iterator[Lab]:
    """Yield the lab that `--lab` names, or else the practice lab."""
    if name is None:
        yield PracticeLab(setup, program)
    elif is_artiq_address(name):
        with ArtiqLab(setup, program, name) as lab:
            yield lab
    else:
        own = _own_lab(name, setup, program)
        if type(own).reload is Lab.reload and sys.stdin.isatty():
            vars(own).setdefault("reload", partial(_ask_for_ions, own))
        yield own


def _own_lab(name: str, setup: Setup, program: Program) -> Lab:
    """Make the lab that `--lab FILE.py:NAME` or `--lab MODULE:NAME` names."""
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(
            f"--lab {name}: write artiq, FILE.py:NAME or MODULE:NAME, as in lab.py:MyLab."
        )
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except (OSError, ImportError, SyntaxError) as error:
        raise InputError(f"--lab {name}: cannot load {source}: {error}.") from None
    lab = names[attribute](setup, program) if callable(names.get(attribute)) else None
    if not isinstance(lab, Lab):
        raise InputError(
            f"--lab {name}: {source} must define {attribute}(setup, program), "
            "which gives a trapctl_drivers.lab.Lab."
        )
    return lab


def _ask_for_ions(lab: Lab, waveform: Waveform) -> None:
    """Stand in for the `reload` that a `lab` lacks, by asking whoever sits at the terminal."""
    lab.park(waveform)
    count = len(waveform.program.ions)
    ions = "the ion" if count == 1 else f"all {count} ions"
    tell(f"An ion is lost. Load {ions} again, and then press Enter.")
    sys.stdin.readline()
