"""The two files that a lab puts among its ARTIQ experiments."""

import json
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from trapctl import InputError, Setup
from trapctl.files.atomic import explained, make_folder, write_text
from trapctl_drivers.artiq_lab.crate import LabCrate
from trapctl_drivers.artiq_lab.link import DEFAULT_PORT, PROTOCOL
from trapctl_drivers.export.experiment import with_card_code

_PARTS = ("shots", "player", "batch", "guide", "server")
_MARK = b"The ARTIQ side of trapctl's calibration."
"""The words with which every trapctl_lab.py starts."""


@dataclass(frozen=True)
class LabFiles:
    """What `write_artiq_lab` has written."""

    experiment: Path
    """trapctl's own part, with the setup's wiring and limits."""
    own: Path
    """The file in which the lab fills in its pulse sequences."""
    is_own_new: bool
    """False if that file was there already, and has been left as it was."""


def write_artiq_lab(setup: Setup, folder: str | Path) -> LabFiles:
    """Write the ARTIQ experiment that measures for a calibration. It needs no trapctl.

    Args:
        setup: The lab, with its channels on Fastinos or on Shuttlers, and perhaps on Zotinos.
        folder: It gets trapctl_lab.py, and my_lab.py if it has none. It is made if need be.
    """
    folder, code = Path(folder), _experiment_code(LabCrate(setup))
    experiment, own = folder / "trapctl_lab.py", folder / "my_lab.py"
    make_folder(folder)
    with explained(experiment):
        if experiment.exists() and _MARK not in experiment.read_bytes():
            raise InputError(f"{experiment} is not trapctl's. Move it, or name another folder.")
    write_text(experiment, code)
    is_own_new = not (own.exists() or own.is_symlink())
    if is_own_new:
        write_text(own, _template("my_lab"))
    return LabFiles(experiment, own, is_own_new)


def _experiment_code(crate: LabCrate) -> str:
    format = crate.model.lower()
    code = with_card_code(_template("lab"), format)
    parts = {name.upper(): _template(name) for name in _PARTS}
    parts |= {"LAB CARDS": _template(format), "CRATE": _constants(crate)}
    return re.sub(r"^# ([A-Z ]+)\n", lambda mark: parts[mark[1]], code, flags=re.MULTILINE)


def _constants(crate: LabCrate) -> str:
    entries = "".join(
        f"    {json.dumps(key)}: {value!a},\n" for key, value in crate.description.items()
    )
    return (
        f"PROTOCOL = {PROTOCOL}\nDEFAULT_PORT = {DEFAULT_PORT}\n"
        "# The setup's wiring and limits. Codes are those of ARTIQ's drivers.\n"
        f"CRATE = {{\n{entries}}}\n"
    )


def _template(name: str) -> str:
    return files(__package__).joinpath("experiment", f"{name}.py.txt").read_text("utf-8")
