"""`calibrate step` and `calibrate filters`, from the step to the setup that they leave."""

from pathlib import Path

import numpy as np
import pytest

from trapctl import Program, Setup
from trapctl_sim.practice.truth import draw_truth

LAB = """# Our own remark.
[trap]
kind = "reference"
sites = 1
pitch_um = 43.8

[dac]
filter = { kind = "butterworth", order = 3, cutoff_mhz = 0.25 }

[practice]
filter_percent = 3.0
delay_ns = 10.0
"""


@pytest.fixture
def traces(cli):
    Path("lab.toml").write_text(LAB)
    Path("ion.toml").write_text("[[ion]]\nz_um = 0.0\nfrequency_mhz = 2.8\n")
    arguments = "ion.toml", "--setup", "lab.toml", "--practice-traces", "traces", "--json"
    return cli("calibrate", "step", *arguments).json["traces"]


def test_the_saved_setup_has_the_true_filters_and_the_users_comments(cli, traces):
    arguments = "traces", "--setup", "lab.toml", "--save-setup", "new.toml", "--json"
    found = cli("calibrate", "filters", *arguments).json
    lab, new = Setup.load("lab.toml"), Setup.load("new.toml")
    true = draw_truth(lab, Program.load("ion.toml"), lab.practice).start.wiring.lines
    cutoffs = [
        a.filter.cutoff_mhz / b.filter.cutoff_mhz for a, b in zip(new.channels, true, strict=True)
    ]
    delays = [a.delay_ns - 1e9 * b.delay for a, b in zip(new.channels, true, strict=True)]
    stated = np.array(
        [
            (one["sigma_cutoff_hz"] / one["cutoff_hz"], one["sigma_delay_s"])
            for one in found["channels"]
        ]
    )
    assert found["warnings"] == []
    assert np.median(stated, axis=0) == pytest.approx([4e-4, 0.6e-9], rel=0.2)
    assert np.std(cutoffs) < 5e-4
    assert np.std(delays) < 0.8
    assert Path("new.toml").read_text().startswith("# Our own remark.")
    # The practice lab's errors count from its setup, so only those of the fit are left.
    assert new.practice.filter_percent < 0.05


def test_traces_can_be_named_after_their_file(cli, traces):
    Path(traces[0]).rename("scope_1.csv")
    refused = cli("calibrate", "filters", "scope_1.csv", "--setup", "lab.toml")
    assert refused.status != 0
    assert "scope_1.csv=L0,L1,L2,trigger" in refused.err
    named = cli(
        "calibrate", "filters", "scope_1.csv=-,R1,-,trigger", "--setup", "lab.toml", "--json"
    )
    assert [one["electrode"] for one in named.json["channels"]] == ["R1"]
