"""The slips that a newcomer makes first are each refused with one cause and one remedy."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("right", "wrong", "cause", "remedy"),
    [
        ("= 2.8", "= 2800000", "ion 0, frequency_mhz", "This key is in MHz."),
        ("= 2.8", "= 9", "ion 0 cannot reach 9.000 MHz", "The highest reachable frequency is"),
        ("frequency_mhz = 2.4", "frequency = 2.4", "unknown key", "Did you mean 'frequency_mhz'?"),
        ("ions = [0, 1]", "", "step 1: the key 'ions' is missing", "Add it."),
        ("ramp_us = 4", "ramp_us = 0.05", "(limit 10 V)", "µs would work."),
    ],
)
def test_a_slip_in_a_program(cli, right, wrong, cause, remedy):
    cli("init", ".")
    Path("slip.toml").write_text(Path("hom.toml").read_text("utf-8").replace(right, wrong), "utf-8")
    outcome = cli("compile", "slip.toml")
    first, second = outcome.err.split(". ")
    assert outcome.status == 2
    assert cause in first
    assert remedy in second


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan --ions 3 --band-mhz 1600000 2800000", "the band is in MHz"),
        ("plan hom.toml -o new.toml", "Give --ions with it"),
        ("trap --rf-mhz 60e6", "This key is in MHz."),
        ("compile hom.toml -o new.csv", "`trapctl export`"),
        ("compile hom.toml --setup hom.toml", "this is a program"),
        ("calibrate fit hom.toml", "What is wanted here is a sheet"),
        ("dry-run hom.toml --signal green", "--signal: should be 'red'"),
    ],
)
def test_a_slip_on_the_command_line_writes_nothing(cli, command, message):
    cli("init", ".")
    outcome = cli(*command.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert not list(Path().glob("new.*"))
