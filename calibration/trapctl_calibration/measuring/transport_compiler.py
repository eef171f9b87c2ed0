"""Compiling the transports of a program one at a time, with the trial trims of a calibration."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import floor

import numpy as np

from trapctl import Program
from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.pacing import Pacer
from trapctl.compiler.pipeline import sampler_for
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.planning.traps import LabTrap
from trapctl.compiler.render import Renderer
from trapctl.compiler.scheduling import layers_of
from trapctl.compiler.way_back import strides, way_out
from trapctl.errors import UnreachableError
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.hardware.codes import Segment
from trapctl.margins import Margin
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_map, mode_order
from trapctl.model.playback import Playback
from trapctl.model.trims import TimedRoute
from trapctl.ramps.profiles import SmoothRamp
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.timing import Timing
from trapctl.schedule.wells import Configuration
from trapctl.setup.trim import TransportTrim
from trapctl.trap.crystal import Crystal, IonsLostError

_SLOWINGS = 1, 2, 4
"""The way back takes so many times as long as the transport: the first that the DACs can play."""


class TransportCompiler:
    """Compiles the transports of a program one at a time, with trial trims.

    Args:
        program: The program that the transports belong to.
        apparatus: The model of the lab, which has no trims of transports yet.
    """

    def __init__(self, program: Program, apparatus: Apparatus) -> None:
        # As in a calibrated lab, the Kerr term is cancelled only if the program asks for that.
        self._program = program.model_copy(update={"cancel_kerr": bool(program.cancel_kerr)})
        self._renderer = Renderer(sampler_for(self._program, apparatus))
        self._latest: tuple[Layer, Renderer] | None = None

    def layers(self) -> list[Layer]:
        """The program's layers, with its transports as slow as the compiler will make them.

        The gates are fitted on the reduced model alone. Tuning them on their codes takes most of a
        compilation's time, and changes neither the way nor the duration of a transport.
        """
        renderer, trap = self._renderer, LabTrap(self._renderer)

        def playable(plan: LayerPlan) -> tuple[Layer, None] | Margin:
            if plan.motion.transports:
                renderer.check_size(plan.motion)
                if isinstance(played := renderer.played(plan.motion, rounded=False), Margin):
                    return played
            return plan.layer, None

        planner = Planner(self._program, trap, renderer.timing)
        pacer = Pacer(planner, playable, renderer.quick_margin)
        return [layer for layer, _ in layers_of(self._program, trap, pacer.make)]

    def held_volts(self, layers: Sequence[Layer]) -> Floats:
        """The voltages (H, C) of all holds in `layers`."""
        spans = (span for layer in layers for span in self._renderer.clock.spans(layer))
        holds = dict.fromkeys(span.start for span in spans if not span.tracks)
        return np.array([self._renderer.sampler.hold(hold) for hold in holds])

    def alone(self, layer: Layer, transport: TimedRoute) -> Layer:
        """Make a layer of one `transport` of `layer`, with whatever else is played on the way."""
        timing = self._renderer.timing
        start, end, tracks = next(s for s in layer.busy_spans() if transport.departure < s[1])
        # A shift by whole steps of the DAC's grid leaves the transport the same samples.
        shift = timing.rounded(timing.opening) - floor(start / timing.grid) * timing.grid
        shifted = tuple(replace(track, start=track.start + shift) for track in tracks)
        duration = timing.rounded(end + shift + timing.closing)
        ends = layer.configuration(start), layer.configuration(end)
        return Layer.between(*ends, duration, shifted)

    def segments(self, layer: Layer, trim: TransportTrim | None = None) -> list[Segment]:
        """The codes that the compiler would play for `layer`, if the table had any `trim`."""
        renderer = self._renderer_of(layer)
        return (renderer.with_trims([trim]) if trim else renderer).segments(layer)

    def _renderer_of(self, layer: Layer) -> Renderer:
        """A renderer that has seen no other tracks, so that a resumed run finds the same codes."""
        if self._latest is None or self._latest[0].tracks != layer.tracks:
            self._latest = layer, Renderer(self._renderer.sampler)
        return self._latest[1]

    def kicks(self, layer: Layer, segments: Sequence[Segment]) -> Complexes:
        """The α (3N,) that the model expects `segments` to leave in the modes at `layer`'s end."""
        return _kicks(self._renderer_of(layer).playback, layer, segments)

    def kicks_of_unknown_steps(self, layer: Layer, segments: Sequence[Segment]) -> Floats:
        """About the |α| (3N,) that the DACs' unmeasured steps add when `segments` play `layer`.

        The codes are played on the model, and on DACs that are drawn from the same data sheet.
        """
        lab, rng = self._renderer.apparatus, np.random.default_rng(0)
        modes = len(mode_order(layer.end))
        if not lab.wiring.converters:
            return np.zeros(modes)
        lines = (
            replace(line, converter=line.converter and line.converter.unit(rng))
            for line in lab.wiring.lines
        )
        drawn = replace(lab, wiring=replace(lab.wiring, lines=tuple(lines)))
        row, near = segments[0].codes[0], lab.places(layer.start)
        try:
            other = Playback(drawn, row, near, accuracy=self._renderer.playback.accuracy)
            return np.abs(_kicks(other, layer, segments) - self.kicks(layer, segments))
        except IonsLostError:
            return np.full(modes, np.inf)

    def way_back(self, layer: Layer) -> tuple[Layer, list[Segment]]:
        """A layer that leads the ions back after `layer`, and its codes.

        The codes of `layer` in reverse would not do. They anticipate the filters' lag, so played
        backwards they double it, which can throw the ions out of their wells.
        """
        timing = self._renderer.timing
        *faster, slowest = (_reversed(layer, timing, slowing) for slowing in _SLOWINGS)
        for back in faster:
            with suppress(UnreachableError):
                return back, self._renderer.segments(back)
        return slowest, self._renderer.segments(slowest)

    def rough_segments(self, layer: Layer, trim: TransportTrim) -> list[Segment]:
        """Codes for `layer` with this `trim` that are found quickly, and are right to α ≈ 0.2."""
        return self._renderer_of(layer).rough_segments(layer, trim)

    def hamiltonian(self, layer: Layer) -> Hamiltonian:
        """What the ions feel during `layer`, before its voltages are rounded."""
        played = self._renderer_of(layer).played(layer, rounded=False)
        if isinstance(played, Margin):
            raise UnreachableError(played.cause)
        return played

    def crystal(self, configuration: Configuration) -> Crystal:
        """The ions at rest in the wells of `configuration`."""
        return self._renderer.sampler.crystal(configuration)

    def slow_path(self, layers: Sequence[Layer]) -> list[Ints] | None:
        """Rows of codes (C,) that lead the ions in short steps from home through `layers`.

        A waveform's own codes will not do, since they are pre-distorted and hold nothing when they
        rest. The result is None if the ions follow no slow path.
        """
        lab = self._renderer.apparatus
        path = np.vstack([self._renderer.row(lab.start), *way_out(layers, self._renderer)])
        found = strides(lab, path, lab.places(lab.start))
        return None if found is None else list(found[0][1:])


