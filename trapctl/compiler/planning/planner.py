"""The first plan of a layer: where the modes meet, when they move, and how long it all lasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.echoes import WORTH_A_FLIP, EchoPulse, Stay, decouple
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.planning.spectrum import Spectrum
from trapctl.compiler.recipes.compact import compacted
from trapctl.compiler.recipes.exchange import (
    Exchange,
    PaperExchange,
    paper_exchange,
    tuned_exchange,
)
from trapctl.compiler.recipes.recipe import Recipe, Trap
from trapctl.compiler.recipes.shapes import Shape
from trapctl.compiler.recipes.single import single
from trapctl.compiler.recipes.travel import free_wait, journeys
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import TooFastError, UnreachableError, located
from trapctl.program.program import Program
from trapctl.program.steps import DEFAULT_SIGMA, Beamsplitter, Phase, Retune, Swap, Wait
from trapctl.ramps.invariant import check_confining
from trapctl.ramps.profiles import Profile
from trapctl.schedule.regrouping import check_no_collision
from trapctl.schedule.wells import Configuration, Well, starting_configuration
from trapctl.setup.trim import GateTrim, find_trim
from trapctl.units import ANGULAR_MHZ, NS, US

_ECHO_REACH = 1 / 3
"""How far towards a neighbour's frequency an echo pulse goes."""
_PAPER_REACH = 2 / 3
_CLOSING_REACH = 1 / 6
"""Closing phase gates may come from both sides at once, and should not stir the beat between."""
_FINEST_GRID = 10 * NS
_PADDING = 2.6 * US, 10.1 * US
"""The least and most that a layer may be lengthened to end on a beat: 2 % of it, within these."""
_GATE_FREQUENCIES_TRIED = 3


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans the layers of `program` for `trap`, with `timing`, and with a lab's `trims`."""

    program: Program
    trap: Trap
    timing: Timing
    trims: tuple[GateTrim, ...] = ()

    @property
    def paper(self) -> bool:
        return self.program.method == "paper"

    def plan(self, gates: Sequence[Gate], start: Configuration, frames: Floats) -> LayerPlan:
        """The layer of `gates` before any tuning, from `start` and the `frames` (M,) so far."""
        waits = [getattr(gate.step, "settle_us", None) or np.inf for gate in gates]
        brisk = replace(self, timing=self.timing.settling_within(max(waits) * US))
        return brisk._plan(gates, start, frames)

    def _plan(self, gates: Sequence[Gate], start: Configuration, frames: Floats) -> LayerPlan:
        idle = Spectrum(np.array(start.omega), self.trap.coupling(start))
        busy, recipes = _asked_for(gates, idle), []
        travelling = journeys(gates, start, self.trap, self.timing, self.program)
        for gate in gates:
            with located(f"step {gate.number}"):
                recipes.append(travelling.get(gate) or self._recipe(gate, start, frames, busy))
            if isinstance(recipes[-1], PaperExchange):
                busy = busy.tuned(gate.modes, recipes[-1].omega_gate)

        waited = max(
            (g.step.duration_us * US for g in gates if isinstance(g.step, Wait)), default=0
        )
        until = max(waited - self.timing.closing, *(recipe.end for recipe in recipes))
        echoes, none = self._echoes(recipes, start, busy, until), (None,) * len(frames)
        recipes = [self._with_twist(recipe, echoes) for recipe in recipes]
        end = self.trap.completed(_arrival(start, recipes))
        plan = LayerPlan(
            start,
            end,
            frames,
            self.timing,
            self.paper,
            tuple(recipes),
            echoes,
            none,
            0 * frames,
            0.0,
        )
        shaped = replace(plan, closing_shapes=self._closing_shapes(plan, idle.coupling))
        if waited >= shaped.needed:
            plan, duration = shaped, waited
        elif any(not isinstance(gate.step, Wait) for gate in gates):
            after = Spectrum(np.array(end.omega), idle.coupling)
            padded = partial(self._on_a_beat, gates=gates, after=after)
            trims = shaped.folded.any() and not waited
            plan, duration = (
                replace(shaped, padded=padded if trims else None),
                padded(shaped.needed),
            )
        else:
            # A wait lasts what it says, even if that leaves no time for phase gates.
            plan, duration = replace(plan, echoes=()), waited
        plan = replace(plan, duration=self.timing.rounded(duration))
        check_no_collision(plan.layer)
        return plan

    def _recipe(self, gate: Gate, start: Configuration, frames: Floats, busy: Spectrum) -> Recipe:
        step, recipe = gate.step, Recipe(gate, self.timing.opening, None)
        if isinstance(step, Beamsplitter | Swap):
            recipe = self._exchange(gate, start, busy)
        elif not isinstance(step, Wait):
            recipe = single(gate, start, self.trap, self.timing, self.paper)
        elif step.free:
            recipe = free_wait(gate, start, self.trap, frames)
        for track in recipe.tracks(np.inf):
            if isinstance(track.profile, Profile):
                check_confining(track.profile)
        return recipe

    def _exchange(self, gate: Gate, start: Configuration, others: Spectrum) -> Recipe:
        assert isinstance(gate.step, Beamsplitter | Swap)
        if gate.step.gate_frequency_mhz:
            choices = [gate.step.gate_frequency_mhz * ANGULAR_MHZ]
        else:
            best = others.gate_omegas(gate.modes, self.timing)[:_GATE_FREQUENCIES_TRIED]
            choices = [*best, float(others.omega[list(gate.modes)].mean())]
        for omega_gate in choices:
            try:
                bare = paper_exchange(gate, start, omega_gate, self.trap, self.timing)
                break
            except UnreachableError as error:
                if omega_gate == choices[-1] or isinstance(error, TooFastError):
                    raise
        if self.paper:
            return bare
        at_home = bare.z == bare.z_gate and start.wells == self._first_wells
        place = None if at_home else bare.z_gate
        tuned = tuned_exchange(bare, find_trim(self.trims, gate.step.ions, omega_gate, place))
        return compacted(tuned) if gate.is_compact and isinstance(tuned, Exchange) else tuned

    @cached_property
    def _first_wells(self) -> tuple[Well, ...]:
        return starting_configuration(self.program).wells

    def _with_twist(self, recipe: Recipe, echoes: Sequence[EchoPulse]) -> Recipe:
        """Let an exchange have a twist, if the middle of its hold is free."""
        if not isinstance(recipe, Exchange) or any(e.mode in recipe.gate.modes for e in echoes):
            return recipe
        return replace(recipe, twist_shape=Shape(min(self.timing.ramp, recipe.shape.duration)))

    def _echoes(
        self, recipes: Sequence[Recipe], start: Configuration, busy: Spectrum, end: float
    ) -> tuple[EchoPulse, ...]:
        if not (not self.paper if self.program.c3po is None else self.program.c3po):
            return ()
        stays, starts = [], dict.fromkeys(_controlled(start, recipes), self.timing.opening)
        for recipe in recipes:
            modes = recipe.gate.modes
            starts |= {mode: recipe.end for mode in modes if mode in starts}
            if isinstance(recipe, PaperExchange):
                shapes = (self._pulse(mode, busy, _ECHO_REACH) for mode in modes)
                shape = max(shapes, key=lambda shape: shape.duration)
                stays.append(Stay(modes, *recipe.sure_hold, shape))
                del starts[modes[0]], starts[modes[1]]
        stays += [Stay((m,), t, end, self._pulse(m, busy, _ECHO_REACH)) for m, t in starts.items()]
        return decouple(stays, busy, self.program.echo_above or WORTH_A_FLIP) if stays else ()

    def _closing_shapes(self, plan: LayerPlan, coupling: Floats) -> tuple[Shape | None, ...]:
        """That of the closing phase gate of each mode that may need one."""
        after = Spectrum(plan.omega_closing, coupling)
        if self.paper:
            closed = {echo.mode for echo in plan.echoes}
        else:
            played = self.program.phases == "played"
            closed = set(_controlled(plan.start, plan.recipes)) if played else set()
        shapes = [self._pulse(m, after) if m in closed else None for m in range(len(plan.frames))]
        for gate in (recipe.gate for recipe in plan.recipes):
            if isinstance(gate.step, Phase):
                ramp = gate.ramp or self._pulse(gate.modes[0], after).duration
                shapes[gate.modes[0]] = Shape(ramp, gate.step.sigma if self.paper else None)
        return tuple(shapes)

    def _pulse(self, mode: int, spectrum: Spectrum, reach: float = _CLOSING_REACH) -> Shape:
        clear = spectrum.pulse_ramp(mode, _PAPER_REACH if self.paper else reach)
        return Shape(max(self.timing.ramp, clear), DEFAULT_SIGMA if self.paper else None)

    def _on_a_beat(self, needed: float, gates: Sequence[Gate], after: Spectrum) -> float:
        """Idle neighbours trade κ/Δω of their amplitudes at their beat. End when it is back."""
        if self.paper or all(gate.is_compact and gate.off_beat for gate in gates):
            return needed
        grid = self.timing.grid or _FINEST_GRID
        phases = np.zeros_like(after.omega)
        for gate in gates:
            if isinstance(gate.step, Phase) and gate.off_beat:
                phases[gate.modes[0]] = np.pi * gate.step.phi_pi
        # A compact gate that recurs is worth a wait for all beats, since it is then tuned once.
        patient = phases.any() or any(gate.is_compact for gate in gates)
        padding = _PADDING[1] if patient else np.clip(needed / 50, *_PADDING)
        candidates = (np.ceil(needed / grid) + np.arange(padding / grid + 1)) * grid
        return after.quiet_duration(candidates, phases)


