"""Evolve a wavefunction through a run, in a basis and with steps that are shown to suffice.

The harmonic motion is known exactly, and is applied once, at the end. Only the cubic and quartic
terms are stepped. The wavefunction holds the computing modes, and every other mode that those terms
are estimated to excite.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.optimize import minimize

from trapctl.arrays import Floats, Ints
from trapctl.errors import UnreachableError
from trapctl.evaluation.run import Run
from trapctl.gaussian.hamiltonian import Hamiltonian, ModeBasis
from trapctl.gaussian.maps import AffineMap
from trapctl.model.modes import mode_basis
from trapctl.model.states import fock_amplitudes
from trapctl.nonlinear.cells import AnharmonicityAt
from trapctl.nonlinear.estimate import first_order_error
from trapctl.nonlinear.interaction import Interaction, played_anharmonicity
from trapctl.schedule.layers import Schedule
from trapctl_sim.tdse.basis import Basis
from trapctl_sim.tdse.gaussian import transformed
from trapctl_sim.tdse.magnus import interaction_states
from trapctl_sim.tdse.wavefunction import Input, InputState, Wavefunction

TRUNCATION = 1e-7
"""The weight that may lie outside the basis and at its edge. It is a tenth of what the forward
model resolves."""
_STEP_SHARE = 2e-3
_STEP_FLOOR = 1e-5
"""The steps are halved until the state moves by less than `_STEP_FLOOR`, plus `_STEP_SHARE` of what
the anharmonic terms do to it.

The infidelity is then right to about 0.4 %, or to 1e-10.

The infidelity is then right to about 0.4 %, or to 1e-10.
"""
_WORTH_A_MODE = 1e-5
"""Another mode joins the wavefunction if it is excited with this chance. For smaller chances first
order is exact, and they are simply added to the infidelity."""
_FIRST_OTHER_PHONONS = 3
"""The other modes' first bound on phonons: the least that has one phonon inside the edge."""
_VACUUM_RADIUS = 3
"""In phase space, the vacuum's Gaussian falls to `TRUNCATION` within about this radius."""
_SPARE_PHONONS = 4
"""The two totals at the edge of the basis, and two more for a quartic term to reach into."""


@dataclass(frozen=True)
class Effort:
    """The most work that a solution may take."""

    workspace: int
    """The most complex numbers that may be held at once, as `Basis.workspace` counts them."""
    phonons: int
    steps: int


FULL_EFFORT = Effort(workspace=25_000_000, phonons=10_000, steps=2048)
"""The effort for a user who has asked for this solver: about 3 GB of memory."""
BRIEF_EFFORT = Effort(workspace=400_000, phonons=1_000, steps=64)
"""The effort for a run that is handed over unasked: a few seconds."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a run. Both states are in the frame that rotates at the memory frequencies."""

    final: Wavefunction
    target: Wavefunction
    infidelity: float
    infidelity_after_phases: float
    truncation_error: float
    """The weight of the input that was cut off, and the most that ever lay at the basis's edge."""
    step_error: float
    """The most by which the infidelity can differ from that with half as many steps."""
    steps: int
    """The number of time steps. It is zero without anharmonic terms, since the rest needs none."""
    other_modes: tuple[int, ...] = ()
    """The modes without a state that follow the computing modes in the wavefunction, by their
    places in `mode_order`. Their phonons are those that the anharmonic terms have added."""
    other_loss: float = 0.0
    """The loss to all further modes, to first order, which the two infidelities include."""

    @property
    def phonons(self) -> int:
        """The basis holds the states with at most this many phonons in all computing modes."""
        return self.final.basis.phonons


@dataclass(frozen=True, eq=False)
class _Stepped:
    """The state in the interaction picture at the end of the run."""

    state: Wavefunction
    edge_weights: Floats
    """The most that lay at the edges of the basis on the way: see `Wavefunction.edge_weights`."""
    steps: int = 0
    change: float = 0.0
    """The distance from the state with half as many steps."""
    converged: bool = True


