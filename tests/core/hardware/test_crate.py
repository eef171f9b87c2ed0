"""The model of ARTIQ's event queue, and what compiling does with it."""

import re
import tomllib
from importlib.resources import files

import numpy as np
import pytest

from tests.drivers.export.racks import one_way, ports_of, rack, there_and_back, wiring_of
from trapctl import Program, Setup, UnreachableError, compile_program
from trapctl.hardware.artiq.fastino import submission_order
from trapctl.hardware.crate import Crate, Events, first_fault, shortest_lead_ns
from trapctl.hardware.limits import check_playable

EXAMPLES = files("trapctl_cli") / "examples"


def stream(channels, frames=300):
    return (392 * np.arange(frames)[:, None] + 8 * np.arange(channels)).ravel()


@pytest.mark.parametrize(
    ("channels", "event_ns", "flag", "swapped", "frame"),
    [
        (4, 195, False, False, 63),
        (8, 195, False, False, 21),
        (32, 195, False, False, 4),
        (8, 65, False, False, 62),
        (18, 65, False, False, 10),
        (18, 195, True, False, 58),
        (18, 195, False, True, 63),
        (18, 195, True, True, 63),
        (32, 65, True, True, 39),
    ],
)
def test_a_stream_underflows_in_the_frame_in_which_artiqs_gateware_did(
    channels, event_ns, flag, swapped, frame
):
    times = stream(channels)
    events = Events(times[submission_order(times, Crate(spread=swapped))])
    fault = first_fault(events, Crate(event_ns=event_ns, spread=flag))
    assert fault.kind == "underflow"
    assert frame - 1 <= fault.time_ns // 392 <= frame


def test_a_stream_that_is_slower_than_dma_never_underflows():
    assert first_fault(Events(stream(6, frames=3000)), Crate(event_ns=65)) is None


@pytest.mark.parametrize("lanes", [1, 4, 8])
def test_one_more_simultaneous_event_than_there_are_lanes_is_dropped(lanes):
    crate = Crate(lanes=lanes)
    assert first_fault(Events(np.zeros(lanes, int)), crate) is None
    assert first_fault(Events(np.zeros(lanes + 1, int)), crate).kind == "sequence"


def test_the_lead_is_the_time_that_dma_would_otherwise_fall_behind():
    events = Events(8 * np.arange(100))
    assert shortest_lead_ns(events, Crate()) == pytest.approx(100 * (195 - 8), abs=1000)


def check(waveform, setup):
    check_playable(waveform.codes, wiring_of(setup))


def test_a_shuttler_that_spreads_its_events_would_drop_some():
    ports = ports_of("Shuttler", *range(1, 13))
    setup = rack("Shuttler", ports)
    waveform = one_way(setup, [0] * 12, [900] * 12, ticks=1015)
    check(waveform, setup)
    with pytest.raises(UnreachableError, match=r"(?s)sequence error.*spread = false"):
        check(waveform, rack("Shuttler", ports, {"spread": True}))


def test_a_ramp_with_more_pieces_than_lanes_names_the_piece_ticks_that_fit():
    ports = ports_of("Shuttler", *range(1, 17))
    setup, longer = rack("Shuttler", ports), rack("Shuttler", ports, piece_ticks=200)
    with pytest.raises(UnreachableError, match="piece_ticks = 200\n"):
        check(one_way(setup, [0] * 16, [900] * 16, ticks=600), setup)
    check(one_way(longer, [0] * 16, [900] * 16, ticks=600), longer)


def test_a_stream_of_too_many_channels_is_told_to_interpolate_or_to_move_fewer():
    setup = rack("Fastino", ports_of("Fastino", *range(1, 33)), {"event_ns": 60})
    fewer = rack("Fastino", ports_of("Fastino", *range(1, 7)), {"event_ns": 60})
    with pytest.raises(UnreachableError, match=r"(?s)interpolation = 8\n.* fewer channels"):
        check(there_and_back(setup, 100, 50), setup)
    check(there_and_back(fewer, 100, 50), fewer)


def test_the_crate_leaves_a_setups_fingerprint_as_it_is():
    ports = ports_of("Fastino", 1)
    assert rack("Fastino", ports, {"lanes": 4}).fingerprint == rack("Fastino", ports).fingerprint


def too_dense(model):
    """The keys of an example with all 18 channels moving, and nothing said about the crate."""
    keys = tomllib.loads((EXAMPLES / "rack_shuttler.toml").read_text("utf-8"))
    del keys["crate"], keys["dac"]
    keys["instrument"] = [{"name": card["name"], "model": model} for card in keys["instrument"]]
    if model == "Fastino":
        del keys["instrument"][1]
        for output, channel in enumerate(keys["channel"], 1):
            channel |= {"instrument": "shuttler0", "output": output}
    return keys


@pytest.mark.parametrize("model", ["Shuttler", pytest.param("Fastino", marks=pytest.mark.slow)])
def test_compiling_refuses_an_underflow_and_each_setting_that_it_names_works(model):
    hom = Program.load(EXAMPLES / "hom.toml")
    with pytest.raises(UnreachableError, match="RTIOUnderflow") as refusal:
        compile_program(hom, Setup.from_dict(too_dense(model)))
    remedies = re.findall(r"^  (.*)", str(refusal.value), re.MULTILINE)
    assert remedies
    for remedy in remedies:
        keys, program = too_dense(model) | {"crate": {}}, hom.to_dict()
        for key, value in tomllib.loads("\n".join(re.findall(r"\w+ = \w+", remedy))).items():
            for table in [keys["crate"]] if key in Crate.model_fields else keys["instrument"]:
                table[key] = value
        if "ramp_us left out" in remedy:
            del program["step"][0]["ramp_us"]
        if least := re.search(r"ramp_us of at least (\d+)", remedy):
            program["step"][0]["ramp_us"] = int(least[1])
        compile_program(Program.from_dict(program), Setup.from_dict(keys))