def _kicks(playback: Playback, layer: Layer, segments: Sequence[Segment]) -> Complexes:
    played = playback.play(segments[0].codes[0], segments, playback.apparatus.places(layer.start))
    return mode_map(played, layer.start, layer.end).ladder()[2]


def _reversed(layer: Layer, timing: Timing, slowing: int) -> Layer:
    """The travel and the changes of frequency of `layer` in reverse, `slowing` times slower.

    Phase gates and drives are left out, since the ions are cooled again afterwards.
    """
    last, opening = max(track.end for track in layer.tracks), timing.rounded(timing.opening)

    def start_of(track: Track) -> float:
        return opening + slowing * (last - track.end)

    tracks = []
    for track, path in layer.paths():
        waypoints, heights = path.waypoints[::-1], path.heights[::-1]
        back = replace(path, waypoints=waypoints, heights=heights, duration=slowing * path.duration)
        origin = layer.start.mode_wells[track.mode]
        tracks.append(
            Track(track.mode, start_of(track), back, origin if origin.is_shared else None)
        )
    for track, ramp in layer.ramps():
        if ramp.omega_end != ramp.omega_start:
            undone = SmoothRamp(ramp.omega_end, ramp.omega_start, slowing * ramp.duration)
            tracks.append(Track(track.mode, start_of(track), undone))
    duration = timing.rounded(max(track.end for track in tracks) + timing.closing)
    in_order = tuple(sorted(tracks, key=lambda track: track.start))
    return Layer.between(layer.end, layer.start, duration, in_order)
