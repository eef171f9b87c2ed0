"""The largest noiseless error of a run in words, with what would lessen it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.evaluation.evaluate import Evaluation
from trapctl.evaluation.run import Run
from trapctl.model.modes import mode_basis, mode_name
from trapctl.model.moments import generator, rotation_angles
from trapctl.schedule.crosstalk import find_crosstalk
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ

_MANY_PHONONS = 0.1
"""A mode that carries no state is worth a warning from this many phonons on, which is more than
sideband cooling leaves."""
_HOPS = 4
"""Hopping explains a kick of up to this many times the amplitude that two idle modes share."""
_NEAR_TWICE = 0.1
"""A mode within this share of twice another's frequency is driven by that one's oscillation."""
_NOTABLE_CROSSING = 1e-4
"""A crossing at which a phonon hops with this chance is a tenth of an error worth a warning."""
_ROUGH_RAMPS = "Longer ramps or a DAC with more bits leave less, and `trapctl budget` tells which."


def explain(evaluation: Evaluation) -> str:
    """A few sentences on the largest cause of error in `evaluation`, and on its remedy."""
    run = evaluation.run
    if evaluation.nonlinear.high > evaluation.harmonic_infidelity:
        return evaluation.nonlinear.explanation
    terms, spread = generator(run.error), run.spread
    leaks = spread.leak_costs(*run.channel.own_leaks())
    # Hopping costs by the spread of the two states, and by carrying their means across.
    means = np.square(spread.mean).reshape(2, -1).mean(axis=0)
    carried = np.abs(run.error.ladder()[0]) ** 2 * means
    pairs = spread.pair_variances(terms) + (carried + carried.T) * (1 - np.eye(len(leaks)))
    hopping = pairs.sum() / 2
    own = spread.variance(terms) - hopping
    if leaks.sum() > max(own, hopping):
        return _leak(run, int(leaks.argmax()))
    if hopping > own:
        return _hopping(run, *divmod(int(pairs.argmax()), len(pairs)))
    return _own_error(run)


def stirred_modes(run: Run) -> Iterator[str]:
    """A warning if `run` leaves many phonons in a mode that carries no state."""
    count, gained = len(run.states), run.stray_phonons
    if gained.max() > _MANY_PHONONS:
        end = run.schedule.end
        name = mode_name(end, end.ion_frames, count + int(gained.argmax()))
        yield (
            f"The run leaves {gained.max():.2g} phonons in {name}, which carries no state. "
            + _ROUGH_RAMPS
        )


@dataclass(frozen=True, eq=False)
class _IdleModes:
    """The computing modes as they idle at the start of `run`."""

    run: Run

    @cached_property
    def coupling(self) -> Floats:
        """c_jk (M, M) between the modes of different wells."""
        start, interval = self.run.schedule.start, self.run.hamiltonian.intervals[0]
        vectors = mode_basis(interval, 0, start).vectors[:, : len(start.omega)]
        wells = np.array([well.modes[0] for well in start.mode_wells])
        return np.asarray(vectors.T @ interval.coupling[0] @ vectors * (wells[:, None] != wells))

    @property
    def hopping(self) -> Floats:
        """The hopping rates |κ_jk| (M, M)."""
        omega = self.run.schedule.omega_start
        return np.asarray(np.abs(self.coupling) / np.sqrt(np.outer(omega, omega)))

    @property
    def gaps(self) -> Floats:
        """|ω_j − ω_k| (M, M)."""
        omega = self.run.schedule.omega_start
        return np.asarray(np.abs(omega[:, None] - omega))

    @property
    def mixing(self) -> Floats:
        """(M, M): about the share of its amplitude that one mode passes to another, at most 1."""
        rates = self.gaps + self.hopping
        return np.asarray(self.hopping / np.where(rates > 0, rates, 1.0))


def _leak(run: Run, mode: int) -> str:
    """Name the mode without a state that takes the most from the computing `mode`."""
    start, count = run.schedule.start, len(run.states)
    u, v, _ = run.whole.ladder()
    other = count + int((np.abs(u[count:, mode]) ** 2 + np.abs(v[count:, mode]) ** 2).argmax())
    omega = mode_basis(run.hamiltonian.intervals[0], 0, start).omega[other]
    giver, taker = (mode_name(start, start.ion_frames, one) for one in (mode, other))
    twice = abs(omega / (2 * start.omega[mode]) - 1) < _NEAR_TWICE
    avoided = "half that mode's frequency" if twice else "that mode"
    return (
        f"Most of it is phonons that pass from {giver}, at {start.omega[mode] / ANGULAR_MHZ:.3f} "
        f"MHz, to {taker}, which lies at {omega / ANGULAR_MHZ:.3f} MHz. Keep the memory and "
        f"gate frequencies clear of {avoided}, or move it with axial_mhz or the RF amplitude."
    )


def _hopping(run: Run, first: int, second: int) -> str:
    """Say why phonons have hopped between the states that started in two computing modes."""
    schedule, idle = run.schedule, _IdleModes(run)
    if any(len(op.modes) > 1 for layer in schedule.layers[1:] for op in layer.operations):
        # Gates have passed these states on. Blame the pair around them that mixes the most.
        side, other = divmod(int(idle.mixing[[first, second]].argmax()), len(run.states))
        first, second = (first, second)[side], other
    ions = tuple(sorted(schedule.start.mode_ions[mode] for mode in (first, second)))
    named = f"Most of it is hopping between ions {ions[0]} and {ions[1]}"
    crossings = [m for m in find_crosstalk(schedule, idle.coupling) if m.kind == "crossing"]
    suspects = [m for m in crossings if m.ions == ions] or [
        m for m in crossings if m.chance > _NOTABLE_CROSSING and set(m.ions) & set(ions)
    ]
    if suspects:
        worst = max(suspects, key=lambda meeting: meeting.chance)
        step = schedule.layers[worst.layer].operations[0].step
        return (
            f"{named}. In step {step}, ions {worst.ions[0]} and {worst.ions[1]} cross at "
            f"{worst.omega / ANGULAR_MHZ:.3f} MHz. Set a gate_frequency_mhz or memory "
            "frequencies that avoid the crossing, or a shorter ramp_us."
        )
    if run.program.method == "paper":
        return f'{named}, which method = "paper" does not tune out. Use method = "tuned".'
    if any(layer.start.groups != layer.end.groups for layer in schedule.layers):
        return f"{named}, while their wells merge or split. A shorter duration_us leaves less."
    gap, kappa = idle.gaps[first, second], idle.hopping[first, second]
    adds_up = ", and that adds up from gate to gate" if len(schedule.layers) > 1 else ""
    meant = " If they are meant to exchange, set free = true on the wait." if gap < kappa else ""
    return (
        f"{named}. They idle {gap / ANGULAR_KHZ:.3g} kHz apart and hop at "
        f"{kappa / ANGULAR_KHZ:.2g} kHz{adds_up}. Set their frequency_mhz farther apart, or "
        f"space the ions wider.{meant}"
    )


def _own_error(run: Run) -> str:
    """Name the largest phase, squeeze or kick that a single mode is left with."""
    _, squeezing, kicks = run.error.ladder()
    sizes = np.abs([rotation_angles(run.error), np.diag(squeezing), kicks])
    kind, mode = np.unravel_index(sizes.argmax(), sizes.shape)
    ion, size = run.schedule.start.mode_ions[mode], sizes[kind, mode]
    # A displacement that hops to a neighbour looks like a kick there.
    passed_on = _IdleModes(run).mixing[mode] * np.abs(run.target.inverse().ladder()[2])
    if size == sizes[-1, mode] and size < _HOPS * passed_on.max():
        return _hopping(run, int(mode), int(passed_on.argmax()))
    what = f"a phase of {size:.2g} rad", f"a squeeze of r = {size:.2g}", f"a kick of {size:.2g}"
    remedy = _ROUGH_RAMPS
    if run.program.method == "paper":
        remedy = 'The paper\'s recipe is not tuned: use method = "tuned".'
    return f"Most of it is {what[kind]} on ion {ion}. {remedy}"
