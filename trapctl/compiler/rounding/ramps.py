"""Rounding a block so that it neither kicks the ions, nor squeezes them, nor shifts their phases.

Rounding noise at a mode's frequency displaces it. Noise shaping takes most of that noise away, and
a search over whole steps cancels what is left. The search uses the linear sensitivity of the ions
to each code, so its result is played on the full model, and searched again until that agrees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.rounding.search import RampSearch
from trapctl.compiler.rounding.shaping import noise_shaped, weak_patterns
from trapctl.compiler.voltages.blocks import BlockSolver, kicks_of, undriven_modes
from trapctl.compiler.voltages.shimming import cancelling_change
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.playback import Burst, Unrounded
from trapctl.model.played_sensitivity import burst_sensitivity
from trapctl.model.sensitivity import Sensitivity
from trapctl.model.sidebands import Sidebands
from trapctl.schedule.layers import Layer
from trapctl.setup.trim import TransportTrim

_PHASE_WEIGHT = 2.0
"""How much more GKP states lose to a unit of phase, hopping or squeezing than to one of α."""
_QUIET = 8e-6
"""The |α| that may be left on a lone ion. It costs a GKP state with Δ = 0.3 about 1e-9."""
_HARMLESS_SPECTATOR_KICK = 0.015
"""The |α| that may be left in a mode that carries no state: 2e-4 phonons."""
_ROUNDS = 5
"""Each round plays the codes once on the full model. After a few, a round no longer gains."""
_WORTH_PLAYING = 0.8
"""Codes that are nearly quiet are kept, unless new ones promise to leave this share or less."""
_MIXING = 0.05
"""Where a block passes more than this amplitude between two modes, rounding changes that too."""
_LATTICE_EFFECTS = 20
"""One lattice cannot cancel more effects than these, which four ions have."""
_LATTICE_GAIN = 30
"""The factor by which one lattice can be expected to lower the effects."""
_BESIDE_PHASES = 2e-3
"""What the other effects count for while a pattern is used to turn the phases."""
_UNEVEN_SPECTATOR_WEIGHTS = 0.3, 0.01, 0.002
"""On uneven levels, what a kick to a mode with no state counts for in the first rounds."""
_MOST_PAIRS = 200
"""A bound on the pairs of steps in one round. It only ends a search that creeps."""
_SPLINE_SPECTATOR_WEIGHT, _TRAVELLING_SPLINE_SPECTATOR_WEIGHT = 1e-3, 0.03
"""What a kick to a mode with no state counts for when splines are chosen. It counts for more
in a transport, whose splines miss the axial field by far more."""


def round_ramp(solver: BlockSolver, block: Layer, rows: Ints, exact: Unrounded) -> Ints:
    """Whole codes (T, C) for `block` that do to the ions what the exact ones would.

    Args:
        solver: Plays trial codes on the model.
        block: What the wells do.
        rows: (2, C): the codes of the holds on either side.
        exact: The codes that a DAC with no steps would play.
    """
    wiring = solver.playback.apparatus.wiring
    if encoder := encoder_for(wiring):
        return encoder(exact.codes, rows[0], rows[1], _spline_costs(solver, block, rows, exact))

    aim = solver.played_map(block, rows, exact)
    sensitivity = solver.sensitivity(block, rows, exact, _mixed_pairs(block, aim), quick=True)
    # Kicks that even the exact codes leave are cancelled too, unless the block is meant to kick.
    inverse_aim, unwanted = aim.inverse(), np.zeros(sensitivity.size, complex)
    unwanted[sensitivity.kicks] = kicks_of(aim) * undriven_modes(block)

    # No play sees the kicks through the micromotion, so they are always taken from their slopes.
    sidebands = solver.sidebands(block, rows, exact, sensitivity)

    def with_sidebands(effects: Complexes, codes: Ints) -> Complexes:
        if sidebands is None:
            return effects
        kicks = sidebands.kicks(codes + wiring.level_errors(codes) - exact.codes)
        return np.insert(effects, sensitivity.kicks.stop, kicks)

    def measure(codes: Ints) -> Complexes:
        played = solver.played_map(block, rows, Segment.ramp(codes))
        effects = sensitivity.effects_in(inverse_aim @ played)
        effects[sensitivity.kicks] = kicks_of(played) - kicks_of(aim)
        return with_sidebands(effects + unwanted, codes)

    omega = np.sqrt(solver.playback.idle.local_modes.omega_squared)
    aimed = exact.codes
    if wiring.knows_levels:
        aimed = aimed - wiring.level_errors(np.round(aimed))
    codes = _noise_shaped(solver, block, rows, aimed, sidebands)
    if wiring.knows_levels or sensitivity.samples < len(codes):
        effects = measure(codes)
    else:
        effects = with_sidebands(unwanted + sensitivity.of(codes - exact.codes), codes)

    own = block.omega + block.omega_end
    bands = (min(own), max(own)), (float(omega[:, 1:].min()), float(omega[:, 1:].max()))
    patterns = weak_patterns(*bands, wiring.tick, len(codes))
    padded = np.vstack([rows[0], codes, rows[1]], dtype=codes.dtype)
    del codes
    searched = sensitivity if sidebands is None else sidebands.added_to(sensitivity)
    search = RampSearch(padded[: sensitivity.samples + 2], effects, searched)
    return _Cancelling(search, searched, patterns).best_of(padded[1:-1], measure)


def round_roughly(
    solver: BlockSolver, block: Layer, rows: Ints, exact: Unrounded, trim: TransportTrim
) -> Ints:
    """Codes (T, C) that also cancel the kicks of `trim`, found quickly and right to α ≈ 0.2.

    The other arguments are those of `round_ramp`.
    """
    wiring = solver.playback.apparatus.wiring
    sensitivity = solver.sensitivity(block, rows, exact, quick=True)
    kicks = kicks_of(solver.played_map(block, rows, exact, (trim,)))
    codes, change = exact.codes.copy(), cancelling_change(sensitivity, kicks, exact.ticks)
    codes[: len(change)] += change
    if encoder := encoder_for(wiring):
        return encoder(codes, rows[0], rows[1], _spline_costs(solver, block, rows, exact))
    return _noise_shaped(solver, block, rows, codes, None)


def _noise_shaped(
    solver: BlockSolver, block: Layer, rows: Ints, codes: Floats, sidebands: Sidebands | None
) -> Ints:
    """Round `codes` (T, C) with little noise wherever it would act on the modes of `block`.

    Noise in the field kicks a mode at its own frequency, and at its `sidebands`. Noise in the
    curvature squeezes two modes of a well at their sum, and mixes them at their difference.
    """
    lab, omega, resonances = solver.playback.apparatus, [], []
    for row, held in zip(rows, (block.start, block.end), strict=True):
        crystal = solver.playback.settled(row, lab.places(held))
        omega.append(np.sqrt(crystal.modes(held.groups, held.ion_frames).omega_squared))
        for computing, well in zip(held.omega, held.mode_wells, strict=True):
            others = omega[-1][list(well.ions)].ravel()
            resonances += [*(computing + others), *np.abs(computing - others)]
    if sidebands is not None:
        resonances += list(sidebands.omega)
    return noise_shaped(codes, lab.wiring, np.ravel(omega), np.array(resonances))


@dataclass(eq=False)
class _Cancelling:
    """The order in which a `search` makes its moves, from single steps to the weakest pattern."""

    search: RampSearch
    sensitivity: Sensitivity
    patterns: list[tuple[float, Ints]]
    """Each with its gain for the computing modes, which falls from one."""

    def __post_init__(self) -> None:
        modes = self.sensitivity.modes
        self._quiet = _QUIET * sqrt(modes) * Accuracy.for_chain(modes).tolerance_factor
        self._least_spectator_weight = self._quiet / _HARMLESS_SPECTATOR_KICK
        self._uses_lattices = self.sensitivity.hops.start <= _LATTICE_EFFECTS

    def best_of(self, codes: Ints, measure: Callable[[Ints], Complexes]) -> Ints:
        """Search in rounds, and give the quietest codes (T, C) that the full model has played.

        Args:
            codes: The array that the search changes in place.
            measure: Plays codes on the full model, and gives their effects (K,).
        """
        is_uneven = self.sensitivity.electronics.wiring.knows_levels
        best, left = codes.copy(), [np.inf]
        for number in range(_ROUNDS):
            (self._on_uneven_steps if is_uneven else self._on_equal_steps)(number)
            hoped = self._left
            if left[-1] < min(4 * self._quiet, hoped / _WORTH_PLAYING):
                break
            self.search.effects = measure(codes.copy())
            left.append(self._left)
            if left[-1] < min(left[:-1]):
                best = codes.copy()
            # A lattice makes large changes. If the model misjudges those, patterns do better.
            self._uses_lattices &= len(self.patterns) < 3 or left[-1] < 4 * hoped
            if left[-1] < 2 * self._quiet or (number > 1 and left[-1] > left[-2] / 2):
                break
        return best

    def _on_equal_steps(self, number: int) -> None:
        """Make the moves of round `number`: each pattern in turn, and lattices where they fail."""
        search, quiet = self.search, self._quiet
        # Only a pattern with a net area turns the phases. The weaker ones after it undo its kicks.
        turning = next((one for _, one in reversed(self.patterns[:-2]) if one.sum()), None)
        for gain, pattern in self.patterns:
            # A weak pattern cannot mend the other modes, and need only not make them worse. Later
            # rounds mind them less: the fewer the changes, the better the linear model holds.
            spectators = max(gain / (4 if number else 2), self._least_spectator_weight)
            if self._left > quiet / 2:
                search.add_patterns(pattern, _weights(self.sensitivity, spectators), quiet / 5)
            stirred = np.abs(search.effects[self.sensitivity.spectator_kicks]).max()
            if gain == 1 and stirred > _HARMLESS_SPECTATOR_KICK and self._uses_lattices:
                search.add_lattice_steps(_weights(self.sensitivity, 1.0) * _LATTICE_GAIN / stirred)
            if pattern is turning and not number:
                weights = _BESIDE_PHASES * _weights(self.sensitivity, 0.1)
                weights[self.sensitivity.phases] = weights[self.sensitivity.hops] = _PHASE_WEIGHT
                search.add_patterns(pattern, weights, quiet / 5)
        # A slow clock has too few samples for weak patterns, and a coarse DAC needs weaker ones.
        if self._left > 4 * quiet and self._uses_lattices:
            aim = max(quiet, self._left / _LATTICE_GAIN)
            search.add_lattice_steps(
                _weights(self.sensitivity, aim / _HARMLESS_SPECTATOR_KICK) / aim
            )

    def _on_uneven_steps(self, number: int) -> None:
        """Make the moves of round `number`: single steps, and pairs where those no longer help."""
        spectators = _UNEVEN_SPECTATOR_WEIGHTS[min(number, len(_UNEVEN_SPECTATOR_WEIGHTS) - 1)]
        weights, (_, single) = _weights(self.sensitivity, spectators), self.patterns[0]
        for _ in range(_MOST_PAIRS):
            self.search.add_patterns(single, weights, self._quiet / 5)
            if self._left < self._quiet or not self.search.add_pair(weights):
                break

    @property
    def _left(self) -> float:
        """The weighted rms of what is left, for each of the three effects on a computing mode."""
        weights = _weights(self.sensitivity, self._least_spectator_weight)
        return float(np.linalg.norm(self.search.effects * weights)) / sqrt(
            3 * self.sensitivity.modes
        )


def _mixed_pairs(block: Layer, played: AffineMap) -> list[tuple[int, int]]:
    """The pairs of computing modes between which `block`, with the map `played`, passes phonons."""
    mixing = np.abs(played.block(range(len(block.omega))).ladder()[0]) > _MIXING
    return [(first, second) for first, second in np.argwhere(np.triu(mixing, 1)).tolist()]


def _weights(sensitivity: Sensitivity, spectators: float) -> Floats:
    """How much each effect (K,) counts, if a kick to a mode with no state counts `spectators`."""
    weights = np.full(sensitivity.size, _PHASE_WEIGHT)
    weights[sensitivity.kicks] = 1
    weights[sensitivity.spectator_kicks] = spectators
    return weights


def _spline_costs(solver: BlockSolver, block: Layer, rows: Ints, exact: Unrounded) -> Floats:
    """(K, T, C): the real effects of each code of `exact` in `block`, by how much they count."""
    # Every piece of a spline has errors of its own, so all samples count, however long the block.
    tail = Segment.hold(rows[1], solver.playback.electronics.settling_ticks)
    burst = Burst(rows[0], (exact, tail))
    pairs = _mixed_pairs(block, solver.played_map(block, rows, exact)) if block.transports else []
    sensitivity = burst_sensitivity(solver.playback, burst, block.start, None, pairs, quick=True)
    spectators = (
        _TRAVELLING_SPLINE_SPECTATOR_WEIGHT if block.transports else _SPLINE_SPECTATOR_WEIGHT
    )
    table = sensitivity.dense(exact.ticks) * _weights(sensitivity, spectators)[:, None, None]
    return np.concatenate([table.real, np.delete(table, sensitivity.phases, axis=0).imag])
