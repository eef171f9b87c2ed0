"""What `calibrate run`, `trim` and `fit` do with files: the journal, the table and the setup."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from trapctl import InputError, Program, Setup
from trapctl.files.atomic import check_writable, move
from trapctl.files.kinds import Kind, kind_of
from trapctl.files.outputs import Output, check_outputs
from trapctl.setup.table_files import check_not_measured, counts_beside, write_table
from trapctl_calibration import Table, save_calibrated_setup
from trapctl_calibration.files.journal import JournalError, set_aside_version_1
from trapctl_calibration.tables.saving import check_no_measured_table_in
from trapctl_cli.labs import for_practice, note_lab_file, opened_lab
from trapctl_cli.options import load_setup
from trapctl_cli.output import progress_bar, tell
from trapctl_sim.practice.lab import PracticeLab


@dataclass(frozen=True)
class CalibrationOutputs:
    """The files that a command is asked to write: a table, a setup that uses it, and a plot."""

    table: Path | None
    setup: Path | None = None
    plot: Path | None = None
    force: bool = False

    def check(self, *others: Output, inputs: Iterable[Path | None] = ()) -> None:
        """Refuse at the start any output that could not be written after an hour in the lab."""
        own = (self.table, Kind.TABLE), (self.setup, Kind.CALIBRATED_SETUP)
        check_outputs(*own, (self.plot, Kind.PICTURE), *others, inputs=inputs, force=self.force)

    def check_for_practice(self) -> None:
        """Refuse now if a simulated table would take the place of a measured one."""
        if self.table:
            check_not_measured(self.table)
        if self.setup:
            check_no_measured_table_in(self.setup)

    def write(self, table: Table, setup: Setup, setup_path: Path | None) -> None:
        """Write the files, and say where the table and the counts that they replace are kept.

        The new setup keeps the comments of the file `setup_path`, from which `setup` was read.
        """
        if self.table and (kept := write_table(self.table, table.to_dict())):
            names = " and ".join(map(str, kept))
            tell(f"The earlier calibration is kept as {names}.")
        if self.table and self.setup:
            save_calibrated_setup(setup, table, self.setup, table_path=self.table, like=setup_path)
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
    outputs: CalibrationOutputs,
) -> Table:
    """Run `calibrate` or `retrim` as the `job`, and write its `outputs`.

    The journal lies beside the table. It becomes the table's raw counts only when all else is
    written, so after any failure the same command finishes the job without measuring again.
    """
    assert outputs.table is not None
    program, setup = Program.load(program_path), load_setup(setup_path)
    note_lab_file(lab_name)
    check_writable(outputs.table)  # a folder has no suffix to replace
    journal, counts = outputs.table.with_suffix(".journal"), counts_beside(outputs.table)
    # Neither file is ever replaced, whatever it holds.
    outputs.check((journal, kind_of(journal)), (counts, kind_of(counts)))
    if lab_name is None:
        setup = for_practice(setup, setup_path, seed)
    elif seed is not None:
        raise InputError("--seed is for the practice lab. Leave it out with --lab.")
    with opened_lab(lab_name, setup, program) as lab:
        if lab.simulated:
            outputs.check_for_practice()
        with _kept_in(journal):
            with progress_bar("shots") as progress:
                table = job(program, setup, lab, shots=shots, journal=journal, progress=progress)
            if isinstance(lab, PracticeLab):  # it has drifted meanwhile, and the gates come after
                setup = setup.model_copy(update={"practice": lab.practice})
            outputs.write(table, setup, setup_path)
            move(journal, counts)
    return table


@contextmanager
def _kept_in(journal: Path) -> Iterator[None]:
    """Tell the user whether a run starts from its `journal`, and that it holds the counts."""
    if kept := set_aside_version_1(journal):
        tell(
            f"{journal} is from an earlier release, whose experiments played other codes. It is "
            f"kept as {kept}, and this run starts afresh."
        )
    elif journal.exists():
        tell(f"Resuming from {journal}.")
    try:
        yield
    except BaseException as error:
        if journal.exists() and not isinstance(error, JournalError):
            tell(f"The counts so far are in {journal}. Repeat the command to go on.")
        raise