def solve_run(run: Run, effort: Effort = FULL_EFFORT) -> Solution:
    """Evolve the input of `run` with all its anharmonic terms, and compare it with the target."""
    state = [*map(fock_amplitudes, run.states)] if run.entangled is None else run.entangled
    modes = mode_basis(run.hamiltonian.intervals[0], 0, run.schedule.start)
    terms = played_anharmonicity(run.played.apparatus) if run.played else None
    return solve(run.hamiltonian, terms, run.schedule, state, modes, run.actual, effort)


def solve_run_if_quick(run: Run) -> Solution | None:
    """The result of `solve_run` if it takes only a few seconds, and otherwise None."""
    try:
        return solve_run(run, BRIEF_EFFORT)
    except UnreachableError:
        return None


def solve(
    hamiltonian: Hamiltonian,
    anharmonicity: AnharmonicityAt | None,
    schedule: Schedule,
    state: InputState,
    modes: ModeBasis | None = None,
    harmonic: AffineMap | None = None,
    effort: Effort = FULL_EFFORT,
) -> Solution:
    """Solve the Schrödinger equation, and judge the outcome by the gates of a schedule.

    Args:
        hamiltonian: The harmonic part.
        anharmonicity: The cubic and quartic terms along it, if there are any.
        schedule: It gives the target of the M computing modes.
        state: The input of those modes. All others start in their ground states.
        modes: All modes at the start, the computing ones first. By default each coordinate is a
            computing mode.
        harmonic: The map of the computing modes without the anharmonic terms. By default it is
            found from `hamiltonian`, with one of its first M coordinates for each.
        effort: A run that needs more is refused.
    """
    modes, count = modes or ModeBasis.of(schedule.omega_start), len(schedule.omega_start)
    if harmonic is None:
        last = np.append(schedule.omega_end, modes.omega[count:])
        harmonic = hamiltonian.propagator(modes, last).block(range(count))
    unwind = AffineMap.rotation(-schedule.frames[-1])
    played, wanted = unwind @ harmonic, unwind @ schedule.target()

    given = Input.of(state, count)
    beyond = given.beyond
    held = int(np.argmax(beyond <= TRUNCATION / 2))
    basis = Basis(count, max(_phonons_after(held, played), _phonons_after(held, wanted)))
    _check_affordable(basis, held, effort)
    interaction, others, other_loss = None, np.empty(0, int), 0.0
    if anharmonicity is not None and hamiltonian.duration > 0:
        interaction = Interaction(hamiltonian, anharmonicity, modes)
        others, other_loss = _other_modes(interaction, given)
        basis = Basis(count, basis.phonons, len(others), _FIRST_OTHER_PHONONS * bool(len(others)))

    while True:
        _check_affordable(basis, held, effort)
        start = given.cut(basis)
        stepped = _Stepped(start, np.zeros(2))
        if interaction is not None:
            stepped = _stepped(interaction, np.append(np.arange(count), others), start, effort)
        final, target = transformed(stepped.state, played), transformed(start, wanted)
        lost = np.max([stepped.edge_weights, final.edge_weights, target.edge_weights], axis=0)
        lost[0] += beyond[basis.phonons :].max(initial=0)
        if lost.sum() <= TRUNCATION:
            break
        basis = _enlarged(basis, *(lost > TRUNCATION / 2))

    infidelity = final.infidelity(target)
    turns = np.angle(np.diag((played @ wanted.inverse()).ladder()[0]))
    after_phases = min(infidelity, best_turns(final, target, turns)[0])
    step_error = stepped.change * (2 * infidelity**0.5 + stepped.change)
    if not stepped.converged:
        raise UnreachableError(
            f"the TDSE has not converged in {stepped.steps} steps: its infidelity of "
            f"{infidelity:.1e} may be off by {step_error:.1e}. Simulate a shorter part of the "
            "program, or use the harmonic solver, which gives a range."
        )
    return Solution(
        final,
        target,
        infidelity + other_loss * (1 - infidelity),
        after_phases + other_loss * (1 - after_phases),
        float(lost.sum()),
        step_error,
        stepped.steps,
        tuple(others.tolist()),
        other_loss,
    )


