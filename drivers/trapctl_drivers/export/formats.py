"""Which format is written, and with what."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from trapctl import InputError, Setup, Waveform
from trapctl.files.atomic import atomic_path, write_text
from trapctl.hardware.limits import check_playable
from trapctl_drivers.export import fastino, pdq, samples, shuttler
from trapctl_drivers.export.cards import Arrays, cards_of

VERSION = 1
_ARTIQ = {"shuttler": shuttler.table, "pdq": pdq.table, "fastino": fastino.table}
FORMATS = ("csv", "npz", "sandia", *_ARTIQ)
_BY_SUFFIX = {".csv": "csv", ".npz": "npz", ".itf": "sandia"}


@dataclass(frozen=True)
class Export:
    """What was written."""

    format: str
    files: tuple[Path, ...]
    warnings: tuple[str, ...] = ()


def export_waveform(
    waveform: Waveform,
    path: str | Path,
    format: str | None = None,
    setup: Setup | None = None,
    *,
    expand: bool = False,
) -> Export:
    """Write a waveform in one of `FORMATS`, by default the one that the suffix names.

    With a setup, the waveform is first checked against its limits. ARTIQ's formats need one, and
    come with an experiment that replays them. `expand` gives CSV and npz a row for every tick.
    """
    path, codes = Path(path), waveform.codes
    format = _chosen(format, path)
    if setup is not None:
        check_playable(codes, setup.wiring_for(codes))
    if format in _ARTIQ:
        if expand:
            raise InputError(f"a {format} table has no rows to expand. Leave that option out.")
        return _export_artiq(waveform, path, format, setup or Setup())
    title = f"trapctl voltages version {VERSION} checksum {waveform.checksum}"
    if format == "csv":
        samples.write_table(path, codes, title, expand)
    elif format == "sandia":
        samples.write_sandia(path, codes, title)
    else:
        _write_arrays(path, waveform, format, samples.arrays(codes, expand))
    return Export(format, (path,))


def _chosen(format: str | None, path: Path) -> str:
    chosen = _BY_SUFFIX.get(path.suffix.lower()) if format is None else format.lower()
    if chosen is None:
        raise InputError(
            f"{path}: cannot tell the format from the name. "
            f"End it in {', '.join(_BY_SUFFIX)}, or choose a format from {', '.join(FORMATS)}."
        )
    if chosen not in FORMATS:
        raise InputError(f"there is no format {format!r}. Choose from {', '.join(FORMATS)}.")
    return chosen


def _export_artiq(waveform: Waveform, path: Path, format: str, setup: Setup) -> Export:
    if path.suffix != ".npz":
        raise InputError(f"{path}: a {format} table is a NumPy archive. End the name in .npz.")
    codes = waveform.codes
    cards = cards_of(setup.wiring_for(codes), format)
    devices = {"devices": np.array([card.instrument.name for card in cards])}
    _write_arrays(path, waveform, format, devices | _ARTIQ[format](codes, cards))

    warnings = []
    if missing := len(codes.outputs) - sum(len(card.columns) for card in cards):
        warnings.append(f"{missing} channels are on other instruments, and are not in {path}.")
    experiment = path.with_name(f"{path.stem}_replay.py")
    text = files(__package__).joinpath("experiments", f"{format}.py.txt").read_text("utf-8")
    # The experiment is there to be edited, and holds nothing that depends on the waveform.
    if not experiment.exists():
        write_text(experiment, text)
    elif not experiment.is_file() or experiment.read_bytes() != text.encode():
        warnings.append(f"{experiment} differs from the example experiment, and was left alone.")
    return Export(format, (path, experiment), tuple(warnings))


def _write_arrays(path: Path, waveform: Waveform, format: str, arrays: Arrays) -> None:
    about: dict[str, Any] = {
        "format": f"trapctl {format}",
        "version": VERSION,
        "checksum": waveform.checksum,
        "tick_s": waveform.codes.tick,
        "total_ticks": waveform.codes.ticks,
        **arrays,
    }
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **about)
