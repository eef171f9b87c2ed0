"""Other people's drivers against the emulators, which thus answer to more than our own."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from trapctl_sim.emulators.server import EmulatorServer, emulator_of


@contextmanager
def served(model):
    emulator, played = emulator_of(model), []
    emulator.on_play = played.append
    with EmulatorServer(emulator) as server:
        yield server.address, emulator, played


def volts(playback, port):
    return np.concatenate([np.tile(block, repeats) for block, repeats in playback.traces[port]])


def test_pymeasure_plays_a_burst_on_the_33522b():
    from pymeasure.instruments.agilent import Agilent33500

    codes = [0, 100, 200, 300, -300, -200, 32767, -32767]
    with served("33522B") as (address, emulator, played):
        awg = Agilent33500(address, visa_library="@py", read_termination="\n")
        assert ",33522B," in awg.id
        channel = awg.ch_1
        channel.data_volatile_clear()
        channel.data_arb("ramp", codes, data_format="DAC")
        channel.arb_file, channel.shape = "ramp", "ARB"
        channel.arb_srate, channel.arb_filter = 1e7, "STEP"
        channel.output_load, channel.amplitude, channel.offset = "INF", 10, 1
        channel.burst_mode, channel.burst_ncycles, channel.burst_state = "TRIG", 2, True
        awg.trigger_source, channel.output = "BUS", True
        awg.phase_sync()
        awg.trigger()
        assert awg.check_errors() == []
        assert (channel.amplitude, channel.voltage_high, channel.arb_srate) == (10, 6, 1e7)
        assert (channel.shape, channel.output, channel.burst_ncycles) == ("ARB", True, 2)
        channel.data_arb("ramp", codes, data_format="DAC")
        assert [error[0] for error in awg.check_errors()] == [786]
        awg.adapter.close()
    assert played[0].tick == 1e-7
    np.testing.assert_allclose(volts(played[0], 1), np.tile(1 + 5 * np.array(codes) / 32767, 2))
    assert emulator.levels().tolist() == [1, 0]


def test_the_qdac2_driver_plays_a_trace_and_a_list():
    from qcodes_contrib_drivers.drivers.QDevil.QDAC2 import QDac2

    with (
        served("QDAC-II") as (address, emulator, played),
        closing(QDac2("qdac", address=address, visalib="@py")) as qdac,
    ):
        qdac.remove_traces()
        qdac.ch01.output_mode(range="high", filter="high")
        qdac.ch01.dc_constant_V(1.5)
        qdac.allocate_trace("ramp", 4).waveform([0, 0.25, 0.5, 1])
        qdac.ch01.arbitrary_wave("ramp", scale=10).start()
        qdac.ch02.dc_list(voltages=[0, 1, 2, -3], dwell_s=2e-6)
        qdac.start_all()
        sine = qdac.ch03.sine_wave(frequency_Hz=1000, repetitions=-1)
        sine.start()
        assert sine.cycles_remaining() == -1
        sine.abort()
        assert qdac.errors() == '0, "No error"'
        assert (qdac.traces(), qdac.ch01.dc_constant_V()) == (['"ramp"'], 1.5)
        qdac.allocate_trace("odd", 5)
        assert qdac.n_errors() == 1
    # The generators add, and the sum is clipped without a word.
    assert volts(played[0], 1).tolist() == [1.5, 4, 6.5, 10]
    assert volts(played[1], 2).tolist() == [0, 0, 1, 1, 2, 2, -3, -3]
    assert emulator.levels()[:3].tolist() == [1.5, -3, 0]


def test_qcodes_reads_every_setting_of_the_33522b():
    from qcodes.instrument_drivers.Keysight import Keysight33522B

    with (
        served("33522B") as (address, _, _),
        closing(Keysight33522B("awg", address, visalib="@py", timeout=2)) as awg,
    ):
        awg.ch2.amplitude(2)
        awg.ch2.trigger_source("BUS")
        read = {name: parameter() for name, parameter in awg.ch2.parameters.items()}
        assert (read["amplitude"], read["trigger_source"], read["offset"]) == (2, "BUS", 0)
        assert awg.error() == (0, "No error")


def test_qcodes_runs_a_waveform_on_the_awg5208():
    from qcodes.instrument_drivers.tektronix import TektronixAWG5208

    ramp = np.linspace(-1, 1, 2400)
    with (
        served("AWG5208") as (address, _, played),
        closing(TektronixAWG5208("awg", address, visalib="@py")) as awg,
    ):
        awg.sample_rate(1e8)
        awg.ch1.awg_amplitude(0.5)
        awg.write('WLISt:WAVeform:NEW "w",2400')
        awg.visa_handle.write_binary_values('WLISt:WAVeform:DATA "w",', ramp)
        assert awg.waveformList == ["w"]
        awg.ch1.setWaveform("w")
        awg.write("SOURce1:RMODe TRIGgered")
        awg.ch1.state(1)
        awg.play(wait_for_running=False)
        assert awg.run_state() == "Waiting for trigger"
        awg.force_triggerA()
        awg.clearWaveformList()
        assert (awg.run_state(), awg.ch1.state()) == ("Stopped", 0)
        assert awg.ask("SYSTEM:ERROR?") == '0,"No error"'
    assert played[0].tick == pytest.approx(1e-8)
    np.testing.assert_allclose(volts(played[0], 1), ramp / 4, atol=1e-7)
