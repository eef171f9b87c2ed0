"""What reaches the electrodes, read from the emulators' outputs tick by tick."""

from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.visa import lab
from tests.drivers.visa.lab import MODELS, assert_played, assert_rests_at, gate, play, running
from trapctl import DeviceError, InputError, Setup, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl_drivers import connect, serving
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.server import EmulatorServer, emulator_of


@pytest.mark.parametrize("model", [*MODELS, "33622A"])
def test_a_rack_plays_every_code_once_and_ends_at_idle(model):
    setup = lab.setup_of(model, model)
    waveform = gate(setup)
    with running(setup) as (emulated, rack):
        play(rack, waveform)
        assert_played(emulated, waveform)
        assert_rests_at(emulated, waveform.codes.idle)
        with pytest.raises(DeviceError, match="not armed"):
            rack.trigger()
        emulated.pulse()
        assert emulated.recordings.empty()
        rack.arm()
        rack.trigger()
        assert_played(emulated, waveform)
        assert (rack.status().plays, rack.status().checksum) == (2, waveform.checksum)


@pytest.mark.parametrize("models", [("AWG5208", "33522B"), ("33522B", "AWG5204")])
def test_different_makes_start_together_beside_a_slow_dac(models):
    setup = lab.setup_of(*models, "QDAC-II", static=[2])
    waveform = gate(setup)
    with running(setup) as (emulated, rack):
        play(rack, waveform)
        assert_played(emulated, waveform)


@pytest.mark.parametrize("model", MODELS)
def test_a_leader_with_nothing_to_do_still_passes_the_trigger_on(model):
    setup = lab.setup_of(model, model)
    waveform = lab.waveform_from(
        setup, [Segment.hold(np.array([900, -900, 0, code]), 50) for code in (7, 70, 7)]
    )
    with running(setup) as (emulated, rack):
        play(rack, waveform)
        assert_played(emulated, waveform)


@pytest.mark.parametrize("model", ["33522B", "AWG5208"])
def test_a_hold_of_a_second_goes_to_the_sequencer(model):
    setup, sizes = lab.setup_of(model), []
    waveform = gate(setup, hold=50_000_003)
    with running(setup) as (emulated, rack):
        rack.upload(waveform, progress=lambda done, total: sizes.append((done, total)))
        rack.arm()
        lab.tell(emulated, "box0", "*TRG")
        holds = [s.ticks for s in emulated.played(waveform).segments if s.ticks > 1000]
    assert holds == [50_000_003 + 2]  # the ramps end and start on the same row
    assert sizes[-1][0] == sizes[-1][1] < 100_000


def test_an_awg5200_without_the_sequencer_plays_its_holds_written_out():
    setup = lab.setup_of("AWG5208", "AWG5208")
    with EmulatedRack(setup, any_ports=True) as emulated:
        emulated.emulators["box1"].has_sequencer = False
        with connect(emulated.setup) as rack:
            for seed in (1, 2):
                play(rack, gate(setup, seed), disturb=True)
                assert_played(emulated, gate(setup, seed))
                emulated.pulse()
                assert emulated.recordings.empty()
                assert_rests_at(emulated, gate(setup, seed).codes.idle)
            with pytest.raises(UnreachableError, match=r"box1: .*jump back.*option SEQ"):
                rack.upload(gate(setup, returns=False), disturb=True)
        assert lab.largest_jump(emulated) <= lab.STEP_V


@pytest.mark.parametrize("model", MODELS)
def test_a_narrow_span_gives_finer_codes(model):
    setup = lab.setup_of(model, span_v=2)
    rows = np.rint(lab.wiring_of(setup).codes(np.array([[1.0, -1.0], [1.5, -1.9]]))).astype(int)
    waveform = lab.waveform_from(setup, [Segment.hold(rows[n], 9) for n in (0, 1, 0)])
    with running(setup) as (emulated, rack):
        play(rack, waveform)
        assert_played(emulated, waveform)
        np.testing.assert_allclose(lab.electrode_volts(emulated), [1, -1], atol=2e-4)


@pytest.mark.parametrize("model", MODELS)
def test_another_idle_level_is_reached_in_small_steps(model):
    setup = lab.setup_of(model, model)
    first, second = gate(setup, seed=1), gate(setup, seed=2)
    with running(setup) as (emulated, rack):
        rack.upload(first)
        play(rack, second, disturb=True)
        assert_played(emulated, second)
        assert not rack.verify(first)
        assert 0 < lab.largest_jump(emulated) <= lab.STEP_V


