"""Draws gate.png from the compiled Hong-Ou-Mandel example: `python docs/images/draw_gate.py`."""

from importlib.resources import files
from pathlib import Path

import numpy as np

import trapctl
import trapctl_sim
from trapctl.gaussian.maps import AffineMap
from trapctl.units import ANGULAR_MHZ
from trapctl_plots import save_figure
from trapctl_plots.figures import new_figure
from trapctl_plots.timeline import TimeAxis
from trapctl_sim.observables.history import maps_until
from trapctl_sim.observables.populations import transition

program = trapctl.Program.load(str(files("trapctl_cli") / "examples" / "hom.toml"))
run = trapctl_sim.dry_run(program, ideal=True).run
timeline, start = TimeAxis.of(run.schedule), run.schedule.omega_start
times = timeline.samples(500)
places, omega = timeline.place(times), np.sqrt(run.schedule.omega_squared(times))

figure = new_figure(8, 4.8)
above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
above.plot(places, omega / ANGULAR_MHZ, linewidth=2, label=["ion 0", "ion 1"])
above.set(ylabel="frequency (MHz)", ylim=(2.3, 2.92))
above.legend(loc="lower center", ncols=2, frameon=False)
for place, height, text in [
    (0.01, 2.82, "memory frequency"),
    (0.01, 2.35, "memory frequency"),
    (0.09, 2.72, "ramp"),
    (0.20, 2.62, "hold at the gate frequency"),
    (0.60, 2.68, "ramp back"),
    (0.85, 2.85, "phase gates"),
]:
    above.text(place, height, text)

maps = maps_until(run.computing, start, times)
local = [AffineMap.rebasing(start, now) @ one for now, one in zip(omega, maps, strict=True)]
for colour, ends, label in [
    ("0.2", [(1, 1)], "one phonon on each ion"),
    ("C2", [(2, 0), (0, 2)], "both on the same ion"),
]:
    chances = [sum(transition(one, (1, 1), end) for end in ends) for one in local]
    below.plot(places, chances, color=colour, linewidth=2, label=label)
below.set(xlabel=timeline.label, ylabel="probability")
below.legend(loc="center right", frameon=False)
for axes in (above, below):
    timeline.mark_times(axes)
save_figure(figure, Path(__file__).with_name("gate.png"))
