"""`python -m benchmarks [NAME ...]`, from `tools/`, runs the benchmarks and prints their table."""

import sys
from importlib import import_module

from trapctl.threads import one_thread

# Each is a module with a function `measure`.
NAMES = (
    "scaling",  # first, since a child process inherits its parent's peak memory
    "commands",
    "voltages",
    "transport",
    "potentials",
    "against_qutip",
    "outcomes",
    "visa_upload",
    "zmq_upload",
    "hardware",
    "calibration",
    "tracking",
    "field_solver",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(NAMES)}.")
    print("| Work | trapctl | Peer | Ratio |\n|---|---|---|---|")
    for name in names or NAMES:
        module = import_module(f"benchmarks.{name}")
        # Both sides get one core, so that a ratio does not depend on the machine's count.
        with one_thread():
            for row in module.measure():
                cells = row.work, row.ours, row.peer, row.ratio
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
