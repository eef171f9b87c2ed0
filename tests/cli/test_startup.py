"""A command imports only what it needs."""

import subprocess
import sys

SCRIPT = """
import sys
from trapctl_cli.main import main
try:
    main(sys.argv[1:])
finally:
    print(*sys.modules, file=sys.stderr)
"""
SLOW = {"matplotlib", "openpyxl", "pyvisa", "rich", "scipy.cluster", "scipy.signal", "zmq"}


def imported(folder, *arguments):
    command = [sys.executable, "-c", SCRIPT, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return set(done.stderr.split())


def test_help_needs_no_numerical_library(tmp_path):
    assert not imported(tmp_path, "--help") & {"numpy", "pydantic"}


def test_a_plain_compile_leaves_out_what_only_other_jobs_need(tmp_path):
    (tmp_path / "one.toml").write_text("[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n")
    assert not imported(tmp_path, "compile", "one.toml") & {*SLOW, "trapctl_sim", "trapctl_drivers"}
