"""What a dry-run found. Fields are in SI units; `to_dict` has the units of the files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import pi
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from trapctl.arrays import Complexes
from trapctl.display import Display, Displayed
from trapctl.errors import InputError
from trapctl.files.spreadsheet import write_csv
from trapctl.units import MHZ, UM, US
from trapctl_sim.outcomes.gkp import GkpReport
from trapctl_sim.outcomes.signals import SIMULATED, Signals
from trapctl_sim.outcomes.state import Method, MotionalState
from trapctl_sim.report.display import report_display

if TYPE_CHECKING:
    from trapctl.evaluation.evaluate import Evaluation
    from trapctl.evaluation.run import Run
    from trapctl_sim.noise import NoisyRun
    from trapctl_sim.noise.ensemble import Ensemble
    from trapctl_sim.tdse.solver import Solution

Solver = Literal["harmonic", "tdse"]


@dataclass(frozen=True)
class IonReport:
    """One ion at the end of the run, with its computing mode. The ions of a well share theirs."""

    mean_phonons: float
    populations: tuple[float, ...]
    """The populations of the lowest Fock levels. Like the mean, they include the noise."""
    phase_error: float
    """The φ of a rotation exp(−iφn) by which the mode is off its target."""
    tracked_phase: float
    """The φ of a rotation that the mode is meant to keep, for the lab to absorb."""
    share: float
    """Its part of the harmonic infidelity, from 0 to 1."""
    position: tuple[float, ...] = ()
    """The ion's x, y and z at the end. In an ideal run y is 0."""


@dataclass(frozen=True)
class ModeReport:
    """One mode at the end of the run.

    A computing mode is that of one well, with the others held still. Any other is a normal mode.
    """

    name: str
    ions: tuple[int, ...]
    axis: str
    """The chip's axis that is nearest its motion."""
    computing: bool
    """Whether it carries a state. All others start in the vacuum, and are traced out."""
    frequency: float
    """The mode's frequency, in Hz."""
    added_quanta: float
    """Its mean phonon number, less that of its target, with the heating during the run."""


@dataclass(frozen=True)
class GateReport:
    """One gate as it was played. A routed step or an interferometer has several."""

    step: int | None
    """The number of its step, counted from 1, or None for a pause that belongs to no step."""
    gate: str
    ions: tuple[int, ...]
    angle: float | None
    """The mixing angle θ of a gate on two ions, folded into 0 … π/2."""
    target_angle: float | None
    phase_errors: tuple[float, ...]
    """The phase error in radians of each of `ions`."""
    infidelity: float
    """The infidelity that the run would have if only this gate erred, to second order."""
    share: float
    """Its `infidelity` over the sum of those of all gates."""


@dataclass(frozen=True)
class Usage:
    """How hard the hardware is driven."""

    peak_volts: float
    """The electrode voltage furthest from zero."""
    peak_electrode: str
    headroom: float
    """The least distance of any electrode from its limit, in V."""
    slew: float
    """The fastest change before the filter, in V/s."""
    slew_electrode: str
    slew_fraction: float
    """The largest fraction of its slew limit that any electrode uses."""


