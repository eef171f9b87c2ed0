"""The infidelity that the cubic and quartic terms cause, for any number of ions.

To first order they act on the input as exp(−iG), with G = ∫H dt/ħ in the interaction picture. The
infidelity is then the variance of G, which saturates where it is not small: see `saturation`. Only
changes of the computing modes count, since the other modes are traced out.

The result comes with the range in which the true value lies. No state leaves itself faster than
sin² √Var G (the bound of Mandelstam and Tamm), so that is its upper end.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from math import expm1, log1p, pi, sin, sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import mode_basis
from trapctl.model.moments import generator, homogeneous
from trapctl.model.states import fock_amplitudes
from trapctl.nonlinear.cells import Quadrature
from trapctl.nonlinear.fluctuations import fluctuations
from trapctl.nonlinear.interaction import Interaction, Sample, integral, played_anharmonicity
from trapctl.nonlinear.polynomial import Words, in_ladder_operators, quadratic_words, words_of
from trapctl.nonlinear.resonances import CubicResonance, kerr_angles, strongest_resonance
from trapctl.nonlinear.saturation import PhononNumbers, saturated
from trapctl.program.states import VACUUM, Coherent, State
from trapctl.schedule.wells import Configuration

ANHARMONICITY = "anharmonicity"
"""The name, among the causes of an error, of the Kerr and cross-Kerr effects."""
RESONANCE = "nonlinear resonance"
"""The name of phonons that join or split at a 2:1 or sum resonance."""

_SMALLEST_PART = 3e-3
"""Parts of a ladder operator below this amplitude change the estimate by about 1 %."""
_AMPLITUDE_ACCURACY = 0.02
"""The relative accuracy of G, and so the most by which another error can be said to cancel it."""
_FIRST_ORDER_DOUBT = 1.25
"""The range is this much wider on each side, for the order in time of the terms and for
sampling."""
_DEPLETION_DOUBT = 4
"""The factor by which the cost of a depleted swing varies between the kinds of resonance."""
_CERTAIN = 1 - 1e-12
"""A larger infidelity counts as this one, whose logarithm is finite."""


@dataclass(frozen=True)
class NonlinearError:
    """What the cubic and quartic terms cost. The default is no error at all."""

    infidelity: float = 0.0
    """If these terms were the only error."""
    low: float = 0.0
    high: float = 0.0
    """The true `infidelity` lies between `low` and `high`."""
    after_phases: float = 0.0
    """The `infidelity` after the best rotation of each mode at the end."""
    resonant_share: float = 0.0
    """The share of the error that is due to 2:1 and sum resonances."""
    interference: float = 0.0
    """Twice the covariance of G with the generator of the harmonic error. A Kerr shift and a wrong
    frequency are both rotations, so they can cancel each other, or cost twice their sum."""
    explanation: str = ""
    """The largest cause in words, with its remedy."""
    excitations: tuple[float, ...] = field(default=(), repr=False)
    """For each mode that carries no state, in `mode_order`, the chance that these terms excite
    it."""
    losses: tuple[float, ...] = field(default=(), repr=False)
    """For each such mode, the chance that it is excited and that a computing mode changes too."""

    @property
    def causes(self) -> dict[str, float]:
        """The parts of `infidelity` by name."""
        resonant = self.infidelity * self.resonant_share
        return {ANHARMONICITY: self.infidelity - resonant, RESONANCE: resonant}

    def total(self, harmonic: float) -> float:
        """The whole infidelity of a run that has the `harmonic` infidelity without these terms."""
        return self._joined(self.infidelity, harmonic)

    def bounds(self, harmonic: float) -> tuple[float, float]:
        """The range in which the `total` lies."""
        return self._joined(self.low, harmonic), self._joined(self.high, harmonic)

    def _joined(self, own: float, harmonic: float) -> float:
        first, second = (-log1p(-min(one, _CERTAIN)) for one in (own, harmonic))
        # Large errors no longer add as amplitudes, and no covariance exceeds the two deviations.
        limit = 2 * sqrt(first * second)
        shared = min(max(self.interference * (1 - own) * (1 - harmonic), -limit), limit)
        return -expm1(-max(first + second + shared, _AMPLITUDE_ACCURACY**2 * first))


def nonlinear_error(
    hamiltonian: Hamiltonian,
    apparatus: Apparatus,
    start: Configuration,
    states: Sequence[State],
    error: AffineMap | None = None,
) -> NonlinearError:
    """Estimate what the cubic and quartic terms cost a run.

    Args:
        hamiltonian: The run on all 3N coordinates, as `apparatus` has played it.
        apparatus: The lab, which gives the trap's derivatives along the way.
        start: The wells at the start.
        states: The input of each computing mode. All other modes start in their ground states.
        error: The harmonic error U_target† U of the computing modes.
    """
    modes = mode_basis(hamiltonian.intervals[0], 0, start)
    interaction = Interaction(hamiltonian, played_anharmonicity(apparatus), modes)
    # A coherent state is a displaced vacuum, which needs no Fock basis however large it is.
    displacements = np.array([s.coherent if isinstance(s, Coherent) else 0j for s in states])
    amplitudes = [fock_amplitudes(VACUUM if isinstance(s, Coherent) else s) for s in states]
    return first_order_error(interaction, amplitudes, displacements, error)


def first_order_error(
    interaction: Interaction,
    states: Sequence[Complexes],
    displacements: Complexes | None = None,
    error: AffineMap | None = None,
) -> NonlinearError:
    """Estimate the error that an `interaction` causes in its first M input modes.

    Args:
        interaction: The anharmonic terms along the run.
        states: The Fock amplitudes of each of those modes. The others start in their ground states.
        displacements: (M,): coherent amplitudes α, for those of the states that are vacua.
        error: The harmonic error U_target† U of those modes.
    """
    count, size = len(states), len(interaction.modes.omega)
    alpha = np.zeros(size, complex)
    alpha[:count] = 0 if displacements is None else displacements
    flow = interaction.first_flow(np.arange(size), alpha)
    flow = flow.astype(Accuracy.for_chain(count).precision)
    log = _Log()
    terms = integral(log.read(interaction.samples(flow, count)), size, _SMALLEST_PART)

    # The operators are the quartic and the cubic part of G, the harmonic error, and the rotations.
    harmonic = _generator_words(error or AffineMap.identity(count), alpha)
    operators = [words_of(terms.quartic), words_of(terms.cubic), harmonic, *log.rotations()]
    found = fluctuations(operators, [*states, *[fock_amplitudes(VACUUM)] * (size - count)])
    harmful, elsewhere = found.split(count)
    covariance = harmful.covariance
    variance = max(float(covariance[:2, :2].sum()), 0.0)
    with_rotations = covariance[3:, :2].sum(axis=1)
    turnable = float(with_rotations @ np.linalg.lstsq(covariance[3:, 3:], with_rotations)[0])

    # A coherent swing drives another mode without changing its own state to first order. But when
    # P of its n phonons have gone, its amplitude has shrunk by about P/√n.
    numbers = [PhononNumbers.of(*given) for given in zip(states, alpha[:count], strict=True)]
    phonons = max(one.moment(1) for one in numbers)
    depletion = float(elsewhere.covariance[1, 1] ** 2 / max(phonons, 1))

    changes = harmful.changes(2, size)
    likely, least = saturated(variance * changes[:count] / (changes[:count].sum() or 1.0), numbers)
    infidelity = likely - (1 - likely) * expm1(-depletion)
    low = (least - (1 - least) * expm1(-depletion / _DEPLETION_DOUBT)) / _FIRST_ORDER_DOUBT
    # Where operators were cut short, each of a term's four may be off by the share that it lost.
    low *= terms.kept**4
    most = variance / terms.kept**4 + depletion * _DEPLETION_DOUBT
    high = sin(min(sqrt(most * _FIRST_ORDER_DOUBT), pi / 2)) ** 2
    if log.resonance and log.resonance.outgrows_first_order(phonons, log.is_resolved):
        low, high = 0.0, 1.0
    quartic, cubic = covariance[0, 0], covariance[1, 1] + depletion
    resonant_share = float((cubic + quartic * log.resonant_kerr_share) / (quartic + cubic or 1.0))
    return NonlinearError(
        infidelity,
        min(low, infidelity),
        max(high, infidelity),
        min(-expm1(-max(variance - turnable, 0.0) - depletion), infidelity),
        resonant_share,
        float(2 * covariance[:2, 2].sum()),
        _explanation(log.resonance if resonant_share > 0.5 else None) if infidelity else "",
        tuple(found.changes(2, size)[count:].tolist()),
        tuple(changes[count:].tolist()),
    )


@dataclass
class _Log:
    """What is noted about the samples of a run while they are summed."""

    resonance: CubicResonance | None = None
    is_resolved: bool = True
    last_operators: Complexes = field(default_factory=lambda: np.empty((0, 1), complex))
    kerr: Floats = field(default_factory=lambda: np.zeros(2))
    """The sum of `kerr_angles`."""

    @property
    def resonant_kerr_share(self) -> float:
        """The share of the Kerr effect that nearby resonances cause."""
        return float(self.kerr[0] / (self.kerr.max() or 1.0))

    def read(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """Pass the `samples` on, and note the strongest resonance and the last ladder operators."""
        angles: dict[Quadrature, Floats] = {}
        for sample in samples:
            if sample.quadrature not in angles:
                angles[sample.quadrature] = kerr_angles(sample.cell, sample.quadrature)
                self.resonance = strongest_resonance(sample.cell, sample.quadrature, self.resonance)
                self.is_resolved &= sample.quadrature.is_resolved
            self.kerr += angles[sample.quadrature]
            if sample.operators.size:
                self.last_operators = sample.operators[-1]
            yield sample

    def rotations(self) -> Iterator[Words]:
        """The number operator A†A of each mode at the end, which generates its rotation."""
        for row in self.last_operators:
            parts = np.flatnonzero(np.abs(row) > 10 * _SMALLEST_PART)
            left, right = np.repeat(parts, len(parts)), np.tile(parts, len(parts))
            yield quadratic_words(left, right, row[left].conj() * row[right], len(row))


def _generator_words(error: AffineMap, alpha: Complexes) -> Words:
    """The generator of a harmonic `error` of the first modes, about the displacements `alpha`."""
    size, count = len(alpha), error.modes
    mean = np.sqrt(2) * np.append(alpha[:count].real, alpha[:count].imag)
    rows = in_ladder_operators(homogeneous(AffineMap(np.eye(2 * count), mean)))
    matrix = rows.conj().T @ generator(error) @ rows / 2
    sizes = np.abs(matrix)
    left, right = np.nonzero(sizes > _SMALLEST_PART**2 * sizes.max())
    places = np.array([*range(count), *range(size, size + count), 2 * size])
    return quadratic_words(places[left], places[right], matrix[left, right], 2 * size + 1)


def _explanation(resonance: CubicResonance | None) -> str:
    if resonance is not None:
        return resonance.explanation
    return (
        "Most of it is the Kerr effect of the trap's anharmonicity. Fewer phonons or a shorter run "
        "lower it. With `cancel_kerr = true` the electrodes cancel as much as their voltages allow."
    )
