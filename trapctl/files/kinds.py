"""Telling the kind of a file from its content.

A message uses that to name a file that was given in error, and the check of a command's outputs
uses it to spare the user's files.
"""

import io
import re
import struct
import tomllib
import zipfile
from enum import StrEnum
from pathlib import Path

from trapctl.files.encodings import decoded

_HEAD_BYTES = 2**16
MAX_TOML_BYTES = 64 * 2**20
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\3\4"
_GDS = b"\0\6\0\2"
_DESIGN_DATE = struct.pack(">6H", 2000 - 1900, 1, 1, 0, 0, 0)
"""The date that trapctl gives every GDSII file. An editor puts its own there."""


class Kind(StrEnum):
    """Each value completes the sentence "this is ..."."""

    PROGRAM = "a program"
    SETUP = "a setup"
    CALIBRATED_SETUP = "a setup with a calibration table"
    DESIGNED_SETUP = "a setup as `trapctl design-rf` wrote it"
    RF_SPEC = "an RF design's spec"
    WAVEFORM = "a waveform"
    SWEEP = "a sweep"
    TABLE = "a calibration table"
    TABLE_ROWS = "a calibration table's rows"
    JOURNAL = "a calibration's raw counts"
    OPERATING_POINT = "a sheet of voltages"
    SHIM_SETS = "a sheet of shim sets"
    EXPORT = "an export of a waveform"
    PREDICTION = "a sheet of simulated outcomes"
    PICTURE = "a picture"
    GDS = "a GDSII layout"
    DESIGNED_GDS = "a layout as `trapctl design-rf` wrote it"
    OASIS = "an OASIS layout"
    DXF = "a DXF drawing"
    CIF = "a CIF layout"
    GERBER = "a Gerber file of a circuit board"
    BOARD = "a circuit board from KiCad or Eagle"
    STL = "an STL mesh"
    STEP = "a STEP model"
    MESH = "a solver's mesh"
    COMSOL_MODEL = "a COMSOL model"
    COMSOL_EXPORT = "a COMSOL export"
    ANSYS_EXPORT = "an Ansys field export"
    VTK = "a VTK file"
    VTK_XML = "a VTK file in the XML format"
    CONTROL_FILE = "a multipole control file"
    ARTIQ_RESULTS = "an ARTIQ result file"
    HDF5 = "an HDF5 file"
    NPZ = "a NumPy archive"
    NPY = "a single NumPy array"
    MATLAB = "a MATLAB file"
    PICKLE = "a Python pickle"
    WORKBOOK = "an Excel workbook"
    OLD_WORKBOOK = "an old or a locked Excel file"
    OPEN_WORKBOOK = "an OpenDocument spreadsheet"
    WORD = "a Word document"
    ARCHIVE = "a compressed archive"
    JSON = "a JSON file"
    SHEET = "a table of text"
    TEXT = "a text file"
    BINARY = "a binary file"
    EMPTY = "an empty file"


DOCUMENTS = (Kind.PROGRAM, Kind.SETUP, Kind.CALIBRATED_SETUP, Kind.DESIGNED_SETUP, Kind.RF_SPEC)
"""The kinds of TOML file that users write."""

_SETUP_KEYS = {"trap", "rf", "dac", "channel", "instrument", "noise"}

_MAGIC = (
    (b"\x89PNG", Kind.PICTURE),
    (b"%PDF", Kind.PICTURE),
    (b"\xff\xd8\xff", Kind.PICTURE),
    (b"%SEMI-OASIS", Kind.OASIS),
    (b"AutoCAD Binary DXF", Kind.DXF),
    (b"# vtk DataFile", Kind.VTK),
    (b"\x93NUMPY", Kind.NPY),
    (b"MATLAB ", Kind.MATLAB),
    (b"\xd0\xcf\x11\xe0", Kind.OLD_WORKBOOK),
    (b"\x1f\x8b", Kind.ARCHIVE),
    *((bytes([0x80, protocol]), Kind.PICKLE) for protocol in range(2, 6)),
)
_OPENINGS = (
    (r"# trapctl voltages version", Kind.EXPORT),
    (r"# Simulated by trapctl", Kind.PREDICTION),
    (r'\{\s*"format": "trapctl calibration journal"', Kind.JOURNAL),
    (r'\{.{0,200}"format": "trapctl calibration"', Kind.TABLE),
    (r"ion,electrode,\w*(hz|change)|source,ion,observable,", Kind.TABLE_ROWS),
    (r"electrode,voltage_v\s", Kind.OPERATING_POINT),
    (r"electrode,\w+ \(V per V/", Kind.SHIM_SETS),
    (r"solid\b.*\bfacet\s+normal", Kind.STL),
    (r"ISO-10303-21", Kind.STEP),
    (r"(999 *\n[^\n]*\n *)*0\s+SECTION\s", Kind.DXF),
    (r"(.*\n)?%FS[LT]?[AI]X\d\dY\d\d\*|G04[^\n]*\*\n|%TF\.", Kind.GERBER),
    (r"\(kicad_pcb\b|<\?xml.*<eagle\b", Kind.BOARD),
    (r"(\([^\n]*\);\s*)*DS \d+[ \d]*;", Kind.CIF),
    (r"\$MeshFormat|# Created by COMSOL", Kind.MESH),
    (r"<.*<svg\b|<svg\b", Kind.PICTURE),
    (r"(<\?xml.*)?<VTKFile", Kind.VTK_XML),
    (r"% *Model\b", Kind.COMSOL_EXPORT),
    (r"Grid Output Min", Kind.ANSYS_EXPORT),
    (r"([^\n]*\n){0,3}[# ]*multipoles *: *E[xyz]\b", Kind.CONTROL_FILE),
    (r'\{\s*"', Kind.JSON),
)
_MEMBERS = (
    ("xl/workbook.xml", Kind.WORKBOOK),
    ("word/document.xml", Kind.WORD),
    ("content.xml", Kind.OPEN_WORKBOOK),
    ("dmodel.xml", Kind.COMSOL_MODEL),
)


