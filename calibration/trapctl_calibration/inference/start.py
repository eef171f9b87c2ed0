"""Where a calibration starts: the setup's own model, and any table that the setup names."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trapctl import InputError, Program, Setup
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.model.calibration import as_fitted, model_for
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl.setup.table import ChipReading, Table
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.unknowns import Unknowns
from trapctl_calibration.itinerary.placements import Placement


@dataclass(frozen=True, eq=False)
class PriorKnowledge:
    """What is known of a lab before anything is measured."""

    nominal: Apparatus
    """The lab as its setup describes it, without any table."""
    table: Table | None = None
    """An earlier table that fits `nominal`."""
    warnings: tuple[str, ...] = ()
    chip_reading: ChipReading = 2
    """The defaults with which the chip of `nominal` was read."""
    visited: tuple[Placement, ...] = ()
    """Where the ions are to be measured, apart from where they start."""

    @property
    def signal_paths(self) -> SignalPathErrors:
        """How the filters and delays differ from the setup's, if an earlier table knows."""
        model = self.table.model if self.table else None
        return (model.deviation.signal_paths if model else None) or {}

    @cached_property
    def prior(self) -> Posterior:
        """The prior. An earlier table gives its mean, and does not narrow it."""
        model = self.table.model if self.table else None
        centre = model.deviation if model else None
        return Posterior.prior(Unknowns(self.nominal, centre, visited=self.visited))


def prior_knowledge(
    setup: Setup, program: Program, *, keep_reading: bool = False, real_lab: bool = False
) -> PriorKnowledge:
    """Gather what `setup` says of the lab that holds the ions of `program`.

    A table that is still to be made, or that no longer fits, is no obstacle to making a new one.

    Args:
        setup: The lab.
        program: The ions.
        keep_reading: Read the chip with the defaults that the setup's table was fitted against.
            Otherwise the present defaults hold, and a table that needs others is not used.
        real_lab: Whether real ions are to be measured, which a practice table must not guide.
    """
    without_table = {"calibration": None}
    nominal = assemble(setup.model_copy(update=without_table), program)
    if setup.calibration is None or not setup.calibration.exists():
        return PriorKnowledge(nominal)
    table, name = Table.load(setup.calibration), setup.calibration.name

    def unused(cause: str) -> PriorKnowledge:
        return PriorKnowledge(nominal, warnings=(f"{name} {cause}, and is not used.",))

    if real_lab and table.simulated:
        return unused("was measured on a simulated lab")
    fitted = nominal
    if (fitted_setup := as_fitted(setup)) is not setup:
        fitted = assemble(fitted_setup.model_copy(update=without_table), program)
    try:
        model = model_for(fitted, table)
    except InputError:
        return unused("does not fit this setup and these ions")
    if keep_reading:
        fitted = replace(fitted, corrects_every_error=bool(model.corrects_every_error))
        nominal = replace(nominal, corrects_every_error=bool(model.corrects_every_error))
    if _have_same_potentials(fitted, nominal):
        return PriorKnowledge(nominal, table)
    if keep_reading:
        return PriorKnowledge(fitted, table, chip_reading=1)
    return unused("was fitted to another reading of the chip's drawing")


def _have_same_potentials(first: Apparatus, second: Apparatus) -> bool:
    """Whether two readings of a chip give the same electrodes, as they do if it has no gaps."""
    one, other = first.local_trap(), second.local_trap()
    return (
        first.wiring.names == second.wiring.names
        and np.array_equal(one.rf, other.rf)
        and np.array_equal(one.dc, other.dc)
    )
