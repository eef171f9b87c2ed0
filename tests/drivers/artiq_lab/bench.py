"""A small crate with no trap, and a lab whose readout shows where the outputs are."""

from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from tests.drivers.artiq_lab.master import LabCrate
from tests.drivers.export.racks import (
    ZOTINO,
    ports_of,
    rack,
    ramp,
    resting,
    wiring_of,
    with_segments,
)
from tests.drivers.remote.bench import PROGRAM, assert_goes_through, travelling
from trapctl.hardware.codes import Segment
from trapctl_drivers import export_waveform
from trapctl_drivers.artiq_lab import ArtiqLab
from trapctl_drivers.lab import Excitation, Glide, Resonance

HOME, NEAR = [100, -900, 40], [300, -700, 60]
CORNER, FAR = [2000, -900, 40], [2000, 1500, 40]

MY_LAB = """
from artiq.experiment import EnvExperiment, delay
from trapctl_lab import CalibrationLab

class Calibrate(CalibrationLab, EnvExperiment):
    travels = True

    def build_lab(self):
        self.bench = self.get_device("bench")

    def present_voltages(self):
        return self.bench.volts

    def start(self):
        self.bench.is_running = True

    def stop(self):
        self.bench.is_running = False

    def cool(self, frequencies):
        delay(1e-3)

    def has_ions(self):
        return self.bench.has_ions()

    def tickle(self, ion, frequency, duration):
        delay(duration)

    def add_phonon(self, ion, frequency):
        delay(50e-6)

    def is_excited(self, ion, frequency):
        self.core.wait_until_mu(self.core.now)
        return self.bench.read(frequency)
"""


class Bench(LabCrate):
    """Keeps the `trace` of the rows in a glide, and the row at each readout. Yes: above 2 MHz.

    The function `at_shot[n]` is called during the readout of the shot n.
    """

    def __init__(self, model, **options):
        keys = {"interpolation": 2} if model == "Fastino" else {}
        super().__init__(rack(model, [*ports_of(model, 1, 2), (ZOTINO, 5)], **keys), **options)
        self.devices["bench"] = self
        self.volts, self.is_running, self.has_ions = None, False, lambda: True
        self.trace, self.rows, self.at_shot = [], [], {}
        self.step = 0.05 / wiring_of(self.setup).volts_per_code.min()
        self.reads_rows = True

    def read(self, frequency):
        self.rows.append(resting(self, self.setup) if self.reads_rows else None)
        self.at_shot.pop(len(self.rows), lambda: None)()
        return frequency > 2e6

    def hold(self, row, z_um=0):
        waveform = with_segments(self.setup, [Segment.hold(np.array(row), 100)])
        return travelling(waveform, z_um, z_um)

    def scan(self, row, shots=1, z_um=0):
        return Resonance(self.hold(row, z_um), 0, (1e6, 3e6), shots)

    def trip(self, shots):
        """A batch that goes round a corner, measures there, and comes back."""
        out = [Glide(self.hold(row, 50)) for row in (CORNER, FAR)]
        return [*out, self.scan(FAR, shots, 50), *reversed(out), self.scan(NEAR)]

    def gate_at(self, row, folder, z_um=0):
        """An exported gate, which has left the outputs at `row`."""
        model = self.setup.instruments[0].model
        files = export_waveform(self.hold(row, z_um), folder / "g.npz", model, self.setup).files
        return self.gate(files[1])

    def watched(self, folder, own=MY_LAB, **arguments):
        experiment = self.experiment(folder, own, **arguments)
        player = experiment.calibration_server.guide.player
        hold = self.trapctl_shared_1.zotinos.hold

        def holding(*codes):
            hold(*codes)
            self.trace.append(resting(self, self.setup))

        player.shared.zotinos.hold = holding
        return experiment

    @contextmanager
    def lab(self, folder, own=MY_LAB, setup=None, **arguments):
        """A lab whose outputs a gate has left at home, unless the test has set them up itself."""
        if not self.cards and self.volts is None and not arguments:
            self.gate_at(HOME, folder)
            self.next_experiment()
        with (
            self.running(self.watched(folder, own, **arguments)) as self.address,
            ArtiqLab(setup or self.setup, PROGRAM, self.address) as lab,
        ):
            yield lab

    def assert_went(self, *rows):
        """The glides have followed the straight lines between `rows`, and never jumped."""
        trace = np.array(self.trace)
        assert np.abs(np.diff(trace, axis=0)).max() <= self.step
        start = 0
        for first, last in pairwise(rows):
            end = start + (trace[start:] == last).all(axis=1).argmax()
            assert_goes_through(trace[start : end + 1], [first, last], self.step)
            start = end
        assert (trace[start:] == rows[-1]).all()


def transport(bench, shots=1):
    """An `Excitation` whose transport goes from home round the corner."""
    wiring, rows = wiring_of(bench.setup), np.array([HOME, CORNER, FAR])
    segments = [Segment.hold(rows[0], 400)]
    for before, after in pairwise(rows):
        segments += [ramp(wiring, before, after, 300), Segment.hold(after, 400)]
    backwards = [Segment(one.codes[::-1], one.ticks) for one in reversed(segments)]
    there, back = (with_segments(bench.setup, one) for one in (segments, backwards))
    return Excitation(travelling(there, 0, 50), 0, (3e6,), shots, "z", travelling(back, 50, 0))


def assert_keeps_to_the_transport(trace, step):
    """The `trace` ends at home, never jumps, and cuts the corner by no more than a few steps."""
    path = np.concatenate([np.linspace(a, b, 999) for a, b in [(HOME, CORNER), (CORNER, FAR)]])
    assert trace[-1] == HOME
    assert np.abs(np.diff(trace, axis=0)).max(initial=0) <= step
    assert np.abs(np.array(trace)[:, None] - path).max(axis=2).min(axis=1).max() <= 2.5 * step
