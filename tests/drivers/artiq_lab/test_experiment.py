"""The experiment's file on a stand-in crate, over a real socket: where it takes the outputs."""

import json
import signal
import socket
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.drivers.artiq_lab.bench import (
    CORNER,
    FAR,
    HOME,
    MY_LAB,
    NEAR,
    Bench,
    assert_keeps_to_the_transport,
    transport,
)
from tests.drivers.artiq_lab.master import wait_for
from tests.drivers.export.racks import (
    ZOTINO,
    every_tick,
    one_way,
    played,
    ports_of,
    rack,
    resting,
    there_and_back,
    wiring_of,
)
from tests.drivers.remote.bench import PROGRAM
from trapctl import DeviceError, Setup, UnreachableError
from trapctl_drivers.artiq_lab import ArtiqLab
from trapctl_drivers.lab import Exchange, Excitation, IonLostError, Position, Resonance

every_model = pytest.mark.parametrize("model", ["Shuttler", "Fastino"])


def hits(answers):
    return [counts.hits for counts in answers]


@every_model
@pytest.mark.parametrize("soc", [False, True])
def test_a_batch_is_one_kernel_and_single_rows_need_no_dma(tmp_path, model, soc):
    bench = Bench(model, soc=soc)
    with bench.lab(tmp_path) as lab:
        traces = set(bench.traces)
        assert hits(lab.measure_batch(bench.trip(2))) == [(0, 2), (0, 1)]
        assert (bench.compilations, bench.kernels, set(bench.traces)) == (1, 1, traces)
        assert not bench.is_running
        assert lab.supported_experiments == {Resonance, Exchange, Excitation}
    assert bench.rows == [FAR] * 4 + [NEAR] * 2
    bench.assert_went(HOME, CORNER, FAR, CORNER, NEAR, HOME)


@every_model
def test_a_gate_is_played_code_for_code_in_each_shot(tmp_path, model):
    bench, starts = Bench(model, phase=17), []
    waveform = there_and_back(bench.setup, 160, 400)
    experiment = bench.watched(tmp_path, may_jump_to_idle=True)
    player = experiment.calibration_server.guide.player
    play, bench.globals["CALLS_A_PART"] = player.play, 7
    player.play = lambda which: starts.append(play(which))
    with bench.running(experiment) as address, ArtiqLab(bench.setup, PROGRAM, address) as lab:
        assert lab.measure(Exchange(waveform, 0, (0.0,), 3, readout=0)).hits == (3,)
    assert len(starts) == 3
    for start in starts:
        assert (
            played(bench, bench.setup, waveform.codes, start) == every_tick(waveform.codes)
        ).all()


@every_model
def test_the_outputs_are_left_at_the_parked_row_for_a_gate_to_glide_from(tmp_path, model):
    bench = Bench(model)
    with bench.lab(tmp_path) as lab:
        lab.park(bench.hold(NEAR))
    bench.assert_went(HOME, NEAR)
    bench.next_experiment()
    bench.gate_at(HOME, tmp_path)
    levels = bench.cards[f"{model.lower()}0"].levels(0)
    assert np.abs(np.diff(levels)).max() <= bench.step


@every_model
def test_a_pause_finds_the_ions_at_home_and_no_shot_is_lost(tmp_path, model, caplog):
    bench, seen = Bench(model), []
    bench.reads_rows = False
    gate = bench.gate_at(HOME, tmp_path)
    paused = bench.next_experiment()

    def own_shot():
        """An experiment that was paused for ours goes on without a glide."""
        ours = bench.next_experiment()
        bench.resume(paused)
        seen.append((resting(bench, bench.setup), bench.is_running))
        gate.fetch()
        bench.break_realtime()
        bench.shot(gate)
        bench.resume(ours)

    bench.at_shot[30] = lambda: setattr(bench.scheduler, "waiting", own_shot)
    with bench.lab(tmp_path) as lab:
        assert hits(lab.measure_batch(bench.trip(120))) == [(0, 120), (0, 1)]
    assert (seen, len(bench.rows)) == ([(HOME, False)], 242)
    assert "ARTIQ runs another experiment" in caplog.text
    bench.assert_went(HOME, CORNER, FAR, CORNER, HOME, CORNER, FAR, CORNER, NEAR, HOME)


