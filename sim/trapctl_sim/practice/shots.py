"""What the noise of a setup does to the shots of an experiment. Each shot is a run of its own."""

from dataclasses import replace
from math import log2, sqrt
from typing import NamedTuple

import numpy as np

from trapctl import Program, Setup, Waveform, compile_program
from trapctl.arrays import Complexes, Floats
from trapctl.caching import cached_method
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes, Segment
from trapctl.model.assembly import assemble
from trapctl.model.calibration import as_fitted
from trapctl.model.playback import Playback
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline

_PAIRS = 128
"""The noise is sampled by so many pairs of opposite runs. They give a contrast to about 5 %."""
_FEW_PAIRS = 16
"""So many pairs do if they show the noise to be slight. They give its effect to about a third."""
_SLIGHT_NOISE = 0.02
"""Noise is slight if it takes less than this share of a fringe's contrast."""
_DURATIONS_AN_OCTAVE = 6
"""The noise is sampled on a grid of durations, which is at most 6 % from that of any waveform."""


class NoiseSamples(NamedTuple):
    """S samples of the noise, each as a map that acts on W modes before the waveform does."""

    maps: Floats
    """(S, 2W, 2W + 1): the matrix of each map, with its shift as a last column."""

    @classmethod
    def of(cls, maps: list[AffineMap]) -> "NoiseSamples":
        """Stack `maps`."""
        matrices, shifts = zip(*((one.matrix, one.shift) for one in maps), strict=True)
        return cls(np.concatenate([matrices, np.array(shifts)[..., None]], axis=-1))

    def ladders(self, then: AffineMap | None = None) -> tuple[Complexes, Complexes]:
        """The u (S, W, W) and the α (S, W) of a → u a + α, for the noise and `then` another map."""
        maps, size = self.maps, self.maps.shape[1] // 2
        if then is not None:
            maps = then.matrix @ maps
            maps[..., -1] += then.shift
        a = maps[:, :size] + 1j * maps[:, size:]
        passive, kicks = (a[..., :size] - 1j * a[..., size:-1]) / 2, a[..., -1] / sqrt(2)
        return np.asarray(passive, complex), np.asarray(kicks, complex)

    @property
    def contrast(self) -> float:
        """The contrast that the noise leaves the worst of the modes' Ramsey fringes."""
        passive, kicks = self.ladders()
        fringes = np.einsum("sjj,sj->j", passive, np.exp(-(np.abs(kicks) ** 2))) / len(kicks)
        return float(fringes.real.min())


class ShotNoise:
    """Samples of the noise, each as a map that acts on the ions before the waveform does.

    Args:
        setup: The lab, with its `[noise]` table.
        program: Gives the ions. A wait has the noise that they feel where they idle.
    """

    def __init__(self, setup: Setup, program: Program) -> None:
        self._noise = setup.total_noise
        nominal = as_fitted(setup).model_copy(update={"calibration": None})
        resting = program.model_copy(update={"steps": ()})
        self._idle = compile_program(resting, nominal)
        self._playback = Playback(assemble(nominal, resting), self._idle.codes.idle)
        self._of_wait = cached_method(self._sample_wait)
        self._of_gates: dict[str, NoiseSamples] = {}

    def during(self, waveform: Waveform, playback: Playback) -> NoiseSamples:
        """The samples for a waveform that changes its codes, as `playback` plays it.

        Gates that differ only by a few percent in the length of their hold share their samples.
        """
        codes = waveform.codes
        *segments, last = codes.segments
        if segments:
            index = max(range(len(segments)), key=lambda n: segments[n].ticks * segments[n].is_hold)
            hold = segments[index]
            ticks = (
                hold.ticks + _on_grid(codes, codes.duration) - round(codes.duration / codes.tick)
            )
            if hold.is_hold and ticks >= playback.electronics.settling_ticks:
                segments[index] = replace(hold, ticks=ticks)
                codes = replace(codes, segments=(*segments, last))
        if codes.checksum not in self._of_gates:
            self._of_gates[codes.checksum] = self._sample(replace(waveform, codes=codes), playback)
        return self._of_gates[codes.checksum]

    def waiting(self, duration: float) -> NoiseSamples:
        """The samples for a wait of about so many seconds."""
        return self._of_wait(_on_grid(self._idle.codes, duration))

    def _sample_wait(self, ticks: int) -> NoiseSamples:
        codes = replace(self._idle.codes, segments=(Segment.hold(self._idle.codes.idle, ticks),))
        return self._sample(replace(self._idle, codes=codes), self._playback)

    def _sample(self, waveform: Waveform, playback: Playback) -> NoiseSamples:
        played = PlayedCodes(playback, waveform.codes, self._noise)
        run = Run(playback.hamiltonian(waveform.codes), waveform.schedule, waveform.program, played)
        timeline = Timeline(run)
        ensemble = Ensemble(timeline, Exposure(timeline).of_noise(self._noise))
        few = NoiseSamples.of(
            ensemble.opposites(_FEW_PAIRS, np.random.default_rng(self._noise.seed))
        )
        if few.contrast > 1 - _SLIGHT_NOISE:
            return few
        return NoiseSamples.of(ensemble.opposites(_PAIRS, np.random.default_rng(self._noise.seed)))


def _on_grid(codes: Codes, duration: float) -> int:
    """The ticks of `codes` in the duration of the grid that is nearest `duration`."""
    steps = round(_DURATIONS_AN_OCTAVE * log2(duration / codes.tick))
    return round(2 ** (steps / _DURATIONS_AN_OCTAVE))
