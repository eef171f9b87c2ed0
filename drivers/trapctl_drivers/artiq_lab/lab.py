"""The `Lab` that has the ARTIQ experiment do its measuring."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from math import tau
from typing import Any, Self, get_args

import numpy as np

from trapctl import DeviceError, Program, Setup, Waveform
from trapctl.hardware.codes import Codes
from trapctl.program.start import starting_configuration
from trapctl.schedule.wells import Configuration
from trapctl_drivers.artiq_lab.crate import WIRING_KEYS, LabCrate
from trapctl_drivers.artiq_lab.link import ExperimentLink, Message
from trapctl_drivers.export.cards import place_number
from trapctl_drivers.lab import (
    Counts,
    Exchange,
    Excitation,
    Experiment,
    Glide,
    Lab,
    Micromotion,
    Ramsey,
    Resonance,
)

_Row = tuple[int, ...]
_Way = tuple[_Row, ...]
"""Rows of codes that lead in short steps from the ions' home to another place."""
_Traces = dict[tuple[str, bool], Message]
"""The waveforms of a batch, by their checksum and by whether they only bring the ions back."""
_ASTRAY = -1
"""The number for a place at which no `Gate` may start."""


class ArtiqLab(Lab):
    """A lab whose ARTIQ runs the experiment that `trapctl artiq` writes.

    What the lab can do is asked of the experiment, so that must be running. A batch is one message
    and one run of a kernel. With each of its entries goes the whole way from the ions' home, so the
    experiment can take them home at any time, and bring them back after a pause.

    Args:
        setup: The lab, with its channels on Fastinos or on Shuttlers, and perhaps on Zotinos.
        program: Gives the ions, and their home.
        address: "artiq" on this computer, or "artiq:PORT" or "artiq://HOST:PORT".
    """

    def __init__(self, setup: Setup, program: Program, address: str = "artiq") -> None:
        self._crate = LabCrate(setup)
        self._home = place_number(starting_configuration(program))
        self._way: _Way = ()
        self._ways: dict[_Row, _Way] = {}
        self._link = ExperimentLink(address)
        said = self._link.greeting
        ours = self._crate.description
        if any(said["crate"].get(key) != ours.get(key) for key in WIRING_KEYS):
            self.close()
            raise DeviceError(
                f"{self._link.name} was written for other cards or channels than this setup has. "
                "Run `trapctl artiq` with this setup, and restart the experiment."
            )
        self.supported_experiments = frozenset(
            kind for kind in get_args(Experiment) if kind.__name__ in said["experiments"]
        )
        self.coherence_time, self.wavenumber = said["coherence_time"], said["wavenumber"]
        self.travels, self.simulated = said["travels"], said["simulated"]
        # The centres of two π pulses are at least one pulse apart, and it takes time to set one up.
        self.shortest_fringe = 2 * said["pi_time"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up, so that another trapctl can use the lab. The experiment leads the ions home."""
        self._link.close()

    def measure(self, experiment: Experiment) -> Counts:
        (counts,) = self.measure_batch([experiment])
        return counts

    def measure_batch(self, batch: Sequence[Experiment | Glide]) -> Iterator[Counts]:
        way, tasks = self._way, []
        traces: _Traces = {}
        for number, entry in enumerate(batch, 1):
            codes = self._crate.checked(entry.waveform.codes)
            place = place_number(entry.waveform.schedule.start)
            if isinstance(entry, Glide):
                ends_at_home = number == len(batch) and place == self._home
                way = self._way_to(self._crate.row(codes), way, ends_at_home)
                tasks.append(self._task("Glide", codes, way, _ASTRAY if way else place))
                continue
            way = () if place == self._home else way
            # In the middle of a transport's shot, the ions are not where it starts.
            place = _ASTRAY if isinstance(entry, Excitation) else place
            task = self._task(type(entry).__name__, codes, way, place) | _pulse_settings(entry)
            tasks.append(task | {"traces": self._played(entry, traces)})
        if any(isinstance(entry, Glide) for entry in batch):
            # If this batch is cut short, the experiment leads the ions home. The caller, who finds
            # no `idling`, then starts from there too.
            self._way = ()
        request = {"home": self._home, "traces": list(traces.values()), "tasks": tasks}
        with closing(self._link.ask(request)) as answers:
            for answer in answers:
                yield Counts(tuple(answer["hits"]), answer["time"])
        self._way = way

    def park(self, waveform: Waveform) -> None:
        list(self.measure_batch([Glide(waveform)]))

    def reload(self, waveform: Waveform) -> None:
        self._way = ()
        task = self._task("Reload", self._crate.checked(waveform.codes), (), self._home)
        list(self._link.ask({"home": self._home, "traces": [], "tasks": [task]}))

    def _way_to(self, row: _Row, present: _Way, ends_at_home: bool) -> _Way:
        """The way to the `row` of a glide, for ions that have come along the `present` way.

        A row that was passed before keeps its way. A new one is one step further on, unless it
        `ends_at_home`: it is then the row under which the ions are to be left.
        """
        if row not in self._ways and not ends_at_home:
            self._ways[row] = (*present, row)
        return self._ways.get(row, ())

    def _task(self, kind: str, codes: Codes, way: _Way, place: int) -> Message:
        row, settling = self._crate.row(codes), self._crate.settling_time
        return {"kind": kind, "way": way, "row": row, "place": place, "settling_s": settling}

    def _played(self, experiment: Experiment, traces: _Traces) -> list[int]:
        """What each shot plays by DMA, as numbers among a batch's `traces`, to which it is added.

        A single row of codes needs no trace.
        """
        played = [(experiment.waveform.codes, False)]
        if isinstance(experiment, Excitation):
            played.append((experiment.back.codes, True))
        numbers = []
        for codes, is_back in played:
            if not codes.largest_steps.any():
                continue
            key = codes.checksum, is_back
            if key not in traces:
                checked = self._crate.checked(codes)
                playable = self._crate.nearest_playable(checked) if is_back else checked
                traces[key] = self._crate.trace(playable)
            numbers.append(list(traces).index(key))
        return numbers


def _pulse_settings(experiment: Experiment) -> dict[str, Any]:
    """All that the lab's pulses need to know, with the best known frequency of each mode."""
    waveform, ion = experiment.waveform, experiment.ion
    start, end = waveform.schedule.start, waveform.schedule.end
    readout = experiment.readout if isinstance(experiment, Ramsey | Exchange) else ion
    frequencies = _frequencies(start)
    opening, closing = frequencies[ion], _frequencies(end)[readout]
    match experiment:
        case Resonance():
            opening = closing = float(np.mean(experiment.points))
        case Excitation():
            closing = experiment.points[0]
        case Ramsey(frequencies=(opening, closing)):
            pass
        case Ramsey() if readout == ion and not waveform.codes.largest_steps.any():
            opening = closing = experiment.reference
    frequencies[ion] = opening
    if readout != ion:
        frequencies[readout] = closing
    poses = start.poses[list(start.ion_modes)]
    axis = experiment.axis if isinstance(experiment, Micromotion | Excitation) else "x"
    return {
        "ion": int(ion),
        "readout": int(readout),
        "axis": "xyz".index(axis),
        "points": [float(point) for point in experiment.points],
        "shots": int(experiment.shots),
        "duration_s": waveform.duration,
        "reference_hz": float(experiment.reference) if isinstance(experiment, Ramsey) else 0.0,
        "opening_hz": float(opening),
        "closing_hz": float(closing),
        "wells": np.column_stack([frequencies, poses]).tolist(),
    }


def _frequencies(configuration: Configuration) -> list[float]:
    """The frequency in Hz that is asked of each ion's mode."""
    return [configuration.omega[mode] / tau for mode in configuration.ion_modes]
