"""From a lab's oscilloscope traces to a setup that states each channel's filter and delay."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from trapctl import InputError, Program, Setup, Trap
from trapctl.arrays import Floats
from trapctl.display import Display, Displayed, Listing
from trapctl.errors import located
from trapctl.hardware.filters import Filter
from trapctl.hardware.wiring import Channel, Line, Wiring
from trapctl.model.assembly import assemble
from trapctl.setup.practice import Practice
from trapctl.threads import one_thread
from trapctl.units import KHZ, MHZ, NS
from trapctl_calibration.files.scope import Trace, read_traces
from trapctl_calibration.traces.step import edge
from trapctl_calibration.traces.step_fit import (
    Edge,
    StepFit,
    Stimulus,
    first_crossing,
    first_edge,
    fit_step,
)

TRIGGER, UNUSED = "trigger", "-"
"""The names of a column that holds the DAC's trigger, and of one that is to be passed over."""
_SCOPE_INPUT = re.compile(r"C[1-4]")
"""Some scopes give their own inputs these names, which electrodes have too."""
_MID_STEP = 0.05
"""A trace that is this far from both ends of its step at t = 0 has triggered the scope."""
_FINE_STEP = 2**14
"""The codes of the step whose shape stands for all. Rounding is negligible beside so many."""
_SUSPECT_MISFIT = 3e-3
"""A larger share of the step than this is more than a compensated probe should add."""


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """The filter and the delay of one channel."""

    electrode: str
    source: str
    """The file and the column of its trace."""
    step: StepFit
    cutoff_hz: float | None
    """Where the fitted filter is 3 dB down."""
    stated_cutoff_hz: float | None
    """Where the setup's filter was. Either is None for a filter that never falls so far."""
    delay: float
    """In seconds, counted so that no channel's is negative."""

    @property
    def cutoff_ratio(self) -> float | None:
        """The fitted cut-off over the setup's, if both filters have one."""
        return self.cutoff_hz and self.stated_cutoff_hz and self.cutoff_hz / self.stated_cutoff_hz

    def to_dict(self) -> dict[str, Any]:
        """The fit as JSON values, in SI units."""
        return {
            "electrode": self.electrode,
            "source": self.source,
            "filter": self.step.filter.model_dump(mode="json"),
            "cutoff_hz": self.cutoff_hz,
            "sigma_cutoff_hz": self.cutoff_hz and self.cutoff_hz * self.step.sigma_log_cutoff,
            "stated_cutoff_hz": self.stated_cutoff_hz,
            "delay_s": self.delay,
            "sigma_delay_s": self.step.sigma_start,
            "misfit": self.step.misfit,
        }


