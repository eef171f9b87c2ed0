"""A calibration table as the commands show it: as JSON, and as facts and listings."""

from typing import TYPE_CHECKING, Any

from trapctl.display import Display, Listing
from trapctl.setup.history import DUE_REASONS, HistoryEntry
from trapctl.units import HOUR, MHZ, NM, UM, US

if TYPE_CHECKING:
    from trapctl.setup.table import Reading, Table

Rows = list[dict[str, Any]]
_LISTED = 3
"""A warning or a fact names this many outliers, entries or wells, and counts the rest."""


def reading_rows(table: "Table") -> Rows:
    """A row for each reading, with its residual, in Hz or nm."""
    return list(map(_reading_row, table.readings))


def entry_rows(table: "Table") -> Rows:
    """A row for each ion and electrode."""
    unused = set() if table.model else {"model_hz_per_v"}
    return [entry.model_dump(exclude=unused) for entry in table.entries]


def history_rows(table: "Table") -> Rows:
    """A row for each run, trim and tracking step that the table remembers."""
    wells = max((len(entry.drift_hz or ()) for entry in table.history or ()), default=0)
    return [_history_row(entry, wells) for entry in table.history or ()]


def drift_summary(table: "Table") -> dict[str, Any]:
    """What `--json` prints of the last tracking step. The values are None if there is none."""
    last = _last_step(table)
    keys = "drift_hz", "rf_ppm", "field_v_per_m", "missed_hz", "due"
    return {
        "run_due": bool(last and last.due),
        "tracked_hours": table.tracking and table.tracking.age_s / HOUR,
        **{key: getattr(last, key, None) for key in keys},
        "offset_codes": table.tracking and table.tracking.offset_codes,
    }


def drift_facts(table: "Table") -> dict[str, str]:
    """Whether a full run is due, and what has drifted, if the table has been tracked."""
    last = _last_step(table)
    if last is None or table.tracking is None:
        return {}
    shifts = last.drift_hz or ()
    moved = " ".join(f"{hz:+.0f}" for hz in shifts)
    if len(shifts) > _LISTED:
        moved = f"{min(shifts):+.0f} to {max(shifts):+.0f}"
    field = " ".join(f"{one:+.2f}" for one in last.field_v_per_m or ())
    hours = table.tracking.age_s / HOUR
    return {
        "full run": f"is due: {DUE_REASONS[last.due]}" if last.due else "is not due",
        "drift": f"{moved} Hz at the wells, in the {hours:.1f} h since the calibration",
        "its causes": f"RF amplitude {last.rf_ppm or 0:+.0f} ppm, stray field {field} V/m",
        "left over": f"{last.missed_hz or 0:.1f} Hz rms in the gate, just before the last step",
    }


def summary(table: "Table") -> dict[str, Any]:
    """What `--json` prints of a table."""
    model = table.model
    return {
        "date": table.date.isoformat(),
        "source": table.source,
        "simulated": table.simulated,
        "setup_fingerprint": model and model.setup_fingerprint,
        "shots": table.shots,
        "readings": len(table.readings),
        "modes": [mode.model_dump() for mode in table.modes],
        "table": entry_rows(table),
        "undetermined": [
            {"ion": e.ion, "electrode": e.electrode} for e in table.entries if not e.determined
        ],
        "outliers": [_reading_row(reading) for reading in table.readings if reading.outlier],
        "trims": [trim.model_dump() for trim in model.trims] if model else [],
        "journeys": [one.model_dump() for one in model.journeys or ()] if model else [],
        **drift_summary(table),
        "warnings": warnings(table),
    }


def warnings(table: "Table") -> list[str]:
    """The fit's own warnings, and then its outliers and the entries that it leaves open."""
    found = list(table.warnings)
    outliers = [
        f"{row['source']} (ion {row['ion']}) is an outlier, {row['residual']:+.4g} {row['unit']} "
        "off the fit, and was left out."
        for row in (_reading_row(reading) for reading in table.readings if reading.outlier)
    ]
    found += outliers[:_LISTED]
    if len(outliers) > _LISTED:
        found.append(f"{len(outliers) - _LISTED} more outliers: see `calibrate show --residuals`.")
    if names := [f"{e.electrode} on ion {e.ion}" for e in table.entries if not e.determined]:
        more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        rest = " Their values lean on the model." if table.model else ""
        found.append(f"the data do not determine {', '.join(names[:_LISTED])}{more}.{rest}")
    return found


