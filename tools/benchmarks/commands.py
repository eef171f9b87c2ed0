"""The CPU time of each command, on a small input and on one that is ten times as large.

Each command runs twice, in a process of its own. The first time is that of the whole process. The
second leaves out the imports, and so is what the command's function takes in a running notebook.
"""

import resource
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.result import Row
from benchmarks.timed_work import ONE_CORE
from trapctl import Program, Setup, Trap, sawtooth
from trapctl.units import MHZ, UM
from trapctl_cli import write_examples
from trapctl_drivers import serving
from trapctl_sim import SimulatedDevice

_COMMANDS = {
    "plan": "plan chain.toml",
    "trap": "trap --program chain.toml",
    "compile": "compile chain.toml -o chain.h5",
    "inspect": "inspect chain.h5",
    "export": "export chain.h5 -o chain.csv",
    "dry-run": "dry-run chain.toml --setup noisy.toml",
    "budget": "budget chain.toml --setup noisy.toml",
    "upload": "upload chain.h5 --to {address} --disturb",
    "shim": "shim --to {address} --field 3 -4 0 --anyway",
    "calibrate plan": "calibrate plan phase.toml",
    "calibrate run": "calibrate run phase.toml --seed 1 --save-setup calibrated.toml",
    "calibrate show": "calibrate show table.json",
    "calibrate trim": "calibrate trim phase.toml --setup calibrated.toml",
    "calibrate track": "calibrate track phase.toml --setup calibrated.toml",
    "calibrate step": "calibrate step phase.toml --practice-traces traces",
    "calibrate filters": "calibrate filters traces --program phase.toml",
    "optimise": "optimise gates.toml --setup cryogenic.toml --workers 1",
    "sweep": "sweep hom.toml --vary step.1.theta_pi=0.1:0.4:{points} --workers 1",
    "import-voltages": "import-voltages move.csv --setup sites.toml --dt-us 0.4 -o own.h5",
}
"""In an order in which each finds the files that it needs."""
_WITHOUT_IMPORTS = """
import sys, time
import trapctl_calibration, trapctl_drivers, trapctl_sim.device, trapctl_sim.practice.lab
from trapctl_cli.main import build_app
app, start = build_app(), time.process_time()
app(sys.argv[1:], standalone_mode=False)
print(time.process_time() - start)
"""


def measure() -> Iterator[Row]:
    whole = [dict(_times(size, with_imports=True)) for size in (1, 10)]
    alone = [dict(_times(size, with_imports=False)) for size in (1, 10)]
    for name in _COMMANDS:
        command, function = (
            " and ".join(f"{times[name]:.2g} s" for times in sizes) for sizes in (whole, alone)
        )
        yield Row(f"trapctl {name}, small and large", f"{command}; without imports {function}")


def _times(size: int, with_imports: bool) -> Iterator[tuple[str, float]]:
    """Each command's name and its time in seconds, for the inputs of this `size`."""
    with TemporaryDirectory() as folder, chdir(folder), serving(SimulatedDevice()) as address:
        _write_inputs(size)
        for name, line in _COMMANDS.items():
            arguments = shlex.split(line.format(address=address, points=3 * size))
            script = ["-m", "trapctl_cli"] if with_imports else ["-c", _WITHOUT_IMPORTS]
            start = _time_of_children()
            done = subprocess.run(
                [sys.executable, *script, *arguments], env=ONE_CORE, capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"trapctl {name} has failed: {done.stderr}")
            spent = _time_of_children() - start
            yield name, spent if with_imports else float(done.stdout.split()[-1])


def _time_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _write_inputs(size: int) -> None:
    """Write the files that the commands read.

    There are 2 · `size` ions with a beamsplitter, `size` ions with a phase gate, `size`
    beamsplitters on two ions, and a move in 100 · `size` rows.
    """
    write_examples(Path())
    ions = [ion.model_dump() | {"state": {"fock": 1}} for ion in sawtooth(2 * size).ions()]
    splitter = {"gate": "beamsplitter", "ions": [0, 1]}
    Program.from_dict({"ion": ions, "step": [splitter | {"theta_pi": 0.21}]}).save("chain.toml")
    phase = {"gate": "phase", "ions": [0], "phi_pi": 0.3}
    Program.from_dict({"ion": ions[:size], "step": [phase]}).save("phase.toml")
    gates = [splitter | {"theta_pi": theta} for theta in np.linspace(0.21, 0.45, size).tolist()]
    Program.from_dict({"ion": ions[:2], "step": gates}).save("gates.toml")

    setup = Setup.from_dict({"trap": {"sites": 3, "pitch_um": 43.8, "first_um": 0}})
    setup.save("sites.toml")
    trap, places = Trap(setup), 40 * UM * np.sin(np.linspace(0, np.pi / 2, 100 * size)) ** 2
    rows = [list(trap.voltages(z, axial=1 * MHZ).values()) for z in places]
    np.savetxt("move.csv", rows, delimiter=",", header=",".join(trap.names), comments="")
