"""The field solver: a chip of 50 electrodes, its growth with the panels, and beside bempp-cl.

Times are CPU time on all threads together. For the peer, set BEMPP_PYTHON to the Python of an
environment with bempp-cl.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import shapely

from benchmarks.result import Row
from trapctl.arrays import Floats
from trapctl.trap import jets
from trapctl.trap.solids.faces import Conductor, Prism
from trapctl.trap.solids.field import potential_jets
from trapctl.trap.solids.panels import Panels, panels_of
from trapctl.trap.solids.refinement import Goal, SurfaceCharges, solve
from trapctl.units import NM, UM

Range = tuple[float, float]
Box = tuple[Range, Range, Range]
"""The ranges of x, y and z, in µm."""

_PEER_CELLS = (6, 4)
"""The mean widths of the peer's cells, in µm."""


def measure() -> Iterator[Row]:
    _solved(_five_wires(), 0.1)  # so that compiling is not timed
    yield from _growth()
    if python := os.environ.get("BEMPP_PYTHON"):
        yield from _beside_bempp(python)
    else:
        yield Row("A field beside bempp-cl", "not run: `make bench` sets up its environment")


def _mirrored(x: Range, y: Range, z: Range) -> list[Box]:
    return [(x, y, z), ((-x[1], -x[0]), y, z)]


def _slotted(segments: int) -> list[list[Box]]:
    """Ground, RF and DC electrodes, 2 µm thick, beside a slot and 8 µm above a ground plane."""
    top, whole, end = (-2, 0), (-3000, 3000), 40 * segments + 2.5
    ground = _mirrored((30, 2000), (-12, -10), whole) + _mirrored((650, 2000), top, whole)
    for z in ((-3000, -end), (end, 3000)):
        ground += _mirrored((145, 650), top, z)
    starts = 80 * (np.arange(segments) - segments / 2)
    dc = [[box] for z in starts for box in _mirrored((145, 645), top, (z + 2.5, z + 77.5))]
    return [ground, _mirrored((60, 140), top, whole), *dc]


def _five_wires() -> list[list[Box]]:
    """Ground, RF and six DC electrodes as thin sheets, with gaps of 5 µm."""
    sheet, whole = (0, 0), (-300, 300)
    segments = (-300, -55), (-50, 50), (55, 300)
    dc = [[box] for z in segments for box in _mirrored((105, 300), sheet, z)]
    return [[((-20, 20), sheet, whole)], _mirrored((25, 100), sheet, whole), *dc]


def _solved(chip: Sequence[Sequence[Box]], tolerance: float | None) -> tuple[SurfaceCharges, float]:
    """The solution for a `chip`, and the CPU time from its drawing to its charges."""
    start = time.process_time()
    corners = []
    for boxes in chip:
        prisms = [
            Prism(shapely.box(x[0], z[0], x[1], z[1]), y[0], y[1])
            for x, y, z in np.array(boxes) * UM
        ]
        corners.append(Conductor(prisms=prisms).panels(NM))
    owners = np.repeat(np.arange(len(chip)), [len(own) for own in corners])
    drawn = panels_of(np.concatenate(corners), owners)
    solution = solve(drawn, np.eye(len(chip))[:, 1:], Goal(tolerance), lambda done, total: None)
    return solution, time.process_time() - start


def _growth() -> Iterator[Row]:
    few, quick = _solved(_slotted(2), 0.1)
    many, slow = _solved(_slotted(25), None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    yield Row(
        f"Field of a slotted chip with 50 DC electrodes, to {100 * many.errors.max():.2f} %",
        f"{slow:.0f} s, {peak / 1e9:.1f} GB, {len(many.panels)} panels",
    )
    panels = len(many.panels) / len(few.panels)
    yield Row(
        f"A smaller one, with {panels:.1f} times fewer panels",
        f"{quick:.1f} s",
        ratio=f"{slow / quick:.0f} times less",
    )


def _beside_bempp(python: str) -> Iterator[Row]:
    chip = _five_wires()
    exact = _solved(chip, 1e-4)[0]
    ours = [_solved(chip, tolerance) for tolerance in (0.1, 0.02, 0.005, 0.002)]
    meshes = [_graded_triangles(chip, cell) for cell in _PEER_CELLS]
    with tempfile.TemporaryDirectory() as folder:
        problem, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        arrays = {f"triangles {k}": mesh["corners"][:, :3] / UM for k, mesh in enumerate(meshes)}
        for k, mesh in enumerate(meshes):
            arrays[f"volts {k}"] = np.eye(len(chip))[mesh["conductor"], 1:]
        np.savez(problem, allow_pickle=False, **arrays)
        peer = Path(__file__).with_name("field_solver_peer.py")
        subprocess.run([python, "-I", peer, problem, result], check=True, capture_output=True)
        with np.load(result) as stored:
            found = dict(stored)
    for k, mesh in enumerate(meshes):
        charges = np.zeros((3 * len(mesh), len(chip) - 1))
        charges[::3] = found[f"charges {k}"] * UM
        error, seconds = _error(mesh, charges, exact), float(found[f"seconds {k}"])
        errors = [_error(solution.panels, solution.charges, exact) for solution, _ in ours]
        quickest = next((j for j, own in enumerate(errors) if own <= error), -1)
        yield Row(
            f"Field of a five-wire trap, beside {len(mesh)} graded triangles",
            f"{ours[quickest][1]:.1f} s, error {100 * errors[quickest]:.2f} %",
            f"bempp-cl: {seconds:.1f} s, error {100 * error:.2f} %",
            f"{seconds / ours[quickest][1]:.1f}×",
        )


def _graded_triangles(chip: Sequence[Sequence[Box]], cell: float) -> Panels:
    """A mesh as an expert would make it: crowded towards every edge, and stretched along z."""

    def graded(ends: Range, step: float) -> Floats:
        count = int(np.ceil(np.sqrt(40 * (ends[1] - ends[0])) / step))
        return np.interp(-np.cos(np.linspace(0, np.pi, count + 1)), [-1, 1], ends) * UM

    corners, owners = [], []
    for owner, boxes in enumerate(chip):
        for x, _, z in boxes:
            grid = np.stack(np.meshgrid(graded(x, cell), 0, graded(z, 1.5 * cell)), axis=-1)[0]
            a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
            halves = np.stack([a, b, c, c, a, c, d, d], axis=2).reshape(-1, 4, 3)
            corners.append(halves)
            owners += [owner] * len(halves)
    return panels_of(np.concatenate(corners), np.array(owners))


def _error(panels: Panels, charges: Floats, exact: SurfaceCharges) -> float:
    """The largest relative error of any electrode's curvature, at the null above the origin."""
    site = exact.sites.points[:1]
    found = jets.tensor(potential_jets(panels, charges, site, 2)[0], 2)
    true = jets.tensor(potential_jets(exact.panels, exact.charges, site, 2)[0], 2)
    errors, sizes = np.linalg.norm([found - true, true], 2, axis=(2, 3))
    return float(max(errors[0] / sizes[0], errors[1:].max() / sizes[1:].max()))