@dataclass(frozen=True, eq=False)
class FilterFit(Displayed):
    """What `fit_filters` has found."""

    setup: Setup
    """The lab with the fitted filters and delays, which the compiler then pre-distorts for."""
    channels: tuple[ChannelFit, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, in SI units."""
        return {"channels": [one.to_dict() for one in self.channels], "warnings": self.warnings}

    def display(self) -> Display:
        header = "electrode", "cut-off (kHz)", "from the setup's", "delay (ns)", "misfit", "trace"
        every = Listing(header, list(map(_row, self.channels)))
        changes = [one.cutoff_ratio - 1 for one in self.channels if one.cutoff_ratio]
        delays = [one.delay / NS for one in self.channels]
        worst = max(self.channels, key=lambda one: one.step.sigma_log_cutoff).step
        facts: dict[str, object] = {"channels": len(self.channels)}
        if changes:
            facts["cut-offs"] = (
                f"{100 * min(changes):+z.2f} to {100 * max(changes):+z.2f} % from the setup's, "
                f"each within {100 * worst.sigma_log_cutoff:.2f} %"
            )
        facts["delays"] = f"{min(delays):.1f} to {max(delays):.1f} ns"
        return Display(facts, warnings=self.warnings, details=Display(listings=[every]))


class _Recording(NamedTuple):
    """The fit to one trace."""

    column: int
    """That of its line in the wiring."""
    source: str
    step: StepFit
    clock: str
    """Recordings whose times count from the same event have the same name here."""
    start: float
    """When the DAC began its step, after that event."""


@one_thread()
def fit_filters(
    files: Sequence[str | Path] | Mapping[str, Sequence[str]] | Mapping[Path, Sequence[str]],
    setup: Setup | None = None,
    program: Program | None = None,
) -> FilterFit:
    """Fit the filter and the delay of each channel to oscilloscope traces of a step.

    Args:
        files: CSV files, or a mapping from each file to the electrode of each of its traces. A
            trace can also be "trigger", or "-" to pass it over. Without such names they are taken
            from the file's own, as in `C3+C4+trigger.csv`, or else from its headings.
        setup: The lab. By default the reference trap.
        program: Needed only for the reference trap, whose electrodes follow the ions.
    """
    given = Setup.checked(setup or Setup())
    setup = given.model_copy(update={"calibration": None})
    wiring = assemble(setup, program).wiring if program else setup.wiring(Trap(setup).names)
    named = files if isinstance(files, Mapping) else dict.fromkeys(files, ())
    recordings = [
        recording
        for path, names in named.items()
        for recording in _recordings(Path(path), names, setup, wiring)
    ]
    if not recordings:
        raise InputError("there is no trace of an electrode to fit.")
    delays, unlinked = _delays(recordings, wiring)
    # Of several traces of one channel, the one that tells its filter best is kept.
    best = {r.column: r for r in sorted(recordings, key=lambda r: -r.step.sigma_log_cutoff)}
    channels = tuple(
        ChannelFit(
            wiring.names[column],
            recording.source,
            recording.step,
            _cutoff(recording.step.filter),
            _cutoff(_stated_filter(setup, wiring.lines[column])),
            float(delays[column]),
        )
        for column, recording in sorted(best.items())
    )
    warnings = _warnings(channels, wiring, unlinked, given.calibration)
    fitted = _with_channels(setup, wiring, channels, delays)
    if setup.practice and len(channels) == np.sum(~wiring.static):
        fitted = fitted.model_copy(update={"practice": _still_hidden(setup.practice, channels)})
    return FilterFit(fitted, channels, tuple(warnings))


def _recordings(path: Path, names: Sequence[str], setup: Setup, wiring: Wiring) -> list[_Recording]:
    """Fit each trace of an electrode in the file at `path`."""
    traces = read_traces(path)
    columns = {name: c for c, line in enumerate(wiring.lines) for name in line.electrodes}
    fits: list[tuple[int, str, StepFit]] = []
    triggers: list[float] = []
    with located(path):
        names = _checked_names(names or _own_names(path, traces, list(columns)), traces, columns)
    for trace, name in zip(traces, names, strict=True):
        with located(f"{path}, trace {trace.name} ({name})"):
            if name == TRIGGER:
                triggers.append(first_crossing(trace))
            elif name != UNUSED:
                step = _fit_line(first_edge(trace), columns[name], setup, wiring)
                fits.append((columns[name], f"{path.name}, {trace.name}", step))
    if triggers:
        clock, zero = TRIGGER, triggers[0]
    elif any(_MID_STEP < np.interp(0, s.times, s.fitted) < 1 - _MID_STEP for *_, s in fits):
        clock, zero = str(path), 0.0
    else:
        clock, zero = "the scope's trigger input", 0.0
    return [_Recording(*fit, clock, fit[-1].start - zero) for fit in fits]


def _own_names(path: Path, traces: Sequence[Trace], electrodes: Sequence[str]) -> list[str]:
    """What the name of a file, or else its headings, say of each of its `traces`."""
    known = {name.casefold() for name in (*electrodes, TRIGGER, UNUSED)}
    headings = [trace.name for trace in traces]
    if {part.casefold() for part in path.stem.split("+")} <= known:
        return path.stem.split("+")
    are_inputs = all(map(_SCOPE_INPUT.fullmatch, headings))
    if {heading.casefold() for heading in headings} <= known and not are_inputs:
        return headings
    example = ",".join([*electrodes[: max(len(traces) - 1, 1)], TRIGGER][: len(traces)])
    raise InputError(
        f"nothing says which electrodes its traces {', '.join(headings)} are of. Name them after "
        f"the file, as in {path.name}={example}."
    )


def _checked_names(
    names: Sequence[str], traces: Sequence[Trace], electrodes: Mapping[str, int]
) -> list[str]:
    """The `names` of a file's `traces` as the setup spells them."""
    if len(names) != len(traces):
        raise InputError(
            f"it has {len(traces)} traces ({', '.join(trace.name for trace in traces)}), but "
            f"{len(names)} are named. Write {UNUSED} for one that is to be passed over."
        )
    spellings = {name.casefold(): name for name in (TRIGGER, UNUSED, *electrodes)}
    for name in names:
        if name.casefold() not in spellings:
            guesses = get_close_matches(name.casefold(), spellings, n=1)
            hint = f" Did you mean {spellings[guesses[0]]!r}?" if guesses else ""
            raise InputError(f"no channel of the setup drives an electrode {name!r}.{hint}")
    return [name if name in electrodes else spellings[name.casefold()] for name in names]


def _fit_line(trace: Edge, column: int, setup: Setup, wiring: Wiring) -> StepFit:
    """Fit the `trace` of one line, which has played `step_waveform` or else a plain step."""
    line, zeros = wiring.lines[column], np.zeros(len(wiring.lines), int)
    shares = np.diff(edge(wiring, zeros, zeros + _FINE_STEP)[:, column], prepend=0) / _FINE_STEP
    stimuli = [Stimulus(np.flatnonzero(shares) * wiring.tick, shares[shares != 0])]
    if len(stimuli[0].times) > 1:
        stimuli.append(Stimulus(np.zeros(1), np.ones(1)))
    whole = line.instrument.filtered if line.instrument else lambda filter: filter
    return fit_step(trace, _stated_filter(setup, line), whole, stimuli)


def _stated_filter(setup: Setup, line: Line) -> Filter:
    """The filter that `setup` gives a `line`, without what its instrument adds."""
    own = (channel.filter for channel in setup.channels if channel.electrodes == line.electrodes)
    return next(own, None) or setup.dac.filter


def _delays(recordings: Sequence[_Recording], wiring: Wiring) -> tuple[Floats, int]:
    """The delay (C,) of every line, and the number of groups of traces that share no clock.

    Each step starts at its line's delay plus an unknown time of its clock. Of the delays that fit,
    those nearest the setup's are taken, and then all are shifted so that none is negative.
    """
    stated = np.array([line.delay for line in wiring.lines])
    by_line = np.eye(len(stated))[[recording.column for recording in recordings]]
    clocks = np.array([recording.clock for recording in recordings])
    same_clock = clocks[:, None] == clocks
    less_mean = np.eye(len(clocks)) - same_clock / same_clock.sum(axis=1, keepdims=True)
    late = np.array([recording.start for recording in recordings]) - by_line @ stated
    errors, _, rank, _ = np.linalg.lstsq(less_mean @ by_line, less_mean @ late, rcond=1e-9)
    delays = stated + errors
    return delays - delays.min(initial=0.0), int(by_line.any(axis=0).sum() - rank)


def _with_channels(
    setup: Setup, wiring: Wiring, fits: Sequence[ChannelFit], delays: Floats
) -> Setup:
    """A copy of `setup` whose channels have the filters of `fits`, and these `delays` (C,)."""
    channels = {channel.electrodes: channel for channel in setup.channels}
    filters = {fit.electrode: fit.step.filter for fit in fits}
    for line, delay in zip(wiring.lines, delays.tolist(), strict=True):
        keys: dict[str, Any] = {}
        if (delay_ns := round(delay / NS, 2)) != round(line.delay / NS, 2):
            keys["delay_ns"] = delay_ns
        if line.output.name in filters:
            keys["filter"] = filters[line.output.name]
        if keys:
            channel = channels.get(line.electrodes) or Channel(electrodes=line.electrodes)
            channels[line.electrodes] = channel.model_copy(update=keys)
    return setup.model_copy(update={"channels": tuple(channels.values())})


def _still_hidden(practice: Practice, fits: Sequence[ChannelFit]) -> Practice:
    """The hidden errors of a practice lab, once its setup states the filters of these `fits`.

    They count from the setup, so what is left of them is as large as the errors of the fits.
    """
    cutoff, delay = np.median(
        [(one.step.sigma_log_cutoff, one.step.sigma_start) for one in fits], 0
    )
    left = {
        "filter_percent": round(100 * float(cutoff), 3),
        "delay_ns": round(float(delay) / NS, 2),
    }
    return practice.model_copy(update={k: min(v, getattr(practice, k)) for k, v in left.items()})


def _cutoff(filter: Filter) -> float | None:
    """The lowest frequency in Hz at which `filter` passes half of the power."""

    def excess(frequency: Floats | float) -> Floats:
        return np.asarray(np.abs(filter.transfer(np.asarray(frequency))) ** 2 - 0.5)

    grid = np.geomspace(1e-6 * MHZ, 1e4 * MHZ, 100)
    below = int(np.argmax(excess(grid) < 0))
    return brentq(lambda f: float(excess(f)), grid[below - 1], grid[below]) if below else None


def _warnings(
    fits: Sequence[ChannelFit], wiring: Wiring, groups: int, table: Path | None
) -> Iterator[str]:
    fitted = {fit.electrode for fit in fits}
    moving = (name for name, static in zip(wiring.names, wiring.static, strict=True) if not static)
    if missing := [name for name in moving if name not in fitted]:
        yield f"no trace shows {', '.join(missing)}, so those filters stay as the setup has them."
    if groups > 1:
        yield (
            f"the traces fall into {groups} groups that share no trigger, so the delays between "
            "those are not measured. Record the DAC's trigger or one same electrode in every file."
        )
    if poor := [fit.electrode for fit in fits if fit.step.misfit > _SUSPECT_MISFIT]:
        yield f"the fit misses the trace of {', '.join(poor)}. Check the probe's compensation."
    if table is not None:
        yield (
            f"{table.name} was measured with the old filters, so the new setup leaves it out. "
            "Calibrate again."
        )


def _row(fit: ChannelFit) -> tuple[str, ...]:
    step, cutoff, ratio = fit.step, fit.cutoff_hz, fit.cutoff_ratio
    return (
        fit.electrode,
        f"{cutoff / KHZ:.2f} ± {cutoff * step.sigma_log_cutoff / KHZ:.2f}" if cutoff else "none",
        f"{100 * (ratio - 1):+z.2f} %" if ratio else "",
        f"{fit.delay / NS:.1f} ± {step.sigma_start / NS:.1f}",
        f"{100 * step.misfit:.2f} %",
        fit.source,
    )
