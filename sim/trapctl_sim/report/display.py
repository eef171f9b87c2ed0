"""A dry-run's report as facts and tables."""

from collections.abc import Iterable, Sequence
from math import pi
from typing import TYPE_CHECKING

from trapctl.display import Display, Listing
from trapctl.units import MHZ, UM, US
from trapctl_sim.report.causes import cause_listing, largest_causes

if TYPE_CHECKING:
    from trapctl_sim.report.report import GateReport, IonReport, Report

_MAX_ROWS = 16
"""A table of this many rows still fits a screen."""
_LISTED_STATES = 6
"""The likeliest joint Fock states that are shown: all that two phonons have on three ions."""
_NOTABLE_PHONONS = 0.01
"""A mode that gains more is named in the answer, since cooling leaves about this many."""
_FAINTEST = 1e-6
"""A population below this share of the largest would be shown as zero."""


def report_display(report: "Report") -> Display:
    """Lead with the infidelity, its largest causes and what an experiment would measure."""
    measured = [_outcomes(report), _qubits(report), _signals(report)]
    details = Display(_further_facts(report), _further_listings(report))
    return Display(_facts(report), measured, report.warnings, details)


def _further_listings(report: "Report") -> list[Listing]:
    """Tables of the causes, gates, ions and modes. A long one keeps its largest shares."""
    listings = [cause_listing(report.causes)]
    if report.gates:
        header = ["step", "gate", "ions", "θ/π", "target", "phase errors (rad)", "alone", "share"]
        listings.append(
            _largest(header, [*map(_gate_row, report.gates)], [g.share for g in report.gates])
        )
    if report.ions:
        header = [
            "ion",
            "z (µm)",
            "mean n",
            "P(0), P(1), P(2)",
            "phase error (rad)",
            "tracked (rad)",
            "share",
        ]
        ions = [(number, *_ion_row(ion)) for number, ion in enumerate(report.ions)]
        listings.append(_largest(header, ions, [ion.share for ion in report.ions]))
    if report.usage and report.modes:
        rows = [
            (
                mode.name,
                f"{mode.frequency / MHZ:.6f}",
                "computing" * mode.computing,
                f"{mode.added_quanta:z.1e}",
            )
            for mode in report.modes
        ]
        sizes = [abs(mode.added_quanta) for mode in report.modes]
        listings.append(_largest(["mode", "frequency (MHz)", "", "added phonons"], rows, sizes))
    return listings


def _facts(report: "Report") -> dict[str, object]:
    sigma = f" ± {report.noise.sigma:.1e}" if report.noise and report.noise.sigma else ""
    how = "simulated" if report.usage else "simulated with ideal control"
    how += "" if report.exact else ", an estimate"
    facts: dict[str, object] = {"infidelity": f"{report.infidelity:.3e}{sigma} ({how})"}
    if report.ions_lost:
        facts["infidelity"] = "1, since an ion is lost (simulated)"
    if report.infidelity_range:
        low, high = report.infidelity_range
        facts["range"] = f"{low:.1e} to {high:.1e} (--solver tdse gives the value)"
    if report.gkp and report.gkp.infidelity is not None:
        rough = "" if report.gkp.exact else " (estimate)"
        facts["logical infidelity"] = f"{report.gkp.infidelity:.3e}{rough}"
    if report.causes:
        facts["limited by"] = largest_causes(report.causes)
    spectators = [mode for mode in report.modes if not mode.computing]
    worst = max(spectators, key=lambda mode: mode.added_quanta, default=None)
    if worst and worst.added_quanta > _NOTABLE_PHONONS:
        gain = f"gains {worst.added_quanta:.2g} phonons" + ", with the noise" * bool(report.noise)
        facts["most excited other mode"] = f"{worst.name} {gain}"
    facts["duration"] = f"{report.duration / US:.2f} µs"
    return facts


