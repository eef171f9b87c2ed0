"""The first draft of a layer: where the ions meet, when they move, and how long it all lasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.echoes import EchoPulse, Stay, decouple
from trapctl.compiler.planning.plan import Draft
from trapctl.compiler.planning.spectrum import Spectrum
from trapctl.compiler.recipes.exchange import Exchange, bare_exchange, tunable
from trapctl.compiler.recipes.recipe import Part, Squeezing, solo
from trapctl.compiler.recipes.shapes import Shape
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import located
from trapctl.program.program import Program
from trapctl.program.steps import DEFAULT_SIGMA, Beamsplitter, Phase, Retune, Swap, Wait
from trapctl.setup.trim import GateTrim, find_trim
from trapctl.units import ANGULAR_MHZ, NS, US

_NEAR_SWAP = 0.1
_FLIP_REACH = 1 / 3
"""How far towards a neighbour's frequency a π phase gate goes."""
_PAPER_REACH = 2 / 3
_CLOSING_REACH = 1 / 6
"""Closing phase gates may come from both sides at once. If they stirred the beat between the ions
of a gate, its angle would depend on them more than on its hold, and tuning would not converge."""
_FINEST_GRID = 10 * NS
_PADDING = 2.6 * US, 10.1 * US
"""The least and most that a layer may be lengthened to end on a beat: 2 % of it, within these."""


@dataclass(frozen=True, eq=False)
class Choreographer:
    """Drafts the layers of `program` for ions with the couplings c_jk (N, N)."""

    program: Program
    coupling: Floats
    pace: Timing
    trims: Sequence[GateTrim] = ()

    @property
    def paper(self) -> bool:
        return self.program.method == "paper"

    def draft(self, gates: Sequence[Gate], omega: Floats, frames: Floats) -> Draft:
        """A layer that is right by the paper's analysis, for ions at `omega` in `frames` (N,)."""
        idle = Spectrum(omega, self.coupling)
        busy, gate_omegas = _while_busy(gates, idle)
        parts = []
        for gate in gates:
            with located(f"step {gate.number}"):
                parts.append(self._part(gate, idle, gate_omegas.get(gate), frames))
                parts[-1].moves(np.inf)  # Refuse a ramp that repels while its step is known.
        none = (None,) * len(omega)
        unending = Draft(
            omega, frames, self.pace, self.paper, tuple(parts), (), none, 0 * omega, np.inf
        )

        busy_until = max(part.reserve for part in parts)
        waited = max(
            (g.step.duration_us * US for g in gates if isinstance(g.step, Wait)), default=0
        )
        flips = self._flips(parts, busy, max(busy_until, waited - self.pace.closing))
        pulses = self._pulses(gates, flips, Spectrum(unending.omega_closing, self.coupling))
        needed = busy_until + replace(unending, pulses=pulses).ending
        if waited >= needed:
            duration = waited
        elif any(gate.ions for gate in gates):
            duration = self._on_a_beat(needed, gates, np.array(unending.omega_end))
        else:
            # A wait lasts what it says, even if that leaves no time for phase gates.
            duration, pulses = waited, none
        draft = replace(
            unending,
            parts=tuple(self._nudgeable(part, flips) for part in parts),
            flips=flips,
            pulses=pulses,
            duration=self.pace.rounded(duration),
        )
        if any(isinstance(part, Squeezing) for part in parts):
            draft = _with_exact_squeezing(draft)
        return draft.closed_by(-draft.leftover_phases(draft.predicted))

    def _part(self, gate: Gate, idle: Spectrum, gate_omega: float | None, frames: Floats) -> Part:
        if not gate.ions:
            return Part(gate, self.pace.opening)
        if gate_omega is None:
            return solo(gate, float(idle.omega[gate.ions[0]]), self.pace, self.paper)
        bare = bare_exchange(gate, idle, gate_omega, self.pace)
        if self.paper:
            return bare
        trim = find_trim(self.trims, gate.ions, gate_omega)
        return tunable(bare, (frames[gate.ions[0]], frames[gate.ions[1]]), trim)

    def _nudgeable(self, part: Part, flips: Sequence[EchoPulse]) -> Part:
        """Let a gate near the swap have a nudge, if the middle of its hold is free."""
        if not isinstance(part, Exchange) or abs(np.cos(part.theta)) > _NEAR_SWAP:
            return part
        if part.hold < 4 * self.pace.ramp or any(flip.ion in part.gate.ions for flip in flips):
            return part
        return replace(part, nudge_shape=Shape(self.pace.ramp))

    def _flips(self, parts: Sequence[Part], busy: Spectrum, end: float) -> tuple[EchoPulse, ...]:
        if not (not self.paper if self.program.c3po is None else self.program.c3po):
            return ()
        stays, starts = [], dict.fromkeys(range(len(busy.omega)), self.pace.opening)
        for part in parts:
            ions = part.gate.ions
            starts |= dict.fromkeys(ions, part.reserve)
            if isinstance(part, Exchange):
                shape = max(
                    (self._pulse(ion, busy, _FLIP_REACH) for ion in ions), key=lambda s: s.duration
                )
                stays.append(Stay(ions, part.hold_start, part.hold_start + part.hold, shape))
                del starts[ions[0]], starts[ions[1]]
        stays += [
            Stay((i,), start, end, self._pulse(i, busy, _FLIP_REACH)) for i, start in starts.items()
        ]
        return decouple(stays, busy)

    def _pulses(
        self, gates: Sequence[Gate], flips: Sequence[EchoPulse], after: Spectrum
    ) -> tuple[Shape | None, ...]:
        """The shape of the closing phase gate of each ion that may need one."""
        ions = range(len(after.omega))
        if self.paper:
            closed = {flip.ion for flip in flips}
        else:
            closed = set(ions) if self.program.phases == "played" else set()
        pulses = [self._pulse(ion, after) if ion in closed else None for ion in ions]
        for gate in gates:
            if isinstance(gate.step, Phase):
                ramp = gate.ramp or self._pulse(gate.ions[0], after).duration
                pulses[gate.ions[0]] = Shape(ramp, gate.step.sigma if self.paper else None)
        return tuple(pulses)

    def _pulse(self, ion: int, spectrum: Spectrum, reach: float = _CLOSING_REACH) -> Shape:
        ramp = max(self.pace.ramp, spectrum.pulse_ramp(ion, _PAPER_REACH if self.paper else reach))
        return Shape(ramp, DEFAULT_SIGMA if self.paper else None)

    def _on_a_beat(self, needed: float, gates: Sequence[Gate], omega: Floats) -> float:
        """Idle neighbours trade κ/Δω of their amplitudes at their beat. End when it is back."""
        if self.paper:
            return needed
        grid = self.pace.grid or _FINEST_GRID
        phases = np.zeros_like(omega)
        for gate in gates:
            if isinstance(gate.step, Phase) and gate.off_beat:
                phases[gate.ions[0]] = np.pi * gate.step.phi_pi
        padding = _PADDING[1] if phases.any() else np.clip(needed / 50, *_PADDING)
        candidates = (np.ceil(needed / grid) + np.arange(padding / grid + 1)) * grid
        return Spectrum(omega, self.coupling).quiet_duration(candidates, phases)


