"""The files here are laid out as ndscan's and ARTIQ's own code writes them."""

import json

import h5py
import numpy as np
import pytest

from trapctl import InputError
from trapctl_calibration import fit_measurements

F0, SLOPE = 2.8e6, 4e5
OFFSETS = (-0.05, 0.0, 0.05)
DRIVE = np.linspace(2.76e6, 2.84e6, 41)
MHZ, MV = {"unit": "MHz", "scale": 1e6}, {"unit": "mV", "scale": 1e-3}


def hz(volts):
    return np.sqrt(F0**2 + 2 * F0 * SLOPE * np.asarray(volts))


def line(volts=0.0, drive=DRIVE):
    return np.exp(-(((drive - hz(volts)) / 4e3) ** 2))


def axis(name, spec):
    return {"param": {"fqn": f"lab.Scan.{name}", "spec": spec}, "path": "*"}


def write(path, datasets, arguments=None, archive=None, started=None):
    with h5py.File(path, "w") as file:
        for group, own in (("datasets", datasets), ("archive", archive or {})):
            for name, values in own.items():
                file[f"{group}/{name}"] = values
        file["expid"] = json.dumps({"arguments": arguments or {}})
        if started is not None:
            file["start_time"] = started
    return path


def ndscan(path, axes, channels, parameters=None, **more):
    """`axes` and `channels` map a name to its spec and its values in SI."""
    start = "points.channel_" if axes else "point."
    datasets = {
        "ndscan_schema_revision": 2,
        "axes": json.dumps([axis(name, spec) for name, (spec, _) in axes.items()]),
        "channels": json.dumps({name: {"path": name} | s for name, (s, _) in channels.items()}),
        **{f"points.axis_{i}": values for i, (_, values) in enumerate(axes.values())},
        **{start + name: values for name, (_, values) in channels.items()},
    }
    arguments = {"ndscan_params": parameters} if parameters else {}
    return write(path, {f"ndscan.rid_7.{k}": v for k, v in datasets.items()}, arguments, **more)


def pyon(overrides, default="0.0", paths=("",), spec=MV):
    """A parameter `voltage` in each fragment of `paths`. The tuple keeps this from being JSON."""
    return repr(
        {
            "instances": {path: ["lab.Dc.voltage"] for path in paths},
            "schemata": {"lab.Dc.voltage": {"default": default, "spec": spec | {"on": True}}},
            "always_shown": [("lab.Dc.voltage", "")],
            "overrides": {
                "lab.Dc.voltage": [{"path": p, "value": v} for p, v in overrides.items()]
            },
        }
    ).replace("True", "true")


def slopes(paths, **labels):
    return {e.electrode: e.hz_per_v for e in fit_measurements(paths, ion=0, **labels).entries}


def tickle(path, volts, parameters, **more):
    return ndscan(path, {"drive": (MHZ, DRIVE)}, {"p": ({}, line(volts))}, parameters, **more)


def test_monitors_in_volts_are_no_electrodes(tmp_path):
    noise = np.random.default_rng(0).normal(0.03, 0.001, (2, 41))
    channels = {"bright": ({}, line()), "readout_counts": ({}, 30 * line())}
    channels |= {"cooling": ({"unit": "V"}, noise[0]), "C3": ({"unit": "V"}, noise[1])}
    table = fit_measurements(ndscan(tmp_path / "r.h5", {"drive": (MHZ, DRIVE)}, channels), ion=0)
    assert table.modes[0].frequency_hz == pytest.approx(F0, abs=1)
    assert (len(table.readings), table.entries) == (1, ())


def test_a_scanned_frequency_is_never_a_measured_one(tmp_path):
    drive = np.random.default_rng(0).uniform(2.7e6, 2.9e6, 20)
    path = ndscan(tmp_path / "r.h5", {"drive": (MHZ, drive)}, {})
    with pytest.raises(InputError, match="as in a raw scan"):
        slopes(path)


