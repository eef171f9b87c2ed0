"""A simulated run stops when it is aborted, however long it would have taken."""

import _thread
import threading
from contextlib import ExitStack

import pytest

from tests.drivers.remote.bench import eventually, noise_waveform
from trapctl import DeviceError
from trapctl_drivers import connect, serving, upload_waveform
from trapctl_sim import SimulatedDevice

WAVEFORM = noise_waveform()


@pytest.fixture
def endless(monkeypatch):
    """A simulated device whose run never ends, and the list of what became of that run."""
    events = []

    def simulate(*_):
        events.append("started")
        try:
            while True:
                sum(range(1000))
        finally:
            events.append("stopped")

    monkeypatch.setattr("trapctl_sim.device.report_on", simulate)
    monkeypatch.setattr("trapctl_sim.device.check_playable", lambda *_: None)
    return SimulatedDevice(), events


@pytest.mark.parametrize("remote", [False, True])
def test_ctrl_c_stops_the_run_and_leaves_the_device_loaded(endless, remote):
    device, events = endless

    def press_ctrl_c():
        eventually(lambda: events)
        _thread.interrupt_main()

    with ExitStack() as stack:
        to = stack.enter_context(serving(device)) if remote else device
        threading.Thread(target=press_ctrl_c).start()
        with pytest.raises(KeyboardInterrupt):
            upload_waveform(WAVEFORM, to, trigger=True)
        eventually(lambda: events == ["started", "stopped"])
        assert (device.status().state, device.status().report) == ("loaded", None)


def test_a_controller_stops_in_the_middle_of_a_run(endless):
    device, events = endless
    with ExitStack() as stack:
        with serving(device) as address:
            remote = stack.enter_context(connect(address, timeout=1))
            remote.upload(WAVEFORM)
            remote.arm()
            waiting = threading.Thread(target=pytest.raises, args=(DeviceError, remote.trigger))
            waiting.start()
            eventually(lambda: events)
        waiting.join()
    assert events == ["started", "stopped"]