def test_a_slew_takes_as_long_as_its_limit_demands(monkeypatch):
    slept = []
    setup = lab.setup_of("QDAC-II", limits={"idle_slew_v_per_s": 2.0})
    waveform = gate(setup)
    with running(setup) as (emulated, rack):
        monkeypatch.setattr("trapctl_drivers.visa.glide.time.sleep", slept.append)
        rack.upload(waveform)
        assert sum(slept) == pytest.approx(np.abs(lab.electrode_volts(emulated)).max() / 2.0)
        assert lab.largest_jump(emulated) <= 0.05


@pytest.mark.parametrize("model", ["33522B", "AWG5208"])
def test_dropping_live_outputs_needs_consent(model):
    setup = lab.setup_of(model)
    first, second = gate(setup, seed=1), gate(setup, seed=2)
    with running(setup) as (emulated, rack):
        rack.upload(first)
        heard = lab.overhear(emulated.emulators["box0"])
        with pytest.raises(UnreachableError, match=r"box0 to 0 V.*--disturb"):
            rack.upload(second)
        assert all(command.is_query for command in heard)
        rack.arm()
        rack.trigger()
        assert_played(emulated, first)


@pytest.mark.parametrize("model", MODELS)
def test_connecting_and_uploading_the_same_again_move_no_output(model):
    setup = lab.setup_of(model)
    waveform = gate(setup)
    with running(setup) as (emulated, rack):
        rack.upload(waveform)
        emulated.emulators["box0"].largest_jump = 0.0
        with connect(emulated.setup) as again:
            assert again.identify().model == model
            play(again, waveform)
        assert_played(emulated, waveform)
        assert lab.largest_jump(emulated) == 0


@pytest.mark.parametrize("model", ["33522B", "QDAC-II"])
def test_static_voltages_change_without_a_drop(model):
    setup, lowest = lab.setup_of(model), []
    rows = np.rint(lab.wiring_of(setup).codes(np.array([[2.0, 3.0], [4.0, 2.5]]))).astype(int)
    with running(setup) as (emulated, rack):
        play(rack, lab.waveform_from(setup, [Segment.hold(rows[0], 5)]))
        emulator = emulated.emulators["box0"]
        lab.overhear(emulator, lambda _: lowest.append(emulator.levels()[:2].min()))
        play(rack, lab.waveform_from(setup, [Segment.hold(rows[1], 5)]))
        assert_rests_at(emulated, rows[1])
    assert min(lowest) > 1.99


def test_a_keysight_is_loaded_only_while_its_output_is_off():
    setup, levels = lab.setup_of("33522B"), []
    with running(setup) as (emulated, rack):
        rack.upload(gate(setup, seed=1))
        emulator = emulated.emulators["box0"]
        lab.overhear(
            emulator,
            lambda command: (
                command.block and levels.append(emulator.levels()[int(command.header[5]) - 1])
            ),
        )
        rack.upload(gate(setup, seed=2), disturb=True)
    assert set(levels) == {0.0}


def test_a_qdac_asks_before_it_stops_another_generator_or_switches_a_live_range():
    setup = lab.setup_of("QDAC-II")
    for commands in (["SOUR1:SINE:INIT"], ["SOUR2:RANG LOW", "SOUR2:VOLT 0.4"]):
        with running(setup) as (emulated, rack):
            lab.tell(emulated, "box0", *commands)
            with pytest.raises(UnreachableError, match="--disturb"):
                rack.upload(gate(setup))
            play(rack, gate(setup), disturb=True)
            assert_played(emulated, gate(setup))
            assert lab.largest_jump(emulated) <= lab.STEP_V


@pytest.mark.parametrize("model", MODELS)
def test_an_outside_trigger_starts_an_armed_rack_and_not_an_aborted_one(model):
    setup = lab.setup_of(model, model, trigger="external")
    waveform = gate(setup)
    with running(setup) as (emulated, rack):
        rack.upload(waveform)
        rack.arm()
        with pytest.raises(UnreachableError, match="pulse from outside"):
            rack.trigger()
        for _ in range(2):
            emulated.pulse()
            assert_played(emulated, waveform)
            rack.arm()
        for disarm in (lambda other: other.abort(), lambda other: other.upload(waveform)):
            rack.arm()
            with connect(emulated.setup) as another_process:
                disarm(another_process)
            emulated.pulse()
            assert emulated.recordings.empty()
        assert_rests_at(emulated, waveform.codes.idle)


