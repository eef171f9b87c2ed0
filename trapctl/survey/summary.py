"""What `trapctl trap` reports: JSON objects, and their facts and tables."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from trapctl.arrays import Floats
from trapctl.display import Display, Listing
from trapctl.survey.axis import AxisScan
from trapctl.survey.channels import channel_listing
from trapctl.survey.chip import chip_facts, chip_report, layer_facts
from trapctl.survey.ions import HeldIons
from trapctl.trap.pseudopotential import Null
from trapctl.trap.sources import outlines
from trapctl.trap.sources.layout import Layout
from trapctl.trap.sources.multipoles import MULTIPOLES
from trapctl.units import ANGULAR_MHZ, MM, UM

if TYPE_CHECKING:
    from trapctl.survey.survey import RfWell, Survey

Report = Mapping[str, Any]
_MOST_COLUMNS = 8
_MOST_ROWS = 30
_MOST_SHAPES = 200


def shape_report(layout: Layout) -> Report:
    shapes = []
    for name, region in layout.regions.items():
        x, z = (outlines.bounds(region).T / UM).tolist()
        shapes.append({"name": name, "x_um": x, "z_um": z})
    return {"ion_height_um": None, "shapes": shapes, "layers": dict(layout.layers)}


def null_report(null: Null) -> dict[str, Any]:
    return {
        "position_um": _numbers(null.position / UM),
        "shape": "line" if null.is_line else "point",
        "curvature_per_mm2": _numbers(null.curvatures * MM**2),
        "axes": _numbers(null.axes),
        "kappa": null.kappa,
    }


def survey_report(survey: "Survey") -> dict[str, Any]:
    first, names = survey.rf_wells[0], survey.electrodes.names
    multipoles = zip(MULTIPOLES, survey.multipole_volts.T, strict=True)
    return {
        "ion_height_um": survey.height / UM,
        "q": float(first.q.max()),
        "stable": first.stable,
        "depth_mev": _depth(first),
        "species": survey.species.name,
        "rf_amplitude_v": survey.rf_amplitude,
        "rf_frequency_mhz": survey.rf_omega / ANGULAR_MHZ,
        "electrodes": list(names),
        "chip": chip_report(survey.electrodes),
        "nulls": [_well_report(well) for well in survey.rf_wells],
        **_ion_report(survey.ions),
        "axis": survey.axis and _axis_report(survey.axis),
        "rf_channels": [channel.to_dict() for channel in survey.channels],
        "multipole_volts": {
            multipole: dict(zip(names, volts.tolist(), strict=True))
            for multipole, volts in multipoles
            if len(volts) and np.isfinite(volts).all()
        },
        "fits": {
            name: {
                "radius_um": fit.radius / UM,
                "residual": fit.residual,
                "curvature_per_mm2": fit.curvature * MM**2,
                "curvature_error_per_mm2": fit.curvature_error * MM**2,
            }
            for name, fit in survey.fits.items()
        },
        "warnings": list(survey.warnings),
    }


def shapes_display(report: Report) -> Display:
    shapes = report["shapes"]
    rows = ((s["name"], _row(s["x_um"], "g"), _row(s["z_um"], "g")) for s in shapes)
    listing = Listing.first(_MOST_SHAPES, ("shape", "from, to x (µm)", "from, to z (µm)"), rows)
    wafer = ["if this is a whole wafer, pick one chip with --cell."] if listing.omitted else []
    return Display(layer_facts(report["layers"]), [listing], wafer)


def survey_display(report: Report) -> Display:
    drive = f"{report['rf_amplitude_v']:.4g} V at {report['rf_frequency_mhz']:g} MHz"
    facts = {
        "ion height": f"{report['ion_height_um']:.2f} µm",
        "RF": f"{drive}, on {report['species']}",
        "Mathieu q": f"{report['q']:.4f}, {'stable' if report['stable'] else 'unstable'}",
        "RF depth": _depth_text(report),
        "DC electrodes": len(report["electrodes"]),
        **chip_facts(report["chip"], report["electrodes"]),
    }
    if report["axis"]:
        facts["a well is held at"] = _held_text(report["axis"])
    header = ("RF null at x, y, z (µm)", "shape", "q", "RF alone (MHz)", "depth")
    further = [Listing(header, list(map(_null_row, report["nulls"])))]
    further.append(channel_listing(report["rf_channels"]))
    if report["ions"]:
        further += [_normal_modes(report), _slopes(report)]
    fits = [_fit_row(*item) for item in report["fits"].items()]
    further.append(Listing(("fit of", "radius (µm)", "residual (V/V)", "curvature (1/mm²)"), fits))
    # Where no ion could be held, the RF nulls are all that there is to say.
    leading = _ions(report) if report["ions"] else further.pop(0)
    return Display(facts, [leading], report["warnings"], Display(listings=further))


def position_text(null: Report) -> str:
    return _row(null["position_um"], "z.2f")


def _axis_report(scan: AxisScan) -> Report:
    return {
        "held_um": [[low / UM, high / UM] for low, high in scan.ranges],
        "z_um": _numbers(scan.z / UM),
        "peak_v": _numbers(scan.peak_volts),
    }


def _held_text(axis: Report) -> str:
    ranges = ", ".join(f"{low:z.0f} to {high:z.0f}" for low, high in axis["held_um"])
    cut = axis["peak_v"][0] is not None or axis["peak_v"][-1] is not None
    return f"z = {ranges} µm{', where the scan ends' * cut}" if ranges else "no place by itself"


def _well_report(well: "RfWell") -> Report:
    return null_report(well.null) | {
        "q": _numbers(well.q),
        "stable": well.stable,
        "secular_mhz": _numbers(well.omega / ANGULAR_MHZ),
        "depth_mev": _depth(well),
        "saddle_um": None if well.saddle is None else _numbers(well.saddle.position / UM),
    }


def _ion_report(held: HeldIons | None) -> Report:
    if held is None:
        return {"ions": [], "idle_volts": {}, "normal_modes": []}
    wells, omega = held.wells, np.sqrt(held.wells.omega_squared)
    hopping = wells.coupling / np.sqrt(np.outer(omega, omega)) / (2 * np.pi)
    ions = [
        {
            "position_um": _numbers(wells.positions[ion] / UM),
            "secular_mhz": _numbers(held.local_modes[0][ion] / ANGULAR_MHZ),
            "axes": _numbers(held.local_modes[1][ion]),
            "tuning_range_mhz": _numbers(held.reach[ion] / ANGULAR_MHZ),
            "hopping_hz": _numbers(hopping[ion]),
            "hz_per_v": dict(zip(held.channels, held.hz_per_volt[ion].tolist(), strict=True)),
        }
        for ion in range(len(omega))
    ]
    modes = zip(held.normal_omega / ANGULAR_MHZ, held.normal_vectors, strict=True)
    return {
        "ions": ions,
        "idle_volts": dict(zip(held.channels, held.volts.tolist(), strict=True)),
        "normal_modes": [{"frequency_mhz": f, "vector": _numbers(vector)} for f, vector in modes],
    }


def _ions(report: Report) -> Listing:
    header = ("ion", "x, y, z (µm)", "x, y, z modes (MHz)", "x mode's axis", "tunable alone (MHz)")
    rows = [
        (
            number,
            position_text(ion),
            _row(ion["secular_mhz"], ".4f"),
            _row(ion["axes"][0], "z.3f"),
            "{:.3f} to {:.3f}".format(*ion["tuning_range_mhz"]),
        )
        for number, ion in enumerate(report["ions"])
    ]
    return Listing(header, rows)


def _normal_modes(report: Report) -> Listing:
    modes = report["normal_modes"] if len(report["ions"]) > 1 else []
    return Listing.first(_MOST_ROWS, ("normal mode (MHz)", "mostly"), map(_mode_row, modes))


def _slopes(report: Report) -> Listing:
    """The strongest channels, for the first few ions."""
    shown = report["ions"][:_MOST_COLUMNS]
    slopes = {name: [ion["hz_per_v"][name] for ion in shown] for name in report["idle_volts"]}
    strongest = set(sorted(slopes, key=lambda name: -np.abs(slopes[name]).max())[:_MOST_ROWS])
    header = ("channel", "idle (V)", *(f"ion {ion} (Hz/V)" for ion in range(len(shown))))
    rows = [
        (name, f"{volts:z8.4f}", *(f"{slope:z12,.0f}" for slope in slopes[name]))
        for name, volts in report["idle_volts"].items()
        if name in strongest
    ]
    return Listing(header, rows, len(slopes) - len(strongest))


def _null_row(null: Report) -> tuple[str, ...]:
    q, secular = _row(null["q"], ".4f"), _row(null["secular_mhz"], ".3f")
    return position_text(null), null["shape"], q, secular, _depth_text(null)


def _mode_row(mode: Report) -> tuple[str, str]:
    parts = np.ravel(mode["vector"])
    largest = [place for place in np.argsort(-np.abs(parts))[:4] if abs(parts[place]) > 0.05]
    sign = np.sign(parts[largest[0]]) if largest else 1
    terms = (f"{sign * parts[p]:+.2f} {'xyz'[p % 3]}{p // 3}" for p in largest)
    return f"{mode['frequency_mhz']:.6f}", "  ".join(terms)


def _fit_row(name: str, fit: Report) -> tuple[str, ...]:
    curvature = f"{fit['curvature_per_mm2']:.5g} ± {fit['curvature_error_per_mm2']:.2g}"
    return name, f"{fit['radius_um']:.3g}", f"{fit['residual']:.1e}", curvature


def _depth(well: "RfWell") -> float | None:
    return None if well.depth is None else 1000 * well.depth


def _depth_text(report: Report) -> str:
    depth = report["depth_mev"]
    return "beyond the known region" if depth is None else f"{depth:.4g} meV"


def _row(values: Iterable[float | None], form: str) -> str:
    return ", ".join("unstable" if value is None else format(value, form) for value in values)


def _numbers(values: Floats) -> Any:
    """Nested lists, with null for NaN."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
