"""Frequency-per-volt tables that turn a wrong model into a working gate."""

from trapctl.setup.table import Table
from trapctl_calibration.files.journal import read_counts
from trapctl_calibration.fit import fit_measurements
from trapctl_calibration.plan import plan_measurements
from trapctl_calibration.run import calibrate, retrim
from trapctl_calibration.tables.saving import export_rows, save_calibrated_setup, table_rows
from trapctl_calibration.traces.fit import FilterFit, fit_filters
from trapctl_calibration.traces.step import step_waveform
from trapctl_calibration.tracking.tracker import Tracker

__all__ = [
    "FilterFit",
    "Table",
    "Tracker",
    "calibrate",
    "export_rows",
    "fit_filters",
    "fit_measurements",
    "plan_measurements",
    "read_counts",
    "retrim",
    "save_calibrated_setup",
    "step_waveform",
    "table_rows",
]