@pytest.mark.parametrize("default", ["0.0", "0*mV", "dataset('dc.c3', 1.0)"])
def test_one_file_for_each_fixed_voltage(tmp_path, default):
    files = [
        tickle(tmp_path / f"{v}.h5", v, pyon({"*": v} if v else {}, default), archive={"dc.c3": 0})
        for v in OFFSETS
    ]
    assert slopes(files, electrode="C3") == pytest.approx({"C3": SLOPE})
    assert slopes(files, columns={"voltage": "L3"}) == pytest.approx({"L3": SLOPE})


def test_a_fragment_for_each_electrode_gives_it_its_name(tmp_path):
    paths = ("dc/C3", "dc/L3", "dc/R3")
    settings = [({}, 0), ({"dc/C3": 0.05}, 0.05), ({"dc/L3": 0.05}, -0.025)]
    files = [
        tickle(tmp_path / f"{i}.h5", volts, pyon(overrides, paths=paths))
        for i, (overrides, volts) in enumerate(settings)
    ]
    assert slopes(files) == pytest.approx({"C3": SLOPE, "L3": -SLOPE / 2})


def test_voltages_that_rise_from_file_to_file_are_not_lost_to_a_drift(tmp_path):
    runs = zip(OFFSETS, (0, 61, 120), strict=True)
    files = [tickle(tmp_path / f"{v}.h5", v, pyon({"": v}), started=t) for v, t in runs]
    table = fit_measurements(files, ion=0, electrode="C3")
    assert table.entries[0].hz_per_v == pytest.approx(SLOPE)
    assert "drift cannot be told" in table.warnings[-1]


def test_fixed_settings_that_are_not_used_are_named(tmp_path):
    files = [tickle(tmp_path / f"{v}.h5", v, pyon({"": v}, spec={})) for v in OFFSETS]
    assert (
        "differ among the files, and are unused: 'voltage'"
        in fit_measurements(files, ion=0).warnings[0]
    )
    assert slopes(files, columns={"voltage": "C3 (V)"}) == pytest.approx({"C3": SLOPE})
    alone = tickle(tmp_path / "r.h5", 0.05, pyon({"": 0.05}))
    assert "'voltage' counts as part of the operating" in fit_measurements(alone, ion=0).warnings[0]


def test_a_default_that_the_file_does_not_record_is_not_guessed(tmp_path):
    default = "dataset('dc.c3', 0.0)"
    files = [tickle(tmp_path / f"{v}.h5", v, pyon({"": v} if v else {}, default)) for v in OFFSETS]
    with pytest.raises(InputError, match=r"0\.0\.h5.*does not record the value of 'voltage'"):
        slopes(files, electrode="C3")


def subscan(volts, *, fitted):
    spec = json.dumps({"axes": [axis("drive", MHZ)], "channels": {"p": {"path": "tickle/p"}}})
    channels = {
        "scan_spec": ({"type": "subscan"}, [spec] * len(volts)),
        "scan_axis_0": ({}, [DRIVE] * len(volts)),
        "scan_channel_p": ({}, [line(v) for v in volts]),
    }
    hint = {"display_hints": {"error_bar_for": "centre"}}
    results = {"scan_centre": (MHZ, hz(volts)), "scan_bar": (MHZ | hint, [77.0] * len(volts))}
    return channels | (results if fitted else {})


@pytest.mark.parametrize("fitted", [True, False])
def test_subscans_give_their_results_with_error_bars_or_else_their_points(tmp_path, fitted):
    path = ndscan(tmp_path / "r.h5", {"C3": (MV, OFFSETS)}, subscan(OFFSETS, fitted=fitted))
    table = fit_measurements(path, ion=0)
    assert table.entries[0].hz_per_v == pytest.approx(SLOPE)
    assert [r.sigma == pytest.approx(77) for r in table.readings] == [fitted] * 3


