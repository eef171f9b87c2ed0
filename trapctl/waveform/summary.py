"""What `compile` and `inspect` say about a waveform."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from trapctl.display import Display, Listing
from trapctl.ramps import adiabaticity, transformation
from trapctl.ramps.motion import Path
from trapctl.ramps.profiles import Profile
from trapctl.schedule.layers import Layer
from trapctl.units import ANGULAR_MHZ, MHZ, UM, US
from trapctl.waveform.origin import program_digest

if TYPE_CHECKING:
    from trapctl.waveform.waveform import Waveform

_MAX_ROWS = 30
_HEADINGS = {
    "gates": ("step", "gate", "ions", "start (µs)", "duration (µs)"),
    "journeys": ("transport of ions", "from z (µm)", "to z (µm)", "start (µs)", "duration (µs)"),
    "ramps": ("ramp", "from (MHz)", "to (MHz)", "duration (µs)", "θ (rad)", "|ζ|", "adiabaticity"),
    "timeline": ("segment", "start (µs)", "duration (µs)", "ticks"),
    "outputs": ("channel", "idle (V)", "lowest (V)", "highest (V)", "slew (V/µs)"),
}
"""The column headings of each table of `details`, by its JSON key."""


def summary(waveform: "Waveform") -> dict[str, Any]:
    """The waveform's main figures, as JSON values.

    Voltages are those at the DAC, since a waveform does not know the amplifiers' gains.
    """
    codes, schedule = waveform.codes, waveform.schedule
    return {
        "species": waveform.program.species,
        "method": waveform.program.method,
        "ions": len(waveform.program.ions),
        "steps": len(waveform.program.steps),
        "duration_us": waveform.duration / US,
        "rate_msps": 1 / codes.tick / MHZ,
        "ticks": codes.ticks,
        "channels": len(codes.outputs),
        "segments": len(codes.segments),
        "stored_samples": sum(len(segment.codes) for segment in codes.library[0]),
        "peak_v": float(np.abs(codes.volts(codes.extremes)).max()),
        "predicted_infidelity": waveform.predicted_infidelity,
        "tracked_phases_rad": schedule.tracked_phases.tolist(),
        "setup_fingerprint": waveform.setup_fingerprint,
        "program_file": waveform.program_file,
        "table": table_name(waveform),
        "checksum": waveform.checksum,
        "warnings": list(waveform.warnings),
    }


def program_name(waveform: "Waveform") -> str:
    """Name the program in one line: its file, ions and kinds of step, and a digest of its keys."""
    program = waveform.program
    counts = Counter(isotope.name for isotope in program.isotopes)
    ions = ", ".join(f"{count} × {name}" for name, count in counts.items())
    gates = ", ".join(dict.fromkeys(step.gate for step in program.steps)) or "no steps"
    facts = f"{ions}; {gates}; {program_digest(program)}"
    return f"{waveform.program_file} ({facts})" if waveform.program_file else facts


def table_name(waveform: "Waveform") -> str:
    """Name the calibration table that the waveform was made with, or say why there is none."""
    if waveform.origin is None:
        return "not recorded"
    if waveform.origin.trial:
        return "none: this is a calibration's trial"
    return str(waveform.origin.table or "none")


def details(waveform: "Waveform") -> dict[str, list[dict[str, Any]]]:
    """A row for each gate, distinct ramp, segment and channel."""
    codes, schedule = waveform.codes, waveform.schedule
    starts = np.cumsum([0, *(segment.ticks for segment in codes.segments[:-1])]) * codes.tick
    (low, high), idle = np.sort(codes.volts(codes.extremes), axis=0), codes.volts(codes.idle)
    profiles = dict.fromkeys(profile for layer in schedule.layers for _, profile in layer.ramps())
    return {
        "gates": [
            {
                "step": operation.step,
                "gate": operation.gate,
                "ions": list(layer.ions_of(operation)),
                "start_us": start / US,
                "duration_us": layer.duration / US,
            }
            for start, layer in zip(schedule.edges.tolist(), schedule.layers, strict=False)
            for operation in layer.operations
        ],
        "journeys": [
            {
                "ions": _travellers(layer, track.mode),
                "from_um": track.profile.start.z / UM,
                "to_um": track.profile.end.z / UM,
                "start_us": (start + track.start) / US,
                "duration_us": track.profile.duration / US,
            }
            for start, layer in zip(schedule.edges.tolist(), schedule.layers, strict=False)
            for track in layer.tracks
            if isinstance(track.profile, Path)
        ],
        "ramps": [_ramp(profile) for profile in profiles],
        "timeline": [
            {
                "kind": "hold" if segment.is_hold else "ramp",
                "start_us": start / US,
                "duration_us": segment.ticks * codes.tick / US,
                "ticks": segment.ticks,
            }
            for start, segment in zip(starts.tolist(), codes.segments, strict=True)
        ],
        "outputs": [
            {
                "channel": output.name,
                "idle_v": float(idle[column]),
                "min_v": float(low[column]),
                "max_v": float(high[column]),
                "slew_v_per_us": float(step * abs(output.volts_per_code) / codes.tick * US),
            }
            for column, (output, step) in enumerate(
                zip(codes.outputs, codes.largest_steps, strict=True)
            )
        ],
    }


def _travellers(layer: Layer, mode: int) -> list[int]:
    """The ions that stay together with `mode` throughout `layer`."""
    before, after = layer.start.mode_wells[mode].ions, layer.end.mode_wells[mode].ions
    return [ion for ion in before if ion in after]


def _ramp(profile: Profile) -> dict[str, Any]:
    result = transformation(profile)
    return {
        "profile": profile.kind,
        "from_mhz": profile.omega_start / ANGULAR_MHZ,
        "to_mhz": profile.omega_end / ANGULAR_MHZ,
        "duration_us": profile.duration / US,
        "theta_rad": result.theta,
        "abs_zeta": float(abs(result.zeta)),
        "adiabaticity": adiabaticity(profile),
    }


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    return f"{value:.1e}" if 0 < abs(value) < 0.01 else f"{value:.3f}"


def waveform_display(waveform: "Waveform", tables: bool = False) -> Display:
    """What a waveform does and how well. Its codes and its origin are the details.

    Args:
        waveform: The waveform to show.
        tables: Whether to list its gates and transports, and among the details its ramps, segments
            and channels.
    """
    found = details(waveform) if tables else {}
    listings = {name: _listing(name, rows) for name, rows in found.items()}
    leading = [listings.pop("gates"), listings.pop("journeys")] if tables else []
    values = summary(waveform)
    further = Display(_further_facts(values), list(listings.values()))
    return Display(_facts(values), leading, waveform.warnings, further)


def _listing(name: str, rows: Sequence[dict[str, Any]]) -> Listing:
    cells = (list(map(_cell, row.values())) for row in rows)
    return Listing.first(_MAX_ROWS, _HEADINGS[name], cells)


def _facts(values: dict[str, Any]) -> dict[str, str]:
    steps = "1 step" if values["steps"] == 1 else f"{values['steps']} steps"
    facts = {
        "program": f"{steps} on {values['ions']} × {values['species']}",
        "duration": f"{values['duration_us']:.2f} µs",
        "peak voltage": f"{values['peak_v']:.3f} V at the DAC",
        "calibration table": values["table"],
    }
    if (predicted := values["predicted_infidelity"]) is not None:
        facts["predicted infidelity"] = f"{predicted:.1e}, without noise"
    if any(phases := values["tracked_phases_rad"]):
        facts["tracked phases"] = ", ".join(f"{phase:+.6f}" for phase in phases) + " rad"
    return facts


def _further_facts(values: dict[str, Any]) -> dict[str, str]:
    lines = {
        "method": "{method}",
        "clock": "{ticks} ticks at {rate_msps:g} MS/s",
        "codes": "{channels} channels, {segments} segments, {stored_samples} stored samples each",
        "setup": "{setup_fingerprint}",
        "checksum": "{checksum}",
    }
    return {label: line.format_map(values) for label, line in lines.items()}
