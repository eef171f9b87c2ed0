"""What a whole run will cost the program's states without noise, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.spectrum import Spectrum
from trapctl.compiler.render import Renderer
from trapctl.errors import InputError
from trapctl.gaussian.channel import Channel
from trapctl.gaussian.maps import AffineMap
from trapctl.model.modes import mode_basis, mode_name, mode_order, stationary_basis
from trapctl.model.moments import Spread, generator, rotation_angles
from trapctl.program.program import Program
from trapctl.schedule.crosstalk import find_crosstalk
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration, input_states
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ

WORTH_A_WARNING = 1e-3
_MANY_PHONONS = 0.1
_HOPS = 4
"""Hopping explains a kick of up to this many times what two idle modes share."""
_NEAR_TWICE = 0.1
"""A mode within this share of twice another's frequency is driven by that one's swings."""
_ROUGH_RAMPS = (
    "If rounding is the cause, a DAC with more bits or a narrower span_v leaves less. If not, "
    "longer ramps and journeys do. `trapctl budget` tells which it is."
)


@dataclass(frozen=True)
class Prediction:
    """The infidelity, to second order in the errors. None if a state is too large to say."""

    infidelity: float | None
    warnings: tuple[str, ...]


def predict(
    program: Program, schedule: Schedule, whole: AffineMap, renderer: Renderer
) -> Prediction:
    """That of `program`, whose `schedule` has the map `whole` on all modes in `renderer`'s lab."""
    run = _Run(program, schedule, whole, renderer)
    try:
        spread = Spread.of(input_states(program))
    except InputError as refusal:
        return Prediction(None, (f"No infidelity is predicted: {refusal}",))
    channel = Channel.of(whole, len(schedule.omega_start))
    error = schedule.target().inverse() @ channel.unitary
    terms = generator(error)
    leaks = spread.leak_costs(*channel.own_leaks())
    coherent = spread.variance(terms)
    infidelity = float(-np.expm1(-max(coherent + leaks.sum(), 0.0)))
    warnings = list(run.stirred_modes())
    if infidelity > WORTH_A_WARNING:
        # Hopping costs by the spread of the two states, and by carrying their means across.
        means = np.square(spread.mean).reshape(2, -1).mean(axis=0)
        carried = np.abs(error.ladder()[0]) ** 2 * means
        pairs = spread.pair_variances(terms) + (carried + carried.T) * (1 - np.eye(len(leaks)))
        own = coherent - pairs.sum() / 2
        if leaks.sum() > max(own, pairs.sum() / 2):
            cause = run.leak(int(leaks.argmax()))
        elif pairs.sum() / 2 > own:
            cause = run.hopping(*divmod(int(pairs.argmax()), len(pairs)))
        else:
            cause = run.own_errors(error)
        warnings.insert(0, f"The predicted infidelity is {infidelity:.1e}, without noise. {cause}")
    return Prediction(infidelity, tuple(warnings))