def test_counts_come_as_they_are_taken_and_hanging_up_brings_the_ions_home(tmp_path):
    bench = Bench("Fastino")
    bench.reads_rows = False
    with bench.lab(tmp_path) as lab:
        answers = lab.measure_batch([*bench.trip(1)[:3], bench.scan(FAR, 10**8, 50)])
        assert next(answers).hits == (0, 1)
        with pytest.raises(KeyboardInterrupt):
            answers.throw(KeyboardInterrupt)
        assert lab.measure(bench.scan(HOME)).hits == (0, 1)
    bench.assert_went(HOME, CORNER, FAR, CORNER, HOME)


@pytest.mark.parametrize("how", ["terminate", "ctrl-c"])
def test_stopping_the_experiment_brings_the_ions_home(tmp_path, how):
    bench, errors = Bench("Fastino"), []
    bench.reads_rows = False
    bench.gate_at(HOME, tmp_path)
    bench.next_experiment()
    experiment = bench.watched(tmp_path)
    server = experiment.calibration_server
    bench.at_shot[5] = {
        "terminate": lambda: setattr(bench.scheduler, "is_terminated", True),
        "ctrl-c": lambda: signal.raise_signal(signal.SIGINT),
    }[how]

    def calibrate():
        wait_for(lambda: server.listener)
        assert server.listener.getsockname()[0] == "127.0.0.1"
        with ArtiqLab(bench.setup, PROGRAM, f"artiq:{server.listener.getsockname()[1]}") as lab:
            try:
                list(lab.measure_batch(bench.trip(10**8)))
            except DeviceError as error:
                errors.append(str(error))

    client = threading.Thread(target=calibrate, daemon=True)
    client.start()
    experiment.run()
    client.join()
    assert "stopped in ARTIQ" in errors[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    bench.assert_went(HOME, CORNER, FAR, CORNER, HOME)


@every_model
def test_a_transport_is_read_at_its_end_and_played_back(tmp_path, model):
    bench = Bench(model)
    with bench.lab(tmp_path) as lab:
        assert hits(lab.measure_batch([transport(bench, 2), bench.scan(HOME)])) == [(2,), (0, 1)]
    assert bench.rows == [FAR, FAR, HOME, HOME]
    bench.assert_went(HOME)


def test_an_excitation_that_ends_where_it_starts_plays_nothing_back(tmp_path):
    bench = Bench("Fastino")
    burst = there_and_back(bench.setup, 160, 400)
    idle = burst.codes.idle.tolist()
    with bench.lab(tmp_path) as lab:
        assert lab.measure(Excitation(burst, 0, (3e6,), 2, "x", bench.hold(idle))).hits == (2,)
    assert bench.rows == [idle, idle]


@every_model
def test_an_error_at_the_end_of_a_transport_leads_the_ions_back_along_it(tmp_path, model):
    bench = Bench(model)
    bench.at_shot[2] = lambda: 1 / 0
    with bench.lab(tmp_path) as lab:
        with pytest.raises(DeviceError, match="ZeroDivisionError"):
            lab.measure(transport(bench, 3))
        assert not bench.is_running
        way_back = bench.trace[bench.trace.index(FAR) :]
        assert lab.measure(bench.scan(HOME)).hits == (0, 1)
    assert_keeps_to_the_transport(way_back, bench.step)


@every_model
@pytest.mark.parametrize("which", ["there", "back"])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.55, 0.8])
def test_after_an_underflow_the_glide_starts_where_dma_stopped(tmp_path, model, which, share):
    bench, cut = Bench(model), SimpleNamespace(row=None, glides=0)
    playback = bench.playback_handle

    def failing_once(handle):
        if cut.row is not None or handle[1] is not bench.traces[f"trapctl_lab_{which}"][0]:
            return playback(handle)
        bench.cut_after = int(share * len(handle[1]))
        try:
            playback(handle)
        finally:
            bench.cut_after, start = None, bench.now
            bench.now += handle[2]
            cut.row, cut.glides, bench.now = resting(bench, bench.setup), len(bench.trace), start

    bench.playback_handle = failing_once
    with bench.lab(tmp_path) as lab:
        assert lab.measure(transport(bench, 2)).hits == (2,)
    assert bench.trace[cut.glides] == cut.row
    assert_keeps_to_the_transport(bench.trace[cut.glides :], bench.step)


