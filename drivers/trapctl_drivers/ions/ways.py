"""Slow ways that lead the ions from the wells of one waveform to those of another.

A straight slew serves if the new wells lie near the old ones. Otherwise one well would fade before
the next has grown. Each ion is then given a place in the new waveform, and the compiler finds the
voltages of the moves, merges and splits that take it there. Whichever way is chosen, the ions are
followed along it on the model before any output changes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import ceil
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from trapctl import InputError, Program, Setup, UnreachableError
from trapctl.arrays import Floats, Ints
from trapctl.compiler.way_back import slow_path
from trapctl.files.spec import Vector
from trapctl.model.assembly import assemble
from trapctl.model.calibration import as_fitted
from trapctl.schedule.wells import Well
from trapctl.threads import one_thread
from trapctl.trap.crystal import IonsLostError
from trapctl.units import ANGULAR_MHZ, UM
from trapctl.waveform.origin import compiled_shim, with_layout_of, with_shim
from trapctl_drivers.device import shim_in_words
from trapctl_drivers.ions.trapped import KnownTrap, OtherChipError, Trapped

_STRIDE = 4 * UM
"""The distance between two waypoints. A straight slew carries a well several times as far."""
_FURTHER_WAYPOINTS = 12
"""This many further waypoints follow a change of shape, as in a merge, where wells hardly move."""
_SLOW_US = 500.0
"""The steps are planned to take this long, so that no voltage is spent on accelerating the ions."""
_NEVER = 1.0
"""The cost in m² of giving an ion the place of another species. No chip is a metre long."""

_Group = tuple[list[Well], list[Well]]
"""Old wells, and the new wells that get all of their ions."""


@one_thread()
def find_way(old: Trapped, new: Trapped, model: KnownTrap, shim: Vector) -> Ints:
    """Find rows of codes (K, C) that lead from `old` to `new`, or raise `IonsLostError`.

    Args:
        old: The ions as they rest now. Its codes are the first row.
        new: The wells that they are to rest in. Its codes are the last row.
        model: The trap, on which the way is tried.
        shim: The field in V/m that is added at the ions, also on the way.
    """
    try:
        old.follow_to(new, model)
        return np.array([old.row, new.row])
    except IonsLostError as loss:
        if isinstance(loss, OtherChipError) or model.setup is None:
            raise
        if old.row.shape != new.row.shape or (homes := _new_wells(old, new)) is None:
            raise
        straight = loss
    if (lab := model.lab_if_known(new.waveform)) and new.places(lab) is None:
        with_it = f"with {shim_in_words(shim)}, " * any(shim)
        raise IonsLostError(f"{with_it}the new voltages do not hold ions in the waveform's wells.")
    setup = as_fitted(model.setup).model_copy(update={"calibration": None})
    if new.waveform.origin:
        setup = with_layout_of(new.waveform.origin, setup)
    # The way has the shim if the voltages leave room for that. If they do not, the ions must also
    # follow in the stray field that the shim is there to cancel.
    strayed = replace(model, truth=lambda lab, program: assemble(with_shim(lab, shim), program))
    shims = dict.fromkeys([shim, compiled_shim(new.waveform.origin)])
    failures = []
    for on_the_way, program in product(shims, _programs(old, new, homes)):
        try:
            via = _waypoints(program, with_shim(setup, on_the_way), old, new)
            old.follow_to(new, model, via)
            if on_the_way != shim:
                old.follow_to(new, strayed, via)
            return np.vstack([old.row, via, new.row])
        except (InputError, UnreachableError) as failure:
            failures.append(f"no way was found that leads them to the new wells: {failure}")
    raise IonsLostError(failures[0]) if failures else straight


def _new_wells(old: Trapped, new: Trapped) -> list[Well] | None:
    """The well of `new` for each ion of `old`, or None if it has no place for one of them.

    The sum of the squared distances is least, so ions on one line keep their order.
    """
    before, after = old.waveform.program.isotopes, new.waveform.program.isotopes
    costs = np.square(_ion_places(old)[:, None] - _ion_places(new)).sum(axis=-1)
    costs[np.array([[one != other for other in after] for one in before])] = _NEVER
    ions, places = linear_sum_assignment(costs)
    if len(ions) < len(before) or (costs[ions, places] == _NEVER).any():
        return None
    wells = {ion: well for well in new.configuration.wells for ion in well.ions}
    return [wells[place] for place in places.tolist()]


def _ion_places(trapped: Trapped) -> Floats:
    """The x and z (N, 2) of each ion's well. The ions of a crystal are set 1 µm apart, in order."""
    places = np.empty((len(trapped.waveform.program.ions), 2))
    for well in trapped.configuration.wells:
        line = np.array([np.sin(well.heading), np.cos(well.heading)])
        places[list(well.ions)] = (well.x, well.z) + np.outer(range(len(well.ions)), line) * UM
    return places


