"""The way back after a one-way waveform, judged by a bead that slides along the axis."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from tests.core.chains import chain, journey, pair
from trapctl import Setup, UnreachableError, Waveform, compile_program
from trapctl.compiler.way_back import ions_follow
from trapctl.model.assembly import assemble
from trapctl_drivers import upload_waveform
from trapctl_sim import SimulatedDevice

Z_UM = np.arange(-60, 190, 0.1)


@pytest.fixture(scope="module")
def moved():
    return compile_program(journey(10))


def bead(waveform, rows):
    """The z in µm of a damped ion, which starts at 131.4, as the outputs slew through `rows`."""
    lab = assemble(Setup(), waveform.program)
    axis = lab.sites[0] + np.outer(Z_UM * 1e-6, [0, 0, 1])
    per_volt, place, trace = lab.electrodes.dc(axis, 0)[..., 0], abs(Z_UM - 131.4).argmin(), []
    steps = max(4, 400 // len(rows))
    for row in np.concatenate([np.linspace(*ends, steps) for ends in pairwise(rows)]):
        potential = per_volt @ waveform.codes.volts(row)
        while 0 < place < len(Z_UM) - 1 and (way := potential[place - 1 : place + 2].argmin() - 1):
            place += way
        trace.append(Z_UM[place])
    return np.array(trace)


def test_the_ion_follows_the_way_back_and_falls_on_a_straight_slew(moved):
    along, straight = (bead(moved, rows) for rows in (moved.way_back, moved.way_back[[0, -1]]))
    assert (along[0], along[-1]) == pytest.approx((131.4, 0), abs=0.2)
    assert np.abs(np.diff(along)).max() < 0.6
    assert np.abs(np.diff(straight)).max() > 10
    assert moved.warnings == ()


def test_the_way_back_is_stored_and_guarded_by_the_checksum(moved, tmp_path):
    moved.save(tmp_path / "moved.h5")
    np.testing.assert_array_equal(Waveform.load(tmp_path / "moved.h5").way_back, moved.way_back)
    assert replace(moved, waypoints=moved.waypoints[::2]).checksum != moved.checksum


def test_a_way_that_leaves_the_range_of_the_codes_is_none(moved):
    first, *_, last = moved.waypoints
    assert replace(moved, waypoints=(first, (32000,) * len(first), last)).way_back is None


def test_the_simulated_device_plays_it_again_only_if_the_ion_comes_home(moved):
    device = SimulatedDevice()
    assert [upload_waveform(moved, device, trigger=True).plays for _ in range(2)] == [1, 2]
    straight = replace(moved, waypoints=moved.waypoints[:1] + moved.waypoints[-1:])
    upload_waveform(straight, device, trigger=True)
    with pytest.raises(UnreachableError, match="do not follow the waveform's way back"):
        device.arm()


@pytest.mark.slow
def test_a_round_trip_needs_no_way_back():
    steps = [{"gate": "move", "ions": 0, "z_um": z_um} for z_um in (131.4, 0)]
    waveform = compile_program(chain([2.6], *steps))
    assert (waveform.waypoints, waveform.warnings, len(waveform.way_back)) == ((), (), 2)


@pytest.mark.slow
def test_merged_ions_are_split_again():
    waveform = compile_program(pair({"gate": "merge", "ions": [0, 1]}))
    lab = assemble(Setup(), waveform.program)
    assert ions_follow(lab, waveform.way_back, lab.places(waveform.schedule.end))