@dataclass(frozen=True, eq=False)
class _Run:
    """Puts the largest error of a run into words, with its remedy."""

    program: Program
    schedule: Schedule
    whole: AffineMap
    renderer: Renderer

    def stirred_modes(self) -> Iterator[str]:
        count = len(self.schedule.omega_start)
        gained = np.abs(self.whole.ladder()[2][count:]) ** 2
        if any(layer.transports for layer in self.schedule.layers):
            before, after = map(self._to_stationary, (self.schedule.start, self.schedule.end))
            _, squeezing, kicks = (after @ self.whole @ before.inverse()).ladder()
            gained = (np.abs(kicks) ** 2 + (np.abs(squeezing) ** 2).sum(axis=1))[count:]
        if gained.max() > _MANY_PHONONS:
            name = mode_name(self.schedule.end, self._axes, count + int(gained.argmax()))
            yield (
                f"The run leaves {gained.max():.2g} phonons in {name}, which carries no state. "
                + _ROUGH_RAMPS
            )

    def _to_stationary(self, configuration: Configuration) -> AffineMap:
        """From the wells' own modes to those whose vacuum stays one, however close the wells."""
        hold = self.renderer.played(
            Layer.between(configuration, configuration, self.renderer.timing.shortest)
        )
        bases = (of(hold.intervals[0], 0, configuration) for of in (mode_basis, stationary_basis))
        return hold.between(0, 0).propagator(*bases)

    def leak(self, mode: int) -> str:
        start, count = self.schedule.start, len(self.schedule.omega_start)
        u, v, _ = self.whole.ladder()
        other = count + int((np.abs(u[count:, mode]) ** 2 + np.abs(v[count:, mode]) ** 2).argmax())
        squares = self.renderer.sampler.crystal(start).modes(start.groups).omega_squared
        omega = np.sqrt(squares.ravel()[mode_order(start)[other]])
        own, taker = (mode_name(start, self._axes, one) for one in (mode, other))
        twice = abs(omega / (2 * start.omega[mode]) - 1) < _NEAR_TWICE
        avoided = "half that mode's frequency" if twice else "that mode"
        return (
            f"Most of it is phonons that pass from {own}, at {start.omega[mode] / ANGULAR_MHZ:.3f} "
            f"MHz, to {taker}, which lies at {omega / ANGULAR_MHZ:.3f} MHz. Keep the memory and "
            f"gate frequencies clear of {avoided}, or move it with axial_mhz or the RF amplitude."
        )

    def hopping(self, first: int, second: int) -> str:
        start, idle = self.schedule.start, self._idle
        if any(len(op.modes) > 1 for layer in self.schedule.layers[1:] for op in layer.operations):
            # Gates have passed these states on. Blame the pair around them that mixes the most.
            mixing = idle.mixing[[first, second]]
            side, other = divmod(int(mixing.argmax()), len(start.omega))
            first, second = (first, second)[side], other
        ions = tuple(sorted(start.mode_ions[mode] for mode in (first, second)))
        named = f"Most of it is hopping between ions {ions[0]} and {ions[1]}"
        meetings = find_crosstalk(self.schedule, idle.coupling)
        crossings = [m for m in meetings if m.kind == "crossing"]
        crossings = [m for m in crossings if m.ions == ions] or [
            m for m in crossings if m.chance > WORTH_A_WARNING / 10 and set(m.ions) & set(ions)
        ]
        if crossings:
            worst = max(crossings, key=lambda meeting: meeting.chance)
            step = self.schedule.layers[worst.layer].operations[0].step
            return (
                f"{named}. In step {step}, ions {worst.ions[0]} and {worst.ions[1]} cross at "
                f"{worst.omega / ANGULAR_MHZ:.3f} MHz. Set a gate_frequency_mhz or memory "
                "frequencies that avoid the crossing, or a shorter ramp_us."
            )
        if self.program.method == "paper":
            return f'{named}, which method = "paper" does not tune out. Use method = "tuned".'
        gap, kappa = idle.gaps[first, second], idle.hopping[first, second]
        adds_up = ", and that adds up from gate to gate" * (len(self.schedule.layers) > 1)
        meant = " If they are meant to exchange, set free = true on the wait." * bool(gap < kappa)
        return (
            f"{named}. They idle {gap / ANGULAR_KHZ:.3g} kHz apart and hop at "
            f"{kappa / ANGULAR_KHZ:.2g} kHz{adds_up}. Set their frequency_mhz farther apart, or "
            f"space the ions wider.{meant}"
        )

    def own_errors(self, error: AffineMap) -> str:
        _, squeezing, kicks = error.ladder()
        phases, squeezing = np.abs(rotation_angles(error)), np.abs(np.diag(squeezing))
        sizes = np.array([phases, squeezing, np.abs(kicks)])
        kind, mode = np.unravel_index(sizes.argmax(), sizes.shape)
        ion, size = self.schedule.start.mode_ions[mode], sizes[kind, mode]
        # A displacement that hops to a neighbour looks like a kick there.
        passed_on = self._idle.mixing[mode] * np.abs(self.schedule.target().inverse().ladder()[2])
        if size == sizes[-1, mode] and size < _HOPS * passed_on.max():
            return self.hopping(int(mode), int(passed_on.argmax()))
        what = f"a phase of {size:.2g} rad", f"a squeeze of r = {size:.2g}", f"a kick of {size:.2g}"
        remedy = _ROUGH_RAMPS
        if self.program.method == "paper":
            remedy = 'The paper\'s recipe is not tuned: use method = "tuned".'
        return f"Most of it is {what[kind]} on ion {ion}. {remedy}"

    @cached_property
    def _idle(self) -> Spectrum:
        start = self.schedule.start
        return Spectrum(np.array(start.omega), self.renderer.coupling(start))

    @property
    def _axes(self) -> Floats:
        return self.renderer.apparatus.ion_axes
