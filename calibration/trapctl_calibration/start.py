"""Where a calibration starts: the setup's own model, and the table that it already names."""

from dataclasses import dataclass

from trapctl import InputError, Program, Setup
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.calibration import model_for
from trapctl.setup.table import Table
from trapctl_calibration.belief import Belief
from trapctl_calibration.parameters import Parameters
from trapctl_calibration.places import Place


@dataclass(frozen=True, eq=False)
class Start:
    nominal: Apparatus
    table: Table | None = None
    """One that fits `nominal`."""
    warnings: tuple[str, ...] = ()
    visited: tuple[Place, ...] = ()
    """Where else the ions are to be measured."""

    @property
    def belief(self) -> Belief:
        """An old table says where to look. It does not narrow the prior."""
        model = self.table.model if self.table else None
        centre = model.deviation if model else None
        return Belief.prior(Parameters(self.nominal, centre, visited=self.visited))


def start_from(setup: Setup, program: Program) -> Start:
    """A table that is still to be made, or that no longer fits, is no obstacle to making one."""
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
