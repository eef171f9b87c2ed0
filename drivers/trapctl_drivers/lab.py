"""What a lab must do to be calibrated: play a waveform, and count the shots that say yes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import tau
from typing import Literal, get_args

from trapctl import DeviceError, Waveform
from trapctl.units import MS, NM, US


@dataclass(frozen=True)
class _Experiment:
    """What every experiment has. Each shot of it ends in a yes or a no."""

    waveform: Waveform
    """The waveform to play.

    Only its codes matter, and the ions are cooled and read out at its idle voltages.
    """
    ion: int
    points: tuple[float, ...]
    """The values of whatever the experiment scans."""
    shots: int
    """The number of shots at each point."""


@dataclass(frozen=True)
class Resonance(_Experiment):
    """Drive the cold ion at each frequency (Hz) for the waveform's duration. Yes: it is excited."""


@dataclass(frozen=True)
class Ramsey(_Experiment):
    """Put `ion` in |0⟩ + |1⟩, play the waveform, and close the fringe on `readout` at each phase.

    Yes has the chance [1 + contrast · cos(θ − phase)]/2. A mode of frequency f that is left alone
    for the waveform's duration T gathers θ = 2π (f − reference) T.
    """

    readout: int
    """The ion on which the fringe is closed."""
    reference: float
    """The frequency in Hz of the oscillator that sets the phases of both pulses."""
    frequencies: tuple[float, float] | None = None
    """The idle frequencies in Hz of the modes of `ion` and of `readout`, to which the two pulses
    are tuned. None means `reference` for both in a hold, and else the schedule's frequencies."""


@dataclass(frozen=True)
class Exchange(_Experiment):
    """Put one phonon on `ion` and play the waveform. Yes: `readout` has left its ground state.

    The one point is the length of the gate's hold in seconds, which the waveform already has.
    """

    readout: int
    """The ion whose mode is read."""


@dataclass(frozen=True)
class Position(_Experiment):
    """Image one photon of the ion. Yes: it came from beyond the point, in metres along its z.

    Points count from the ion's well in `waveform.schedule.start`. The ion's axes, here and in the
    other experiments, are that well's, and turn with its heading.
    """


@dataclass(frozen=True)
class Micromotion(_Experiment):
    """Close an optical fringe with two pulses at opposite peaks of the RF, at each phase.

    Yes has the chance [1 + contrast · cos(2ku − phase)]/2, with k the lab's `wavenumber`, and u
    how far micromotion has carried the ion along its `axis` when the RF voltage is highest.
    """

    axis: Literal["x", "y"]


@dataclass(frozen=True)
class Excitation(_Experiment):
    """Cool every mode, play a transport, and read a mode at its end. Yes: that mode is excited.

    The mode is that of `ion` along its own `axis`, and the one point is its frequency in Hz. Only
    a lab that `travels` is sent this.
    """

    axis: Literal["x", "y", "z"]
    back: Waveform
    """The waveform that takes the ions back to the start. It is played after each shot."""


Experiment = Resonance | Ramsey | Exchange | Position | Micromotion | Excitation


@dataclass(frozen=True)
class Glide:
    """Between the experiments of a batch: lead the ions slowly to other idle voltages."""

    waveform: Waveform
    """The outputs are to end at its idle voltages. Nothing is played or counted."""


class IonLostError(DeviceError):
    """An ion has left the trap. A calibration answers with `Lab.reload`, and goes on."""


@dataclass(frozen=True)
class Counts:
    """The outcome of an experiment."""

    hits: tuple[int, ...]
    """How many shots said yes, at each point."""
    time: float
    """When the experiment ended, in seconds on any steady clock, such as `time.time()`."""


class Lab(ABC):
    """A trap with ions in it. Only `measure` must be written.

    Its methods raise `IonLostError` if an ion is gone, and `DeviceError` for any other failure.
    """

    simulated: bool = False
    """Whether the ions are simulated. Real instruments refuse the table of such a lab."""
    coherence_time: float = 20 * MS
    """About how long a motional fringe lasts. No experiment waits more than a part of it."""
    shortest_fringe: float = 12 * US
    """The shortest wait of a `Ramsey` fringe, from the centre of one pulse to that of the next."""
    wavenumber: float = tau / (729 * NM)
    """The k of the light that senses micromotion, projected on the axis, in rad/m."""
    travels: bool = False
    """Whether it measures wherever a waveform idles, takes `Excitation`, and follows `park`."""
    supported_experiments: Collection[type[Experiment]] = frozenset(get_args(Experiment))
    """The kinds of experiment that it can run. `Resonance` is all that a basic table needs."""
    idling: Waveform | None = None
    """The waveform of the step that the batch has reached. After a batch that was cut short, it
    tells from where the ions must be led home. If it is not kept up, they stay where they are."""

    @abstractmethod
    def measure(self, experiment: Experiment) -> Counts:
        """Run an experiment, and count the shots that say yes.

        Args:
            experiment: The waveform, the ion, the points to scan and the shots at each.
        """

    def measure_batch(self, batch: Sequence[Experiment | Glide]) -> Iterable[Counts]:
        """Run many experiments in one round trip, and give the `Counts` of each, in order.

        No experiment of a batch depends on the counts of another, so a lab that pays for each
        upload or kernel can send them all at once. It may yield the counts as they come, and those
        that it has yielded are kept even if it then raises an error.

        Args:
            batch: The experiments, and the glides that lead the ions between them.
        """
        for step in batch:
            self.idling = step.waveform
            if isinstance(step, Glide):
                self.park(step.waveform)
            else:
                yield self.measure(step)

    def reload(self, waveform: Waveform) -> None:
        """Load fresh ions after an `IonLostError`, and return once they are trapped and cold.

        Args:
            waveform: The new ions are to idle under it, in the wells where the program starts.
        """
        with suppress(IonLostError):
            self.park(waveform)  # so that whoever loads by hand finds the wells at home
        raise DeviceError(
            f"{type(self).__name__} has no `reload` method. Load the ions again, and repeat "
            "the run, which goes on from its journal if it has one."
        )

    def resume(self, time: float) -> None:  # noqa: B027 (most labs have nothing to do)
        """Called before a run goes on after an interruption.

        Args:
            time: When its last experiment ended, on the lab's own clock.
        """

    def park(self, waveform: Waveform) -> None:  # noqa: B027 (it is optional)
        """Called when a run ends, however it ends.

        A lab that `travels` is also led from place to place by this, in short steps.

        Args:
            waveform: Holds the best idle voltages known by then.
        """
