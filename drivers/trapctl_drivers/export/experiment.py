"""The Python file that plays a table in ARTIQ: code that a lab may edit, and then the table.

It holds its own table because an experiment that is submitted by content can open no other file.
"""

import base64
import hashlib
import re
from importlib.resources import files
from pathlib import Path

from trapctl.errors import InputError
from trapctl.files.atomic import check_writable, write_text
from trapctl.files.text import read_text

_HEADING = "# The waveform. Each export replaces this comment and TABLE. Code as exported: "
_TABLE = re.compile(rf'^{re.escape(_HEADING)}(\w+)\nTABLE = """[\w+/=\n]*"""\n?', re.MULTILINE)
_MAX_BYTES = 2**30


def experiment_path(table: Path) -> Path:
    """Where the experiment for the table at this path is written."""
    return table.with_name(f"{table.stem}_replay.py")


def write_experiment(path: Path, format: str, archive: bytes) -> list[str]:
    """Write an experiment, or replace the table of one that was edited, and give any warnings.

    Args:
        path: The Python file.
        format: "shuttler", "pdq" or "fastino".
        archive: The content of the table's npz file.
    """
    check_writable(path)
    code = with_card_code(_template("gate"), format).replace("# SHIM\n", _template("shim")) + "\n\n"
    present = read_text(path, _MAX_BYTES) if path.exists() else code
    table = _TABLE.search(present)
    edited = _TABLE.sub("", present)
    exported_as = table[1] if table else _digest(code)
    if _digest(edited) == exported_as:
        write_text(path, code + _table(_digest(code), archive))
        return []
    if table is None:
        return [
            f"{path} holds no table of trapctl's, and was left alone. Move it away to get an "
            "experiment that plays this waveform, with its guards against underflow and jumps."
        ]
    if f'"trapctl {format}"' not in edited:
        raise InputError(f"{path} was edited, and is for other cards. Export under another name.")
    before, after = present[: table.start()], present[table.end() :]
    write_text(path, before + _table(exported_as, archive) + after)
    if exported_as == _digest(code):
        return []
    return [
        f"{path} was edited, so only its table was replaced, and its code is still that of another "
        "version of trapctl. Export under a new name and carry your edits over. Until then, keep "
        "its Gate out of kernels that use this version's."
    ]


def with_card_code(code: str, format: str) -> str:
    """Put the code that drives one kind of card at the lines `# OUTPUTS`, `# CARDS` and `# SHARED`.

    Args:
        code: The rest of an experiment's file.
        format: "shuttler", "pdq" or "fastino".
    """
    for mark, name in {"OUTPUTS": "outputs", "CARDS": format, "SHARED": "shared"}.items():
        code = code.replace(f"# {mark}\n", _template(name))
    return code


def _template(name: str) -> str:
    return files(__package__).joinpath("experiments", f"{name}.py.txt").read_text("utf-8")


def _table(code_digest: str, archive: bytes) -> str:
    return f'{_HEADING}{code_digest}\nTABLE = """\n{base64.encodebytes(archive).decode()}"""\n'


def _digest(code: str) -> str:
    return hashlib.sha256(code.encode()).hexdigest()[:16]
