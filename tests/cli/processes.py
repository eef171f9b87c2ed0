"""The `trapctl` command as a process of its own, for the tests that signal it."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@contextmanager
def running(*arguments):
    process = subprocess.Popen(
        [sys.executable, "-m", "trapctl_cli", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            yield process
        finally:
            process.kill()
