from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.calibration import two_ion_gates
from trapctl import Setup
from trapctl_calibration import Table, calibrate
from trapctl_drivers.lab import Lab
from trapctl_sim.practice.lab import PracticeLab


class Watched(Lab):
    """Lets nothing but experiments and counts through, and keeps a list of the experiments."""

    def __init__(self, setup, program, stop_after=None):
        self._lab, self._stop_after = PracticeLab(setup, program), stop_after
        self.experiments, self.parked = [], None

    def measure(self, experiment):
        if len(self.experiments) == self._stop_after:
            raise KeyboardInterrupt
        self.experiments.append(experiment)
        return self._lab.measure(experiment)

    def resume(self, time):
        self._lab.resume(time)

    def park(self, waveform):
        self.parked = waveform


@dataclass
class Calibrated:
    setup: Setup
    """With the hidden errors, and with the table."""
    table: Table
    lab: Watched
    journal: Path
    shots: int


@pytest.fixture(scope="session")
def watched():
    return Watched


@pytest.fixture(scope="session")
def hom():
    return two_ion_gates()[0]


@pytest.fixture(scope="session")
def calibrated(hom, tmp_path_factory):
    """One short run on the default errors, shared by many tests."""
    folder, shots = tmp_path_factory.mktemp("run"), 60_000
    setup = Setup(practice={"seed": 3})
    lab, journal = Watched(setup, hom), folder / "journal"
    table = calibrate(hom, setup, lab, shots=shots, journal=journal)
    table.save(folder / "table.json")
    setup = setup.model_copy(update={"calibration": folder / "table.json"})
    return Calibrated(setup, table, lab, journal, shots)