def table_display(table: "Table", rows: Rows) -> Display:
    """Say what the table has found, and end with `rows`. The trims are among the details."""
    model, simulated = table.model, " (simulated)" if table.simulated else ""
    shots = f", with {table.shots} shots" if table.shots else ""
    facts = {
        "measured": f"{table.date:%Y-%m-%d %H:%M %Z}, from {table.source}{simulated}{shots}",
        "determined": f"{sum(e.determined for e in table.entries)} of {len(table.entries)} entries",
    }
    if model and (model.trims or model.journeys):
        counts = {"gate": len(model.trims), "transport": len(model.journeys or ())}
        counted = (f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count)
        facts["trimmed"] = " and ".join(counted)
    outliers = sum(reading.outlier for reading in table.readings)
    more = {
        "setup": model.setup_fingerprint if model else "none: the data alone",
        "readings": f"{len(table.readings)}, with {outliers} left out",
    }
    details = Display(more, [_gate_trims(table), _transport_trims(table)])
    modes = [mode.model_dump() for mode in table.modes]
    listings = [listing(modes), listing(rows)]
    return Display(facts | drift_facts(table), listings, warnings(table), details)


def listing(rows: Rows) -> Listing:
    """Lay out `rows` under their keys, with their numbers rounded."""
    cells = [[_shown(value) for value in row.values()] for row in rows]
    return Listing(list(rows[0]) if rows else [], cells)


def _last_step(table: "Table") -> HistoryEntry | None:
    return table.history[-1] if table.tracking and table.history else None


def _history_row(entry: HistoryEntry, wells: int) -> dict[str, Any]:
    shifts, field = entry.drift_hz or (None,) * wells, entry.field_v_per_m or (None,) * 3
    return {
        "date": entry.date.isoformat(timespec="seconds"),
        "kind": entry.kind,
        "shots": entry.shots,
        **{f"drift_{well}_hz": hz for well, hz in enumerate(shifts)},
        "rf_ppm": entry.rf_ppm,
        **{f"field_{axis}_v_per_m": one for axis, one in zip("xyz", field, strict=True)},
        "missed_hz": entry.missed_hz,
        "due": entry.due,
    }


def _gate_trims(table: "Table") -> Listing:
    header = ("gate", "MHz", "offsets (Hz)", "hopping ratio", "phases before, after (rad)")
    rows = [
        (
            "ions {} and {}".format(*trim.ions)
            + (f" at {_places(trim.z_m)} µm" if trim.z_m else ""),
            f"{trim.gate_frequency_hz / MHZ:g}",
            "{:+.1f} {:+.1f}".format(*trim.offsets_hz),
            f"{trim.hopping_ratio:.4f}",
            "{:+.3f}, {:+.3f} {:+.3f}".format(trim.phase_before, *trim.phases_after),
        )
        for trim in (table.model.trims if table.model else ())
    ]
    return Listing(header, rows)


def _transport_trims(table: "Table") -> Listing:
    trims = table.model.journeys if table.model else None
    rows = [
        (
            _places(one.from_m),
            _places(one.to_m),
            f"{max(one.durations_s) / US:g}",
            f"{sum(real**2 + imaginary**2 for real, imaginary in one.kicks):.2g}",
        )
        for one in trims or ()
    ]
    return Listing(("transport from (µm)", "to (µm)", "µs", "phonons trimmed away"), rows)


def _places(z: tuple[float, ...]) -> str:
    """Positions in metres, written in µm."""
    return ", ".join(f"{round(one / UM, 2):g}" for one in z)


def _reading_row(reading: "Reading") -> dict[str, Any]:
    unit, size = ("Hz", 1.0) if reading.observable == "frequency" else ("nm", NM)
    moved = [f"{name} {volts:+.6g} V" for name, volts in reading.offsets_v.items() if volts]
    return {
        "source": reading.source,
        "ion": reading.ion,
        "observable": reading.observable,
        "offsets": ", ".join(moved),
        "value": reading.value / size,
        "sigma": reading.sigma and reading.sigma / size,
        "residual": (reading.residual or 0.0) / size,
        "unit": unit,
        "outlier": reading.outlier,
    }


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2g}"
    return "-" if value is None else str(value)
