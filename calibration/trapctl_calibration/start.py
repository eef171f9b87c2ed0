"""Where a calibration starts: the setup's own model, and the table that it already names."""

from dataclasses import dataclass

from trapctl import InputError, Program, Setup
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.calibration import model_for
from trapctl.program.steps import Merge, Split
from trapctl.setup.table import Table
from trapctl_calibration.belief import Belief
from trapctl_calibration.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Start:
    nominal: Apparatus
    table: Table | None = None
    """One that fits `nominal`."""
    warnings: tuple[str, ...] = ()

    @property
    def belief(self) -> Belief:
        """An old table says where to look. It does not narrow the prior."""
        model = self.table.model if self.table else None
        return Belief.prior(Parameters(self.nominal, model.deviation if model else None))


def start_from(setup: Setup, program: Program) -> Start:
    """A table that is still to be made, or that no longer fits, is no obstacle to making one."""
    regroups = any(isinstance(step, Merge | Split) for step in program.steps)
    if regroups or len(program.all_wells) < len(program.ions):
        raise InputError(
            "a calibration measures ions that each have a well of their own. Calibrate with one "
            "ion at the place of each well, and no merge or split."
        )
    nominal = assemble(setup.model_copy(update={"calibration": None}), program)
    if setup.calibration is None or not setup.calibration.exists():
        return Start(nominal)
    table = Table.load(setup.calibration)
    try:
        model_for(nominal, table)
    except InputError:
        unused = (
            f"{setup.calibration.name} does not fit this setup and these ions, and is not used."
        )
        return Start(nominal, warnings=(unused,))
    return Start(nominal, table)
