"""The files and the lab around a calibration."""

import runpy
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from trapctl import InputError, Program, Setup
from trapctl.files.atomic import check_writable
from trapctl.files.inputs import note_input
from trapctl.files.kinds import Kind
from trapctl.files.outputs import Output, check_outputs
from trapctl.setup.practice import Practice
from trapctl_calibration import Table, save_calibrated_setup
from trapctl_cli.options import load_setup
from trapctl_cli.output import progress_bar
from trapctl_drivers.lab import Lab
from trapctl_sim.practice.lab import PracticeLab


@dataclass(frozen=True)
class Outputs:
    table: Path | None
    setup: Path | None = None
    plot: Path | None = None
    force: bool = False

    def check(self, *others: Output, inputs: Iterable[Path | None] = ()) -> None:
        """Refuse now what could not be written after an hour in the lab."""
        own = (self.table, Kind.TABLE), (self.setup, Kind.CALIBRATED_SETUP)
        check_outputs(*own, (self.plot, Kind.PICTURE), *others, inputs=inputs, force=self.force)

    def write(self, table: Table, setup: Setup) -> None:
        if self.table and self.setup:
            save_calibrated_setup(setup, table, self.setup, table_path=self.table)
        elif self.table:
            table.save(self.table)
        if self.plot:
            from trapctl_plots import plot_table, save_figure

            save_figure(plot_table(table), self.plot)


def measure(
    job: Callable[..., Table],
    program_path: Path,
    setup_path: Path | None,
    lab_name: str | None,
    seed: int | None,
    shots: int | None,
    outputs: Outputs,
) -> Table:
    """Run `calibrate` or `retrim`. The journal, beside the table, ends as its raw counts."""
    assert outputs.table is not None
    program, setup = Program.load(program_path), load_setup(setup_path)
    if lab_name is not None:
        note_input(Path(lab_name.rpartition(":")[0]))
    check_writable(outputs.table)  # a folder has no suffix to replace
    journal, counts = map(outputs.table.with_suffix, (".journal", ".counts.jsonl"))
    outputs.check((journal, Kind.JOURNAL), (counts, Kind.JOURNAL))
    if lab_name is None:
        setup = _for_practice(setup, setup_path, seed)
        lab: Lab = PracticeLab(setup, program)
    elif seed is not None:
        raise InputError("--seed is for the practice lab. Leave it out with --lab.")
    else:
        lab = _load_lab(lab_name, setup, program)
    if journal.exists():
        print(f"Resuming from {journal}.", file=sys.stderr)
    try:
        with progress_bar("shots") as progress:
            table = job(program, setup, lab, shots=shots, journal=journal, progress=progress)
    except BaseException as error:
        if journal.exists() and not str(error).startswith(str(journal)):  # it says what to do
            print(
                f"The counts so far are in {journal}. Repeat the command to go on.", file=sys.stderr
            )
        raise
    if isinstance(lab, PracticeLab):  # it has drifted meanwhile, and the gates come after
        setup = setup.model_copy(update={"practice": lab.practice})
    outputs.write(table, setup)
    journal.replace(counts)
    return table


def _for_practice(setup: Setup, path: Path | None, seed: int | None) -> Setup:
    if path and setup.practice is None and seed is None:
        raise InputError(
            f"{path}: there is no lab to measure in. Name a real one with --lab, or practise on a "
            "simulated one with --seed or a [practice] table."
        )
    practice = (setup.practice or Practice()).model_copy(
        update={} if seed is None else {"seed": seed}
    )
    return setup.model_copy(update={"practice": practice})


def _load_lab(name: str, setup: Setup, program: Program) -> Lab:
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(f"--lab {name}: write FILE.py:NAME or MODULE:NAME, as in lab.py:MyLab.")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except (OSError, ImportError, SyntaxError) as error:
        raise InputError(f"--lab {name}: cannot load {source}: {error}.") from None
    lab = names[attribute](setup, program) if callable(names.get(attribute)) else None
    if not isinstance(lab, Lab):
        raise InputError(
            f"--lab {name}: {source} must define {attribute}(setup, program), "
            "which gives a trapctl_drivers.lab.Lab."
        )
    return lab