@dataclass(frozen=True, eq=False)
class Report(Displayed):
    """What a run did to the ions."""

    infidelity: float
    """The whole error, 1 − ⟨target|ρ|target⟩ over all computing modes. It includes every phase,
    the noise, and the nonlinear terms of the potential."""
    infidelity_after_phases: float
    """The whole error after the best rotation of each mode."""
    exact: bool
    """False if a notable part of those two figures is an estimate."""
    solver: Solver
    duration: float
    warnings: tuple[str, ...]
    ions: tuple[IonReport, ...] = ()
    gates: tuple[GateReport, ...] = ()
    populations: Mapping[tuple[int, ...], float] = field(default_factory=dict)
    """The likeliest joint Fock states, with the noise."""
    usage: Usage | None = None
    """The voltages and slew rates that the waveform needs. An ideal run has none."""
    anharmonic_infidelity: float | None = None
    """The estimate of what the nonlinear terms cost by themselves. `infidelity` includes it."""
    noise: "NoisyRun | None" = None
    """The noise of the run, if the setup states any or has a data sheet.

    `infidelity` includes it.
    """
    noiseless_infidelity: float | None = None
    """The whole error without that noise, which is what the compiler predicts."""
    tdse: "Solution | None" = field(default=None, repr=False)
    """The final wavefunction and the solver's own errors."""
    run: "Run | None" = field(default=None, repr=False)
    """The Hamiltonian and the maps behind the figures. There is none if the ions were lost."""
    modes: tuple[ModeReport, ...] = ()
    """All 3N modes, with the computing modes first. An ideal run has only those."""
    harmonic_infidelity: float | None = None
    """`infidelity` without the nonlinear terms. A joint input state has none."""
    infidelity_range: tuple[float, float] | None = None
    """Where the whole error lies, if its estimate may be off by more than a factor of two."""
    ions_lost: bool = False
    """Whether the run has lost an ion. The infidelity is then 1, and a warning says where."""
    causes: Mapping[str, float] = field(default_factory=dict)
    """The parts of `infidelity` by cause, largest first."""
    evaluation: "Evaluation | None" = field(default=None, repr=False)
    """The separate errors behind the figures. There is none if the ions were lost."""
    state: MotionalState | None = field(default=None, repr=False)
    """The noisy state, with its density matrices and shots. There is none if the ions were lost."""
    populations_method: Method = "exact"
    """Whether `populations` are computed, counted in exact shots, or counted in rough ones."""
    gkp: GkpReport | None = field(default=None, repr=False)
    """The decoded qubits, if there are GKP inputs."""
    counts: Mapping[tuple[int, ...], int] | None = None
    """How often each joint Fock state was found. `measure` adds them."""
    signals: Signals | None = field(default=None, repr=False)
    """Sideband flops or the characteristic function. `measure` adds them."""
    ensemble: "Ensemble | None" = field(default=None, repr=False)
    """The sources of noise that acted on the run, if there are any."""

    @property
    def logical_infidelity(self) -> float | None:
        """The GKP qubits' infidelity after ideal decoding, if the gates are a logical operation."""
        return self.gkp.infidelity if self.gkp else None

    def density_matrix(self, ion: int, levels: int | None = None) -> Complexes:
        """One ion's reduced density matrix in the Fock basis, with the noise. `to_qutip` takes it.

        Args:
            ion: Its number.
            levels: The size of the matrix. By default it holds all but 1e-5 of the state.
        """
        if self.state is None:
            raise InputError("there is no density matrix, since the ions are lost.")
        return self.state.density_matrix(ion, levels)

    def save_populations(self, path: str | Path) -> None:
        """Write a CSV file with a row for each joint Fock state, and any counts.

        Args:
            path: The file, which is replaced all or nothing.
        """
        counts = self.counts or {}
        outcomes = list(dict.fromkeys([*self.populations, *counts]))
        header = [f"n{mode}" for mode in range(max(map(len, outcomes), default=0))]
        header += ["population", "counts"] if counts else ["population"]
        rows = [(*n, self.populations.get(n), counts.get(n, 0))[: len(header)] for n in outcomes]
        write_csv(path, header, rows, [SIMULATED])

    def __str__(self) -> str:
        sigma = f" ± {self.noise.sigma:.1e}" if self.noise and self.noise.sigma else ""
        return (
            f"infidelity {self.infidelity:.3e}{sigma}{'' if self.exact else ' (estimate)'}, "
            f"{self.infidelity_after_phases:.3e} after phases, in {self.duration / US:.2f} µs"
        )

    def display(self) -> Display:
        return report_display(self)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl dry-run --json` prints them."""
        return {
            "infidelity": self.infidelity,
            "infidelity_after_phases": self.infidelity_after_phases,
            "harmonic_infidelity": self.harmonic_infidelity,
            "infidelity_range": self.infidelity_range and list(self.infidelity_range),
            "causes": dict(self.causes),
            "ions_lost": self.ions_lost,
            "exact": self.exact,
            "solver": self.solver,
            "ideal": self.usage is None,
            "duration_us": self.duration / US,
            "anharmonic_infidelity": self.anharmonic_infidelity,
            "logical_infidelity": self.logical_infidelity,
            "gkp": self.gkp and _gkp_dict(self.gkp),
            "populations": _by_outcome(self.populations),
            "populations_method": self.populations_method,
            "counts": self.counts and _by_outcome(self.counts),
            "signals": self.signals and self.signals.to_dict(),
            "ions": [_ion_dict(number, ion) for number, ion in enumerate(self.ions)],
            "modes": [_mode_dict(mode) for mode in self.modes],
            "gates": [_gate_dict(gate) for gate in self.gates],
            "usage": self.usage and _usage_dict(self.usage),
            "noise": self.noise and self._noise_dict(self.noise),
            "tdse": self.tdse and _tdse_dict(self.tdse),
            "warnings": list(self.warnings),
        }

    def _noise_dict(self, noise: "NoisyRun") -> dict[str, Any]:
        return {
            "infidelity": self.infidelity,
            "infidelity_after_phases": self.infidelity_after_phases,
            "noiseless_infidelity": self.noiseless_infidelity,
            "method": noise.method,
            "samples": noise.samples,
            "sigma": noise.sigma,
            "added_quanta": list(noise.added_quanta),
        }


def _by_outcome(values: Mapping[tuple[int, ...], float]) -> dict[str, float]:
    return {",".join(map(str, phonons)): value for phonons, value in values.items()}


def _gkp_dict(gkp: GkpReport) -> dict[str, Any]:
    qubits = [
        {
            "ions": list(qubit.ions),
            "stabilisers": dict(zip("xz", qubit.stabilisers, strict=True)),
            "paulis": dict(zip("xyz", qubit.paulis, strict=True)),
        }
        for qubit in gkp.qubits
    ]
    return {"exact": gkp.exact, "qubits": qubits}


def _usage_dict(usage: Usage) -> dict[str, Any]:
    return {
        "peak_v": usage.peak_volts,
        "peak_electrode": usage.peak_electrode,
        "headroom_v": usage.headroom,
        "slew_v_per_us": usage.slew * US,
        "slew_electrode": usage.slew_electrode,
        "slew_fraction": usage.slew_fraction,
    }


def _ion_dict(number: int, ion: IonReport) -> dict[str, Any]:
    return {
        "ion": number,
        "mean_phonons": ion.mean_phonons,
        "populations": list(ion.populations),
        "phase_error_rad": ion.phase_error,
        "tracked_phase_rad": ion.tracked_phase,
        "share": ion.share,
        "position_um": [value / UM for value in ion.position],
    }


def _mode_dict(mode: ModeReport) -> dict[str, Any]:
    return {
        "name": mode.name,
        "ions": list(mode.ions),
        "axis": mode.axis,
        "computing": mode.computing,
        "frequency_mhz": mode.frequency / MHZ,
        "added_quanta": mode.added_quanta,
    }


def _gate_dict(gate: GateReport) -> dict[str, Any]:
    return {
        "step": gate.step,
        "gate": gate.gate,
        "ions": list(gate.ions),
        "theta_pi": gate.angle and gate.angle / pi,
        "target_theta_pi": gate.target_angle and gate.target_angle / pi,
        "phase_errors_rad": list(gate.phase_errors),
        "infidelity": gate.infidelity,
        "share": gate.share,
    }


def _tdse_dict(solution: "Solution") -> dict[str, Any]:
    return {
        "truncation_error": float(solution.truncation_error),
        "step_error": float(solution.step_error),
        "phonons": int(solution.phonons),
        "steps": int(solution.steps),
    }