def best_turns(final: Wavefunction, target: Wavefunction, turns: Floats) -> tuple[float, Floats]:
    """The least infidelity of `final` after rotating each computing mode, and those angles.

    The search starts once from no rotation, and once from the angles `turns`.
    """
    basis, terms = final.basis, final.overlap_terms(target)
    numbers = basis.occupations[:: basis.shape[1], : basis.modes].astype(float)

    def infidelity(angles: Floats) -> tuple[float, Floats]:
        turned = terms * np.exp(-1j * (numbers @ angles))[:, None]
        overlaps = turned.sum(axis=0)
        slopes = -2 * (turned @ overlaps.conj()).imag @ numbers
        return 1 - float(np.linalg.norm(overlaps)) ** 2, slopes

    searches = (
        minimize(infidelity, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        for start in (np.zeros_like(turns), turns)
    )
    best = min(searches, key=lambda search: search.fun)
    return max(0.0, float(best.fun)), best.x


def _other_modes(interaction: Interaction, given: Input) -> tuple[Ints, float]:
    """The modes without a state that the wavefunction needs, and what all the rest cost."""
    states = given.each_mode
    if len(states) == len(interaction.modes.omega):
        return np.empty(0, int), 0.0
    estimate = first_order_error(interaction, states)
    needed = np.array(estimate.excitations) > _WORTH_A_MODE
    return len(states) + np.flatnonzero(needed), float(np.array(estimate.losses)[~needed].sum())


def _phonons_after(phonons: int, by: AffineMap) -> int:
    """A first guess at the basis, from how far the map carries a ball in phase space."""
    radius = np.sqrt(phonons + _VACUUM_RADIUS**2)
    reach = radius * np.linalg.norm(by.matrix, 2) + np.linalg.norm(by.shift) / np.sqrt(2)
    # The cap keeps the guess for a lost ion an ordinary integer.
    return round(float(phonons + _SPARE_PHONONS + min(reach, 1e6) ** 2 - radius**2))


def _enlarged(basis: Basis, computing: bool, others: bool) -> Basis:
    """`basis` with more phonons in the `computing` modes, in the `others`, or in both."""
    return replace(
        basis,
        phonons=ceil(1.25 * basis.phonons) + 2 if computing else basis.phonons,
        other_phonons=ceil(1.5 * basis.other_phonons) if others else basis.other_phonons,
    )


def _check_affordable(basis: Basis, held: int, effort: Effort) -> None:
    """Refuse a `basis` beyond `effort`. The input itself has up to `held` phonons."""
    if basis.phonons <= effort.phonons and basis.workspace <= effort.workspace:
        return
    most = 0
    while most < effort.phonons and replace(basis, phonons=most + 1).workspace <= effort.workspace:
        most += 1
    fits = held + _SPARE_PHONONS <= most
    cause = "this run drives the ions" if fits else "these states and their evolution reach"
    others = (
        f", beside {basis.other_phonons} in the {basis.other_modes} other modes that a resonance "
        "excites"
    )
    raise UnreachableError(
        f"the TDSE solver can hold {most} phonons on {basis.modes} ions"
        f"{others if basis.other_modes else ''}, but {cause} up to about {basis.phonons}. Use the "
        "harmonic solver, which needs no basis and estimates the anharmonic error, or try fewer "
        "ions or smaller states."
    )


def _stepped(
    interaction: Interaction, inputs: Ints, start: Wavefunction, effort: Effort
) -> _Stepped:
    """Halve the steps until the state stays put, or until it has outgrown its basis."""
    # Steps that span several gates would agree with each other by averaging, and both be wrong.
    samples = interaction.samples(interaction.first_flow(inputs), len(inputs))
    swaps = sum(sample.quadrature.hopping_angle for sample in samples) / np.pi
    steps, coarse = min(round(swaps) or 1, effort.steps // 2), None
    while True:
        fine, edges = start, np.zeros(2)
        for fine in interaction_states(interaction, inputs, start, steps):
            edges = np.maximum(edges, fine.edge_weights)
        if coarse is not None:
            change = fine.distance(coarse)
            converged = change <= _STEP_FLOOR + _STEP_SHARE * fine.distance(start)
            if converged or edges.sum() > TRUNCATION or steps >= effort.steps:
                return _Stepped(fine, edges, steps, change, converged)
        steps, coarse = 2 * steps, fine