def test_underflows_in_a_row_are_reported(tmp_path):
    bench = Bench("Fastino")
    with bench.lab(tmp_path) as lab:
        bench.cut_after = 9
        with pytest.raises(DeviceError, match="RTIOUnderflow"):
            lab.measure(transport(bench))
    assert resting(bench, bench.setup) == HOME


def test_a_lost_ion_is_reported_after_the_counts_before_it_and_waited_for(tmp_path, caplog):
    bench, answers = Bench("Fastino"), []
    # The second look is a dark ion that comes back.
    looks = iter([True, False, True, *[False] * 6, True, True])
    bench.has_ions = lambda: next(looks)
    with bench.lab(tmp_path) as lab:
        with pytest.raises(IonLostError):
            answers.extend(lab.measure_batch([bench.scan(HOME), bench.scan(HOME), *bench.trip(1)]))
        assert hits(answers) == [(0, 1)] * 2
        lab.reload(bench.hold(NEAR))
        assert lab.measure(bench.scan(NEAR)).hits == (0, 1)
    assert caplog.text.count("when you have loaded ions") == 1
    bench.assert_went(HOME, CORNER, FAR, CORNER, HOME, NEAR)


def test_a_lab_that_loads_by_itself_tries_ten_times(tmp_path):
    bench, own = (
        Bench("Fastino"),
        f"{MY_LAB}\n    def load_ions(self):\n        self.bench.loads += 1\n",
    )
    bench.loads, bench.has_ions = 0, lambda: bench.loads == 3
    with bench.lab(tmp_path, own) as lab:
        lab.reload(bench.hold(HOME))
        bench.loads += 1
        with pytest.raises(DeviceError, match="tried 10 times"):
            lab.reload(bench.hold(HOME))
    assert bench.loads == 14


@every_model
def test_unknown_outputs_do_not_jump_without_consent(tmp_path, model):
    bench = Bench(model)
    refusal = pytest.raises(DeviceError, match="may_jump_to_idle")
    with bench.lab(tmp_path, may_jump_to_idle=False) as lab, refusal:
        lab.measure(bench.scan(HOME))
    assert bench.trace == []


def test_ions_that_a_gate_has_left_elsewhere_are_not_dragged_home(tmp_path):
    bench = Bench("Fastino")
    bench.gate_at(FAR, tmp_path, z_um=50)
    bench.next_experiment()
    with bench.lab(tmp_path) as lab, pytest.raises(DeviceError, match="left elsewhere"):
        lab.measure(bench.scan(HOME))
    assert bench.trace == []


@every_model
def test_voltages_that_the_labs_own_code_has_set_are_left_and_put_back(tmp_path, model):
    bench = Bench(model)
    bench.volts = {"E0": 1.0}
    with bench.lab(tmp_path) as lab:
        with pytest.raises(DeviceError, match="no voltage for E1, E2"):
            lab.park(bench.hold(NEAR))
        bench.volts = dict(
            zip(["E0", "E1", "E2"], wiring_of(bench.setup).volts(np.array(CORNER)), strict=True)
        )
        lab.park(bench.hold(NEAR))
    bench.assert_went(CORNER, NEAR, CORNER)


def test_a_shuttler_that_was_reset_is_refused(tmp_path):
    bench = Bench("Shuttler")
    with bench.lab(tmp_path) as lab:
        bench.reset()
        with pytest.raises(DeviceError, match="no calibration"):
            lab.measure(bench.scan(HOME))
    assert bench.trace == []


def with_limits(setup, **limits):
    return Setup.from_dict(setup.to_dict() | {"limits": limits})


