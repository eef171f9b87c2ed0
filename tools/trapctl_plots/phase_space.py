"""Wigner functions and marginals before a run and in its noisy outcome, in the rotating frame."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from trapctl.arrays import Floats
from trapctl.evaluation.fidelity.mode_state import ModeState
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread
from trapctl_sim import Report

_POINTS = 161
"""The points along each axis of a Wigner function. A GKP peak with Δ = 0.3 spans five."""


def draw_states(figure: FigureBase, run: Run, report: Report, ions: Sequence[int]) -> None:
    """Draw a row for each of `ions`: its Wigner function before and after, and the marginals."""
    assert report.state is not None
    spread, unwind = Spread.of(run.states), AffineMap.rotation(-run.schedule.frames[-1])
    maps = AffineMap.identity(len(run.states)), unwind @ run.target
    rows = figure.subplots(len(ions), 3, squeeze=False, width_ratios=[1, 1, 2])
    for ion, (left, middle, right) in zip(ions, rows, strict=True):
        before, target = (ModeState.after(one, run.states, spread, ion) for one in maps)
        after = report.state.mode_state(ion)
        if report.tdse:
            target = ModeState.from_density(report.tdse.target.reduced(ion))
        if run.entangled is not None:
            own = np.moveaxis(run.entangled, ion, 0).reshape(run.entangled.shape[ion], -1)
            before = ModeState.from_density(own @ own.conj().T / np.vdot(own, own))
        reach = max(_reach(one, spread, ion) for one in maps)
        x = np.linspace(-reach, reach, _POINTS)
        _draw_wigner(left, before, x, f"ion {ion} before")
        _draw_wigner(middle, after, x, f"ion {ion} after")
        fine = np.linspace(-reach, reach, 3 * _POINTS)
        right.fill_between(fine, before.marginal(fine), color="0.85", label="before")
        right.plot(fine, after.marginal(fine), linewidth=2, label="after")
        right.plot(fine, target.marginal(fine), "k--", linewidth=0.7, label="target")
        right.set(xlabel="x", ylabel="probability density", xlim=(-reach, reach))
        right.legend(frameon=False, fontsize="small", loc="upper right")


def _reach(unitary: AffineMap, spread: Spread, ion: int) -> float:
    """The reach of the axes: three standard deviations past the mean after `unitary`."""
    rows = unitary.matrix[ion :: unitary.modes]
    deviations = np.sqrt(np.vecdot(rows @ spread.covariance, rows))
    return max(4.0, float((np.abs(rows @ spread.mean) + 3 * deviations).max()))


def _draw_wigner(axes: Axes, mode: ModeState, x: Floats, title: str) -> None:
    """Draw one Wigner function. None passes ±1/π, so one colour scale serves them all."""
    box = (x[0], x[-1], x[0], x[-1])
    peak = 1 / np.pi
    axes.imshow(mode.wigner(x, x), "RdBu_r", vmin=-peak, vmax=peak, origin="lower", extent=box)
    axes.set(xlabel="x", ylabel="p")
    axes.set_title(title, fontsize="medium")