def test_a_qdac_plays_over_a_serial_line():
    waveform = gate(lab.setup_of("QDAC-II"), hold=40)
    with EmulatedRack(lab.setup_of("QDAC-II"), any_ports=True) as emulated:
        port = emulated.setup.instruments[0].address.split("::")[2]
        # pySerial's stand-in for a port: a socket.
        serial = lab.setup_of("QDAC-II", address=f"ASRLsocket://127.0.0.1:{port}::INSTR")
        with connect(serial) as rack:
            play(rack, waveform)
        assert_played(emulated, waveform)


def test_crossed_cables_show_in_what_is_played():
    setup = lab.setup_of("QDAC-II")
    crossed = lab.setup_of("QDAC-II", names=["E1", "E0"])
    waveform = gate(setup)
    with EmulatedRack(crossed, any_ports=True) as emulated:
        with connect(emulated.setup.instruments[0].address, setup) as rack:
            play(rack, waveform)
        played = lab.every_tick(emulated.played(waveform))
    np.testing.assert_array_equal(played, lab.every_tick(waveform.codes)[:, ::-1])


def test_a_controller_fronts_a_rack():
    setup = lab.setup_of("33522B", "33522B")
    waveform = gate(setup)
    with running(setup) as (emulated, rack), serving(rack, setup) as to, connect(to) as remote:
        play(remote, waveform)
        assert_played(emulated, waveform)


@pytest.mark.parametrize(
    ("model", "dac"), [("33522B", {}), ("AWG5208", {"span_v": 2.5}), ("QDAC-II", {"rate_msps": 1})]
)
def test_a_bare_resource_plays_the_columns_in_order_at_their_own_scale(model, dac):
    setup, emulator, played = Setup.from_dict({"dac": dac}), emulator_of(model), []
    rows = np.array([[1000, -2000], [1001, -2300], [1000, -2000]])
    waveform = lab.waveform_from(setup, [Segment.ramp(rows)], setup.wiring(["A", "B"]))
    emulator.on_play = played.append
    with EmulatorServer(emulator) as server, connect(server.address) as device:
        play(device, waveform)
    volts = np.column_stack([played[0].traces[port][0][0][:3] for port in (1, 2)])
    np.testing.assert_allclose(volts, rows * dac.get("span_v", 10) / 32768, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "names", "message"),
    [
        ("33522B", "ABC", "3 channels, and the 33522B only 2"),
        ("AWG5208", "AB", "do not fit the 16 bits and ±2.5 V"),
        ("QDAC-II", "AB", "cannot play 50 MS/s, only 1 MS/s"),
        ("33622A", "AB", "do not fit the 14 bits"),
    ],
)
def test_a_bare_resource_refuses_what_it_would_play_differently(model, names, message):
    waveform, emulator = gate(Setup(), wiring=Setup().wiring(list(names))), emulator_of(model)
    heard = lab.overhear(emulator)
    with EmulatorServer(emulator) as server, connect(server.address) as device:
        with pytest.raises(UnreachableError, match=message):
            device.upload(waveform)
        assert not device.verify(waveform)
    assert all(command.is_query for command in heard)


def test_a_waveform_for_another_gain_is_refused():
    setup = lab.setup_of("33522B")
    other = replace(gate(setup), setup_fingerprint=lab.setup_of("33522B", gain=2).fingerprint)
    with running(setup) as (_, rack), pytest.raises(InputError, match="Compile the program again"):
        rack.upload(other)


@pytest.mark.parametrize("model", MODELS)
def test_names_never_reach_an_instrument(model):
    names = ['L0";*RST;"', "R0\n*RST\nOUTP1 OFF"]
    setup = lab.setup_of(model, names=names)
    renamed = setup.to_dict()
    renamed["instrument"][0]["name"] = "a';*RST"
    for channel in renamed["channel"]:
        channel["instrument"] = "a';*RST"
    setup = Setup.from_dict(renamed)
    with running(setup) as (emulated, rack):
        heard = lab.overhear(emulated.emulators["a';*RST"])
        play(rack, gate(setup))
        assert_played(emulated, gate(setup))
    assert not any(word in repr(command) for command in heard for word in ("*RST", "L0", "R0"))
