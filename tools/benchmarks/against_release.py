"""Speed beside release 0.1.0, which the Python `$RELEASED_PYTHON` has installed."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.result import Row, best_time
from benchmarks.timed_work import ONE_CORE, in_fresh_process

_SETUPS = 8


def measure() -> list[Row]:
    if not (released := os.environ.get("RELEASED_PYTHON")):
        return [Row("Beside release 0.1.0", "not run: `make bench` sets up its environment")]

    def row(title: str, work: Callable[[str], float], turns: int, target: str) -> Row:
        """The two releases take turns, so that the machine's load weighs on both alike."""
        times = [(work(sys.executable), work(released)) for _ in range(turns)]
        ours, theirs = map(min, zip(*times, strict=True))
        share = f"{ours / theirs:.2f} of its time"
        return Row(title, f"{ours:.3g} s", f"0.1.0: {theirs:.3g} s", share, target)

    with TemporaryDirectory() as folder:

        def trapctl(python: str, *arguments: str) -> None:
            command = [str(Path(python).with_name("trapctl")), *arguments]
            subprocess.run(command, cwd=folder, env=ONE_CORE, capture_output=True, check=True)

        def whole(python: str) -> float:
            output = "old.h5" if python == released else "new.h5"
            return best_time(lambda: trapctl(python, "compile", "hom.toml", "-o", output), 1)

        def again(work: str, python: str) -> float:
            return float(in_fresh_process(python, work, _SETUPS, folder)["compile_s"])

        # The older release writes the files, since both can read those.
        trapctl(released, "init", ".")
        for seed in map(str, range(_SETUPS)):
            trapctl(released, "calibrate", "run", "hom.toml", "--seed", seed, "-o", f"{seed}.json")
        return [
            row("`trapctl compile hom.toml`, the whole process", whole, 9, "1"),
            row(
                "Again in a running process, with a new shim",
                partial(again, "new_shims"),
                5,
                "0.25",
            ),
            row("The same with a new table", partial(again, "new_tables"), 5, "0.25"),
            row("100 ions and 25 beamsplitters, compiled and dry-run", _long_chain, 2, "0.5"),
        ]


def _long_chain(python: str) -> float:
    found = in_fresh_process(python, "parallel_gates", 100)
    return float(found["compile_s"] + found["run_s"])