def _while_busy(gates: Sequence[Gate], idle: Spectrum) -> tuple[Spectrum, dict[Gate, float]]:
    """The frequencies in use in the middle of a layer, and where the ions of each gate meet."""
    busy, meetings = idle, {}
    pairs = [gate for gate in gates if isinstance(gate.step, Beamsplitter | Swap)]
    for gate in gates:
        if isinstance(gate.step, Retune):
            busy = busy.tuned(gate.ions, gate.step.frequency_mhz * ANGULAR_MHZ)
        elif isinstance(gate.step, Beamsplitter | Swap) and gate.step.gate_frequency_mhz:
            meetings[gate] = gate.step.gate_frequency_mhz * ANGULAR_MHZ
            busy = busy.tuned(gate.ions, meetings[gate])
    for gate in pairs:
        if gate not in meetings:
            meetings[gate] = busy.gate_omega(gate.ions)
            busy = busy.tuned(gate.ions, meetings[gate])
    return busy, meetings


def _with_exact_squeezing(draft: Draft) -> Draft:
    """Set the depth and timing of each squeezing drive from its Lewis-Riesenfeld transformation."""
    for _ in range(3):
        wanted = replace(draft, paper=False).target
        parts = [
            part.corrected(draft.predicted.block(ions), wanted.block(ions), retune=False)[0]
            if isinstance(part, Squeezing)
            else part
            for part in draft.parts
            for ions in [part.gate.ions]
        ]
        draft = replace(draft, parts=tuple(parts))
    return draft