def _asked_for(gates: Sequence[Gate], idle: Spectrum) -> Spectrum:
    """`idle`, with the frequencies that `gates` name for the middle of their layer."""
    for gate in gates:
        if isinstance(gate.step, Retune):
            idle = idle.tuned(gate.modes, gate.step.frequency_mhz * ANGULAR_MHZ)
        elif isinstance(gate.step, Beamsplitter | Swap) and gate.step.gate_frequency_mhz:
            idle = idle.tuned(gate.modes, gate.step.gate_frequency_mhz * ANGULAR_MHZ)
    return idle


def _controlled(start: Configuration, recipes: Sequence[Recipe]) -> list[int]:
    """The modes on which phase gates can be played: each well's first, unless a recipe objects."""
    barred = {mode for recipe in recipes if not recipe.takes_phases for mode in recipe.gate.modes}
    return [well.modes[0] for well in start.wells if well.modes[0] not in barred]


def _arrival(start: Configuration, recipes: Sequence[Recipe]) -> Configuration:
    """Where `recipes` leave the wells of `start`."""
    tracks = sorted((t for recipe in recipes for t in recipe.tracks(np.inf)), key=lambda t: t.start)
    omega = {t.mode: t.profile.omega_end for t in tracks if isinstance(t.profile, Profile)}
    wells = [well for recipe in recipes for well in recipe.gate.wells]
    return start.with_omega(omega, omega.values()).with_wells(wells)