def kind_of(path: Path) -> Kind:
    """The kind of the file at `path`, whatever its name. One that cannot be read is `BINARY`."""
    try:
        if not path.is_file():  # reading a pipe would use it up
            return Kind.BINARY
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        return _kind_of_bytes(path, head) or _kind_of_text(path, head)
    except (OSError, zipfile.BadZipFile):
        return Kind.BINARY


def _kind_of_bytes(path: Path, head: bytes) -> Kind | None:
    if not head:
        return Kind.EMPTY
    if head.startswith(_HDF5):
        return _kind_of_hdf5(path, head)
    if head.startswith(_ZIP):
        return _kind_of_zip(path)
    if head.startswith(_GDS):
        return Kind.DESIGNED_GDS if head[10:34] == 2 * _DESIGN_DATE else Kind.GDS
    # A binary STL has 80 free bytes, the number of its triangles, and 50 bytes for each.
    if len(head) >= 84 and path.stat().st_size == 84 + 50 * struct.unpack_from("<I", head, 80)[0]:
        return Kind.STL
    return next((kind for magic, kind in _MAGIC if head.startswith(magic)), None)


def _kind_of_hdf5(path: Path, head: bytes) -> Kind:
    import h5py  # slow to import, and seldom needed

    try:
        with h5py.File(path, "r") as file:
            if "datasets" in file:
                return Kind.ARTIQ_RESULTS
            stated = str(file.attrs.get("format")).encode()
    except (OSError, LookupError, RuntimeError):  # a file that is cut short still starts as it did
        stated = head
    formats = {b"trapctl waveform": Kind.WAVEFORM, b"trapctl sweep": Kind.SWEEP}
    return next((kind for name, kind in formats.items() if name in stated), Kind.HDF5)


def _kind_of_zip(path: Path) -> Kind:
    with zipfile.ZipFile(path) as archive:
        members = set(archive.namelist())
    if {"format.npy", "checksum.npy", "total_ticks.npy"} <= members:
        return Kind.EXPORT
    if members and all(member.endswith(".npy") for member in members):
        return Kind.NPZ
    return next((kind for member, kind in _MEMBERS if member in members), Kind.ARCHIVE)


def _kind_of_text(path: Path, head: bytes) -> Kind:
    text = decoded(head)
    if text is None:
        return Kind.BINARY
    text = io.StringIO(text, newline=None).read().lstrip()
    for opening, kind in _OPENINGS:
        if re.match(opening, text[:4096], re.DOTALL):
            return kind
    if document := _kind_of_toml(path):
        return document
    rows = [line for line in text.split("\n") if re.search(r"[\d.]\s*[,;\t ]\s*[-+\d.]", line)]
    is_sheet = not re.search(r"(?m)^ *[\w.]+ *=", text) and 2 * len(rows) > text.count("\n")
    return Kind.SHEET if is_sheet else Kind.TEXT


def _kind_of_toml(path: Path) -> Kind | None:
    if path.stat().st_size > MAX_TOML_BYTES:
        return None
    text = decoded(path.read_bytes()) or ""
    try:
        keys = set(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError):
        return None
    if keys == {"trap"} and text.startswith("# A chip from `trapctl design-rf`"):
        return Kind.DESIGNED_SETUP
    return kind_with_keys(keys)


def kind_with_keys(keys: set[str]) -> Kind | None:
    """The kind of TOML file that has these `keys` at its top, if they tell."""
    if keys & {"ion", "ions", "step", "steps"}:
        return Kind.PROGRAM
    if keys & {"site", "sites"}:
        return Kind.RF_SPEC
    if "calibration" in keys:
        return Kind.CALIBRATED_SETUP
    return Kind.SETUP if keys & _SETUP_KEYS else None