def test_a_run_with_no_axis_is_one_point(tmp_path):
    files = []
    for v in OFFSETS:
        channels = {name: (s, x[0]) for name, (s, x) in subscan([v], fitted=False).items()}
        files.append(ndscan(tmp_path / f"{v}.h5", {}, channels, pyon({"": v})))
    assert slopes(files, electrode="C3") == pytest.approx({"C3": SLOPE})


def test_two_frequencies_are_refused_with_both_but_a_width_is_none(tmp_path):
    axes = {"offset": (MV, OFFSETS)}
    channels = {"centre": (MHZ, hz(OFFSETS)), "line_width": (MHZ, [2e4] * 3)}
    path = ndscan(tmp_path / "r.h5", axes, channels)
    assert slopes(path, electrode="C3") == pytest.approx({"C3": SLOPE})
    ndscan(path, axes, channels | {"other": (MHZ, [4e6] * 3)})
    with pytest.raises(InputError, match=r"could be 'centre \(MHz\)' or 'other \(MHz\)'"):
        slopes(path, electrode="C3")
    found = slopes(path, electrode="C3", columns={"centre": "frequency"})
    assert found == pytest.approx({"C3": SLOPE})


def test_signals_that_disagree_are_refused_with_both(tmp_path):
    channels = {"ion0_p": ({}, line(-0.05)), "ion1_p": ({}, line())}
    path = ndscan(tmp_path / "r.h5", {"drive": (MHZ, DRIVE)}, channels)
    with pytest.raises(InputError, match=r"2\.7799.*ion0_p.*2\.8 MHz.*ion1_p"):
        slopes(path)
    table = fit_measurements(path, ion=1, columns={"ion1_p": "signal"})
    assert table.modes[0].frequency_hz == pytest.approx(F0, abs=1)


LINES = np.array([line(v) for v in OFFSETS])
GRID = {"v": "C3 (V)", "f": "frequency (Hz)", "pmt": "signal"}
ROWS = np.array([(v, f, line(v, f)) for v in OFFSETS for f in DRIVE])


@pytest.mark.parametrize(
    ("datasets", "columns"),
    [
        (dict(zip(GRID, ROWS.T, strict=True)), GRID),
        ({"v": OFFSETS, "f": DRIVE, "pmt": LINES}, GRID),
        ({"v": OFFSETS, "f": DRIVE, "pmt": LINES.T}, GRID),
        (dict(zip(GRID, np.pad(ROWS, ((0, 9), (0, 0))).T, strict=True)), GRID),
        ({"results": ROWS}, {f"results:{i}": name for i, name in enumerate(GRID.values(), 1)}),
        ({"v": OFFSETS, "f": hz(OFFSETS) / 1e3}, {"v": "C3 (V)", "f": "frequency (kHz)"}),
    ],
)
def test_plain_datasets_as_the_user_names_them(tmp_path, datasets, columns):
    assert slopes(write(tmp_path / "r.h5", datasets), columns=columns) == pytest.approx(
        {"C3": SLOPE}
    )


def test_plain_files_with_single_shots_and_the_voltage_as_an_argument(tmp_path):
    files = [
        write(tmp_path / f"{v}.h5", {"f": DRIVE, "pmt": np.outer(line(v), [0, 2])}, {"v": v})
        for v in OFFSETS
    ]
    assert slopes(files, columns=GRID) == pytest.approx({"C3": SLOPE})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, r"say what its datasets are.*'f' \(41\), 'pmt' \(40\)"),
        ({"freq": "frequency (Hz)"}, "there is no dataset 'freq'"),
        ({"f": "frequency (Hz)", "pmt": "signal"}, r"sizes are 'f' \(41\), 'pmt' \(40\)"),
        ({"f": "frequency"}, "the unit is missing"),
    ],
)
def test_a_plain_file_is_never_guessed_at(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        slopes(write(tmp_path / "r.h5", {"f": DRIVE, "pmt": line()[1:]}), columns=columns)