def _programs(old: Trapped, new: Trapped, homes: Sequence[Well]) -> Iterator[Program]:
    """Programs that carry the ions to their `homes`, at their old frequencies and at the new."""
    wells = old.configuration.wells
    steps = _steps(_groups(wells, homes), homes)
    if not steps:
        return
    ions = [{"species": species.name} for species in old.waveform.program.isotopes]
    at_old = [_starting_well(well, well, old) for well in wells]
    at_new = [_starting_well(well, homes[well.ions[0]], new) for well in wells]
    for starts in [at_old] if at_old == at_new else [at_old, at_new]:
        with suppress(InputError):  # The wells are nearer than a program allows.
            keys = {"ion": ions, "well": starts, "step": steps}
            yield Program.from_dict(keys | {"phases": "tracked", "c3po": False})


def _starting_well(well: Well, like: Well, source: Trapped) -> dict[str, Any]:
    """The `[[well]]` table of `well`, with the frequencies that `like` has in `source`."""
    return {
        "ions": well.ions,
        "x_um": well.x / UM or None,
        "z_um": well.z / UM,
        "frequency_mhz": source.configuration.omega[like.modes[0]] / ANGULAR_MHZ,
        "axial_mhz": like.axial and like.axial / ANGULAR_MHZ,
        "direction": well.direction,
    }


def _groups(wells: Sequence[Well], homes: Sequence[Well]) -> list[_Group]:
    """Sort the old `wells` and the ions' new `homes` into groups that exchange no ion."""
    targets = list(dict.fromkeys(homes))
    feeds = np.array([[any(homes[i] == to for i in w.ions) for to in targets] for w in wells])
    count, labels = connected_components(feeds @ feeds.T)
    groups = []
    for label in range(count):
        sources = [well for well, own in zip(wells, labels, strict=True) if own == label]
        fed = feeds[labels == label].any(axis=0)
        groups.append((sources, [targets[index] for index in np.flatnonzero(fed)]))
    return groups


def _steps(groups: Sequence[_Group], homes: Sequence[Well]) -> list[dict[str, Any]]:
    """The steps for all `groups`. They set out together, so that none is in another's way."""
    first: list[dict[str, Any]] = []
    second: list[dict[str, Any]] = []
    for sources, targets in groups:
        ions = [ion for well in sources for ion in well.ions]
        middle = float(np.mean([well.z for well in targets])) / UM
        if len(sources) > 1:
            first.append({"gate": "merge", "ions": ions, "z_um": middle})
        if len(targets) > 1:
            split = {"gate": "split", "ions": ions, "z_um": [homes[ion].z / UM for ion in ions]}
            (second if len(sources) > 1 else first).append(split)
        source, target = sources[0], targets[0]
        if len(sources) == len(targets) == 1 and (source.x, source.z) != (target.x, target.z):
            across = {"x_um": target.x / UM} if source.x != target.x else {}
            first.append({"gate": "move", "ions": ions, "z_um": middle, **across})
    return [
        step | {"duration_us": _SLOW_US, "with_previous": number > 0}
        for layer in (first, second)
        for number, step in enumerate(layer)
    ]


def _waypoints(program: Program, setup: Setup, old: Trapped, new: Trapped) -> Ints:
    """Rows of codes (K, C) along the steps of `program`, evenly spaced in voltage."""
    lab = assemble(setup, program)
    # Between two waveforms, a static channel can change like any other.
    lines = tuple(replace(line, static=False) for line in lab.wiring.lines)
    path = slow_path(program, replace(lab, wiring=replace(lab.wiring, lines=lines)))
    path = path.clip(*lab.wiring.code_range)
    along = np.append(0, np.abs(np.diff(path, axis=0)).max(axis=1).cumsum())
    farthest = np.abs(_ion_places(old)[:, None] - _ion_places(new)).sum(axis=-1).max()
    evenly = np.linspace(0, along[-1], ceil(farthest / _STRIDE) + _FURTHER_WAYPOINTS)
    return np.round([np.interp(evenly, along, column) for column in path.T]).astype(int).T
