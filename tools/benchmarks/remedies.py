"""The compiler's remedies, turned on one by one, from plain rounding."""

from dataclasses import replace

from benchmarks.result import Row
from trapctl import Setup
from trapctl.compiler.pipeline import compile_for
from trapctl.compiler.remedies import Remedies
from trapctl.model.assembly import assemble
from trapctl_sim import dry_run
from trapctl_sim.paper import GKP_SWAP, HOM

_STEPS = {
    "plain rounding": {},
    "+ pre-distortion": {"predistortion": True},
    "+ holds rounded on the lattice": {"lattice": True},
    "+ kicks cancelled": {"dither": True},
    "+ tuning on the filtered codes": {"dac_tuning": True},
}


def measure() -> list[Row]:
    remedies, rows = Remedies(False, False, False, False), []
    for label, added in _STEPS.items():
        remedies = replace(remedies, **added)
        hom, swap = (
            dry_run(compile_for(program, assemble(Setup(), program), remedies)).infidelity
            for program in (HOM.program("tuned"), GKP_SWAP.program("tuned"))
        )
        rows.append(Row(label, f"HOM {hom:.1e}, GKP SWAP {swap:.1e}"))
    return rows