@every_model
@pytest.mark.parametrize("limit", ["max_v", "slew_v_per_us"])
def test_each_side_checks_its_own_limits_to_the_last_code(tmp_path, model, limit):
    bench = Bench(model)
    wide, sent = bench.setup, transport(bench)
    codes, volts = sent.waveform.codes, wiring_of(wide).volts_per_code[0]
    if limit == "max_v":
        reached, grain = codes.extremes.max() * volts, volts / 2
    else:
        steps = max(one.largest_steps.max() for one in (codes, sent.back.codes))
        reached, grain = (np.array([steps, 0.5]) * volts / (codes.tick * 1e6)).tolist()
    narrow = with_limits(wide, **{limit: reached - grain})
    with bench.lab(tmp_path, setup=narrow) as lab, pytest.raises(UnreachableError, match="limit"):
        lab.measure(sent)
    bench.next_experiment()
    bench.setup = narrow
    with bench.lab(tmp_path, setup=wide) as lab, pytest.raises(DeviceError, match="trapctl_lab"):
        list(lab.measure_batch([bench.scan(NEAR), sent]))
    assert bench.trace == []
    bench.next_experiment()
    bench.setup = with_limits(wide, **{limit: reached + 3 * grain})
    with bench.lab(tmp_path, setup=wide) as lab:
        assert lab.measure(sent).hits == (1,)


def test_what_the_lab_cannot_run_is_refused_before_any_output_moves(tmp_path):
    bench = Bench("Fastino")
    moving = one_way(bench.setup, HOME, FAR)
    cases = {
        "lacks the methods for a Position": Position(bench.hold(NEAR), 0, (0.0,), 1),
        "cannot play this waveform": Resonance(moving, 0, (1e6,), 1),
        "would not end at the voltages": Exchange(moving, 0, (0.0,), 1, readout=0),
        "nan is not between": replace(bench.scan(NEAR), points=(np.nan,)),
    }
    with bench.lab(tmp_path) as lab:
        for message, experiment in cases.items():
            with pytest.raises(DeviceError, match=message):
                list(lab.measure_batch([bench.scan(NEAR), experiment]))
        assert list(lab.measure_batch([])) == []
    assert bench.trace == []


def test_an_experiment_for_other_channels_and_a_second_client_are_refused(tmp_path):
    bench = Bench("Fastino")
    other = rack("Fastino", [*ports_of("Fastino", 2, 1), (ZOTINO, 5)], interpolation=2)
    with bench.lab(tmp_path) as lab:
        with pytest.raises(DeviceError, match="another trapctl"):
            ArtiqLab(bench.setup, PROGRAM, bench.address)
        lab.close()
        with pytest.raises(DeviceError, match="other cards or channels"):
            ArtiqLab(other, PROGRAM, bench.address)


@pytest.mark.parametrize(
    "line", [b"GET / HTTP/1.1\r\n\r\n", b"[]\n", b'{"traces": 3}\n', b"\xff\n"]
)
def test_the_experiment_outlives_a_client_that_talks_nonsense(tmp_path, line):
    bench = Bench("Fastino")
    with bench.lab(tmp_path) as lab:
        lab.close()
        with socket.create_connection(("127.0.0.1", int(bench.address[6:]))) as client:
            client.sendall(line)
            with client.makefile("rb") as lines:
                assert "cannot read this batch" in json.loads(list(lines)[-1])["error"]
        assert lab.measure(bench.scan(HOME)).hits == (0, 1)


def test_an_experiment_that_comes_back_is_waited_for(tmp_path):
    bench = Bench("Fastino")
    bench.gate_at(HOME, tmp_path)
    bench.next_experiment()
    first = bench.watched(tmp_path, come_back_after_s=300)
    bench.globals["STAY_S"] = 0.02
    with bench.running(first) as address, ArtiqLab(bench.setup, PROGRAM, address) as lab:
        lab.measure(bench.scan(NEAR))
        bench.thread.join()
        ((bench.scheduler.expid, due),) = bench.scheduler.submitted
        assert due == pytest.approx(bench.wall * 1e-9 + 300, abs=0.1)
        assert resting(bench, bench.setup) == HOME

        bench.next_experiment()
        second = bench.watched(tmp_path, come_back_after_s=300, port=int(address[6:]))
        bench.globals["STAY_S"] = 1.0
        later = threading.Timer(0.1, second.run)
        later.start()
        assert lab.measure(bench.scan(NEAR)).hits == (0, 1)
        later.join()
    assert len(bench.scheduler.submitted) == 2
