"""Keeping a calibration: a setup that uses its table, and its rows for a spreadsheet."""

import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from trapctl import InputError, Setup
from trapctl.files.editing import save_like
from trapctl.files.kinds import Kind, kind_of
from trapctl.files.spec import read_toml
from trapctl.files.spreadsheet import write_csv
from trapctl.setup.practice import Practice
from trapctl.setup.table import Table
from trapctl.setup.table_files import is_measured_table
from trapctl.setup.table_summary import Rows, entry_rows, history_rows, reading_rows
from trapctl_calibration.tables.compare import compare


def save_calibrated_setup(
    setup: Setup,
    table: Table,
    path: str | Path,
    *,
    table_path: str | Path | None = None,
    practice: Practice | None = None,
    like: str | Path | None = None,
) -> Setup:
    """Write a table, and a copy of the setup that uses it, as `--save-setup` does.

    Args:
        setup: The lab that was calibrated.
        table: From `calibrate`, from `retrim`, or from `fit_measurements` with a setup.
        path: The new setup (TOML).
        table_path: The table (JSON). By default `path` with the suffix `.json`.
        practice: After a run in a `PracticeLab`, its `practice`, which says how far it has drifted.
        like: The file of `setup`, whose comments and order the copy then keeps.

    Returns:
        The new setup, ready to compile with.
    """
    setup, table, path = Setup.checked(setup), Table.checked(table), Path(path)
    if table.model is None:
        raise InputError(
            "this table was fitted without a setup, so no setup can use it. "
            "Fit it again with the program and the setup."
        )
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    table_path = Path(table_path or path.with_suffix(".json")).absolute()
    if table_path.resolve() == path.resolve():
        raise InputError(f"{path}: the setup would replace its table. End its name in .toml.")
    if kind_of(path) in (Kind.TABLE, Kind.JOURNAL):
        raise InputError(f"{path}: this is {kind_of(path)}. Give the setup another name.")
    if table.simulated:
        check_no_measured_table_in(path)
    table.save(table_path)
    with suppress(ValueError):  # on Windows no path leads from one drive to another
        table_path = Path(os.path.relpath(table_path, path.parent))
    if practice is not None:
        setup = setup.model_copy(update={"practice": practice})
    save_like(setup.model_copy(update={"calibration": table_path}), path, like)
    return Setup.load(path)


def check_no_measured_table_in(setup_path: Path) -> None:
    """Refuse to let a setup with a simulated table replace one that names a measured table."""
    if kind_of(setup_path) is not Kind.CALIBRATED_SETUP:
        return
    named = str(read_toml(setup_path)["calibration"]).replace("\\", "/")
    if is_measured_table(setup_path.parent / Path(named).expanduser()):
        raise InputError(
            f"{setup_path}: this setup uses the measured table {named}, and a simulated one may "
            "not take its place. Give the new setup another name."
        )


def table_rows(
    table: Table, other: Table | None = None, *, residuals: bool = False, history: bool = False
) -> Rows:
    """The rows that `trapctl calibrate show` lists, each a dictionary, as pandas takes them.

    Args:
        table: The calibration, whose entries are given by default.
        other: Give the changes since this table instead.
        residuals: Give the readings and their residuals instead.
        history: Give the runs, trims and tracking steps instead, each with the drift that it found.
    """
    if history:
        return history_rows(table)
    if other:
        return [asdict(change) | {"sigmas": change.sigmas} for change in compare(table, other)]
    return reading_rows(table) if residuals else entry_rows(table)


def export_rows(rows: Rows, path: str | Path) -> None:
    """Write rows as a CSV file, in which text stays text for a spreadsheet.

    Args:
        rows: From `table_rows`.
        path: The file to write.
    """
    write_csv(Path(path), list(rows[0]) if rows else [], (list(row.values()) for row in rows))