def _further_facts(report: "Report") -> dict[str, object]:
    facts: dict[str, object] = {"after phases": f"{report.infidelity_after_phases:.3e}"}
    if report.noise:
        facts["without noise"] = f"{report.noiseless_infidelity:.3e}"
        if report.noise.sigma:
            facts["samples of the noise"] = report.noise.samples
    if report.usage and report.harmonic_infidelity is not None:
        facts["without nonlinear terms"] = f"{report.harmonic_infidelity:.3e}"
    facts["solver"] = report.solver
    if tdse := report.tdse:
        facts["truncation error"] = f"{tdse.truncation_error:.1e} (up to {tdse.phonons} phonons)"
        facts["step error"] = f"{tdse.step_error:.1e} ({tdse.steps} steps)"
    if used := report.usage:
        facts["peak voltage"] = f"{used.peak_volts:.3f} V on {used.peak_electrode}"
        facts["headroom"] = f"{used.headroom:.3f} V"
        facts["peak slew"] = (
            f"{used.slew * US:.3g} V/µs on {used.slew_electrode}; "
            f"at most {used.slew_fraction:.1%} of a limit"
        )
    return facts


def _outcomes(report: "Report") -> Listing:
    """The likeliest joint Fock states, with their counts if there are shots."""
    counts, method = report.counts, report.populations_method
    highest = max(report.populations.values(), default=0.0)
    likely = [n for n, p in report.populations.items() if p >= _FAINTEST * highest]
    form = ".6f" if highest > _FAINTEST**0.5 else ".2e"
    header = ["state", "population" if method == "exact" else f"population ({method})"]
    header += [f"counts of {sum(counts.values())}"] if counts else []
    rows = [
        [f"|{','.join(map(str, n))}>", f"{report.populations[n]:{form}}"]
        + ([str(counts.get(n, 0))] if counts else [])
        for n in likely[:_LISTED_STATES]
    ]
    return Listing(header, rows, len(likely) - len(rows))


def _qubits(report: "Report") -> Listing:
    rows = [
        (
            _joined(qubit.ions, "d"),
            *(f"{value:+z.6f}" for value in qubit.stabilisers + qubit.paulis),
        )
        for qubit in (report.gkp.qubits if report.gkp else ())
    ]
    return Listing.first(_MAX_ROWS, ["GKP qubit on ion", "S_X", "S_Z", "X", "Y", "Z"], rows)


def _signals(report: "Report") -> Listing:
    if (signals := report.signals) is None:
        return Listing([], [])
    readout, curves = signals.readout, signals.sampled or signals.expected
    points = [f"{point:.4g}" for point in readout.beta or readout.times_us]
    columns = [points, *([f"{value:z.4f}" for value in values] for values in curves.values())]
    header = ["β" if readout.beta else "pulse (µs)", *curves]
    return Listing.first(_MAX_ROWS, header, zip(*columns, strict=True))


def _gate_row(gate: "GateReport") -> tuple[object, ...]:
    return (
        gate.step or "",
        gate.gate,
        _joined(gate.ions, "d"),
        *(
            "" if angle is None else f"{angle / pi:.6f}"
            for angle in (gate.angle, gate.target_angle)
        ),
        _joined(gate.phase_errors, "+.1e"),
        f"{gate.infidelity:.1e}",
        f"{gate.share:.0%}",
    )


def _ion_row(ion: "IonReport") -> tuple[object, ...]:
    return (
        f"{ion.position[2] / UM:z.2f}",
        f"{ion.mean_phonons:.6f}",
        _joined(ion.populations[:3], ".4f"),
        f"{ion.phase_error:+.1e}",
        f"{ion.tracked_phase:+.6f}",
        f"{ion.share:.0%}",
    )


def _joined(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def _largest(
    header: Sequence[str], rows: Sequence[Sequence[object]], shares: Sequence[float]
) -> Listing:
    """A table of the `rows` with the largest `shares`, in their own order."""
    largest = sorted(sorted(range(len(rows)), key=lambda row: -shares[row])[:_MAX_ROWS])
    return Listing(header, [rows[row] for row in largest], len(rows) - len(largest))
