"""Which format is written, and with what."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from trapctl import InputError, Setup, Waveform
from trapctl.arrays import Ints
from trapctl.files.atomic import atomic_path
from trapctl.hardware.artiq.cards import cards_of
from trapctl.hardware.limits import check_playable
from trapctl.waveform.origin import compiled_shim
from trapctl.waveform.suitability import check_suitable
from trapctl_drivers.device import NO_WAY_BACK, ROUND_TRIP
from trapctl_drivers.export import fastino, pdq, samples, shuttler
from trapctl_drivers.export.cards import Arrays, level_table, place_number
from trapctl_drivers.export.experiment import experiment_path, write_experiment
from trapctl_drivers.export.shim_table import shim_table

VERSION = 1
_ARTIQ = {
    "shuttler": ("Shuttler", shuttler.table),
    "pdq": ("PDQ", pdq.table),
    "fastino": ("Fastino", fastino.table),
}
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
    anyway: bool = False,
) -> Export:
    """Write a waveform for hardware or software that trapctl does not drive itself.

    Args:
        waveform: What to write.
        path: The file. ARTIQ's formats also write an experiment beside it.
        format: One of `FORMATS`, by default the one that the suffix names.
        setup: The lab. The waveform must have been made for it, and keep to its limits. ARTIQ's
            formats need it.
        expand: In CSV and npz, give holds a row for every tick.
        anyway: Write it even if it was made for another setup or with a practice table, or is
            predicted to fail. The limits still hold.
    """
    path, codes = Path(path), waveform.codes
    format = _chosen(format, path)
    if not anyway:
        check_suitable(waveform, setup, simulated=False)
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
        way_back = {"way_back_volts": codes.volts(_curved_way(waveform))}
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            _save(file, waveform, format, samples.arrays(codes, expand) | way_back)
    return Export(format, (path,), _ends_elsewhere(waveform))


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
    archive, missing = io.BytesIO(), _missing(waveform, format, setup)
    _save(archive, waveform, format, _artiq_arrays(waveform, format, setup))
    experiment = experiment_path(path)
    # If the experiment cannot be written, the table stays as it was, and so still matches it.
    with atomic_path(path) as scratch:
        scratch.write_bytes(archive.getvalue())
        warnings = write_experiment(experiment, format, archive.getvalue())
    if waveform.way_back is None:
        warnings.append(f"{NO_WAY_BACK} Its gate will not glide back. {ROUND_TRIP}")
    if missing:
        warnings.append(f"the channels of {missing} are on other instruments, and not in {path}.")
    return Export(format, (path, experiment), tuple(warnings))


def _artiq_arrays(waveform: Waveform, format: str, setup: Setup) -> Arrays:
    codes, way, schedule = waveform.codes, _curved_way(waveform), waveform.schedule
    (model, table), wiring, limits = _ARTIQ[format], setup.wiring_for(codes), setup.limits
    cards = cards_of(wiring, model)
    if not cards:
        raise InputError(
            f"a {format} table needs the setup that wires the electrodes to such cards, and a "
            f"waveform that was compiled with it. `trapctl init` writes one: rack_{format}.toml."
        )
    steps = np.minimum(limits.idle_step_codes(wiring.volts_per_code), 2**16).astype(np.int64)
    zotinos = cards_of(wiring, "Zotino")
    shims = shim_table(waveform, setup, [c for card in (*cards, *zotinos) for c in card.columns])
    static = level_table(codes, way, zotinos, steps, shims)
    return {
        **level_table(codes, way, cards, steps, shims),
        **table(codes, cards, wiring),
        "static_devices": static["devices"],
        **{f"static_{name}": static[f"idle_{name}"] for name in ("card", "channel", "code")},
        **{f"static_{name}": static[name] for name in ("step_code", "shim_code", "shim_room")},
        "largest_shim": shims.largest,
        "compiled_shim": np.array(compiled_shim(waveform.origin)),
        "has_gate": np.array(waveform.has_gate),
        "places": np.array([place_number(schedule.start), place_number(schedule.end)]),
        "step_s": np.array(limits.idle_step_time),
    }


def _curved_way(waveform: Waveform) -> Ints:
    """The rows (K, C) of the way back. There are none if it is straight, or not known."""
    if waveform.schedule.ends_elsewhere and waveform.way_back is not None:
        return waveform.way_back
    return np.empty((0, len(waveform.codes.outputs)), int)


def _missing(waveform: Waveform, format: str, setup: Setup) -> str:
    """The channels that are neither on this format's cards nor on a Zotino."""
    models = (_ARTIQ[format][0], "Zotino")
    lines = setup.wiring_for(waveform.codes).lines
    return ", ".join(
        line.output.name
        for line in lines
        if line.instrument and line.instrument.model not in models
    )


def _ends_elsewhere(waveform: Waveform) -> tuple[str, ...]:
    """A warning for a plain table, whose player trapctl does not know."""
    codes = waveform.codes
    jumps = np.abs(codes.volts(codes.final) - codes.volts(codes.idle))
    if not jumps.any():
        return ()
    if not waveform.schedule.ends_elsewhere:
        way = "and go back slowly before it plays again."
    elif waveform.way_back is None:
        way = f"since no way back is known that keeps the ions. {ROUND_TRIP}"
    else:
        way = (
            "and go back slowly through the rows of way_back_volts, which an npz export has. "
            "A straight slew may lose the ions."
        )
    return (
        f"the waveform ends at other voltages than it starts, by {jumps.max():.3g} V on "
        f"{codes.outputs[jumps.argmax()].name}. Whatever plays it must hold the last row, {way}",
    )


def _save(file: IO[bytes], waveform: Waveform, format: str, arrays: Arrays) -> None:
    about: dict[str, Any] = {
        "format": f"trapctl {format}",
        "version": VERSION,
        "checksum": waveform.checksum,
        "tick_s": waveform.codes.tick,
        "total_ticks": waveform.codes.ticks,
        **arrays,
    }
    np.savez_compressed(file, **about)
