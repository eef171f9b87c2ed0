import csv
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from trapctl import InputError, Setup
from trapctl.files.columns import read_columns
from trapctl.files.headings import Quantity, scale_of
from trapctl.files.sheets import read_sheet
from trapctl.files.spreadsheet import write_csv

WANTED = {"time": "s", "frequency": "Hz"}
PLAIN = "time_us,frequency_mhz\n0,2.8\n1.5,2.6125\n"


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "sheet.csv"
    path.write_bytes(text.encode(encoding))
    return read_columns(path, WANTED)


def assert_is_the_plain_table(columns):
    np.testing.assert_allclose(columns["time"], [0, 1.5e-6], rtol=1e-14)
    np.testing.assert_allclose(columns["frequency"], [2.8e6, 2.6125e6], rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.upper(),
        "Time [ns];Frequency (kHz)\r\n0;2800\r\n1500;2612,5\r\n",
        "t / µs\tf / MHz\t\n0\t2,800\t\n1,500\t2,6125\t\n",
        "Frequency scan, time unknown\n\ntimeUs,Freq in Hz,note\n0,2.8e6,a\n,,\n1.5,2612500\n",
        'sep=,\nTime (ms),Frequency (kHz)\n0,"2,800"\n0.0015,"2,612.5"\n',
        "time;frequency\n[µs];[kHz]\n0;2.800\n1,5;2.612,5\n",
        "time,frequency\n0 s,2.8 MHz\n1.5 us,2 612.5 kHz\n",
        "# time (us)  frequency (MHz)\n  0.0   2.8\n# half way\n  1.5   2.6125\n",
        "| time_us | frequency_mhz |\n|---|---|\n| 0 | 2.8 |\n| 1.5 | 2.6125 |\n",
        "time_us;frequency_khz\n0;2\xa0800,000\n1,5;2\xa0612,500\nTotal;5\xa0412,500\n",
        "time_us,frequency_mhz\n0,2.8\ntime_us,frequency_mhz\n+1.5,2.6125",
    ],
)
def test_every_dialect_gives_the_same_columns(tmp_path, text):
    assert_is_the_plain_table(read(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1251"])
def test_every_encoding_gives_the_same_columns(tmp_path, encoding):
    assert_is_the_plain_table(read(tmp_path, PLAIN.replace("time_us", "Time (µs)"), encoding))


def test_a_workbook_is_searched_for_the_sheet_with_the_table(tmp_path):
    book = Workbook()
    book.active.append(["Notes on the time"])
    page = book.create_sheet("data")
    for row in (
        ["Run 7"],
        [],
        [None, "Time (µs)", "f (MHz)"],
        [None, 0, "2,8"],
        [None, 1.5, 2.6125],
    ):
        page.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_is_the_plain_table(read_columns(tmp_path / "book.xlsx", WANTED))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_us,frequency\n0,2.8\n", "line 2, column 'frequency': the unit is missing"),
        ("time_us,frequency (rpm)\n0,2.8\n", "'rpm' is not a known multiple of Hz"),
        ("time_us,frequency (mHz)\n0,2.8\n", "millihertz or megahertz"),
        ("time_us;frequency_khz\n0;2,800\n", "'2,800' is ambiguous: it may mean 2.8 or 2800"),
        ("time_us;frequency_khz\n0,5;2.800\n", "'2.800' is ambiguous"),
        ("time_us,frequency_mhz\n0,2,8\n", "line 2: there are 3 cells, but 2 headings"),
        ("time_us,frequency_mhz\n0,2.8.1\n", "'2.8.1' is not a number"),
        ("time_us,frequency_mhz\n0,1e999\n", "not a finite number"),
        ("time_us,frequency_mhz\n0,\n", "line 2, column 'frequency_mhz': the value is missing"),
        ("time_us,f_hz,frequency_mhz\n0,1,2\n", "both hold the frequency"),
        ("time_us,volts\n0,1\n", "there is no column 'frequency \\(MHz\\)'"),
        ("time_us,frequency_mhz\n", "no rows under the header"),
        ("0,2.8\n", "no row names the columns"),
        ("PK\3\4 cut short", "not a readable Excel workbook"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"sheet.csv.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("written", "unit", "scale"),
    [
        ("MV", "V", 1e-3),
        ("mhz", "Hz", 1e6),
        ("nV/sqrt(Hz)", "V/√Hz", 1e-9),
        ("uv_per_rthz", "V/√Hz", 1e-6),
        ("min", "s", 60),
        ("milliseconds", "s", 1e-3),
        ("Hz", "V", None),
    ],
)
def test_units(written, unit, scale):
    assert scale_of(written, unit) == scale


def times(tmp_path, *cells):
    time = Quantity(("time",), "s")
    (tmp_path / "t.csv").write_text("\n".join(["time;x", *cells]))
    return read_sheet(tmp_path / "t.csv", [time]).require(time).times()


@pytest.mark.parametrize(
    "cell",
    [
        "2025-03-31T16:05:00+02:00",
        "2025-03-31 14:05",
        "31.03.2025 14:05:00",
        "3/31/25 2:05 PM",
        "31-Mar-2025 14:05",
        "March 31, 2025 14:05",
    ],
)
def test_dates(tmp_path, cell):
    assert times(tmp_path, cell) == [datetime(2025, 3, 31, 14, 5, tzinfo=UTC).timestamp()]


def test_times_of_day_run_past_midnight(tmp_path):
    assert np.diff(times(tmp_path, "23:59", "0:01:30")) == [150]


def test_a_date_that_reads_two_ways_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*'01/02/2025 10:00' is ambiguous"):
        times(tmp_path, "01/02/2025 10:00", "02/02/2025 10:00")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_written_numbers_come_back_exactly(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("csv") / "x.csv"
    write_csv(path, ["x"], [[value] for value in values], ["a title, with a comma"])
    assert read_columns(path, {"x": ""})["x"].tolist() == values


def test_text_never_becomes_a_formula(tmp_path):
    path, name = tmp_path / "x.csv", Quantity(("name",))
    write_csv(path, ["name", "@b"], [["=1+1", -2.5], ["-x", None]], ["note,=2+2\n=3"])
    rows = list(csv.reader(path.read_text().splitlines()))
    assert rows == [["# note =2+2 =3"], ["name", "'@b"], ["'=1+1", "-2.5"], ["'-x", ""]]
    assert read_sheet(path, [name]).require(name).texts() == ["=1+1", "-x"]


STEP = {"time": "s", "response": ""}


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Time (s),Voltage (V)", None),
        ("Zeit [s],Spannung", None),
        ("Model,DSO 4\nTime,noon\nx-axis,Channel A\nsecond,Volt", None),
        ("x-axis,1\nsecond,Volt", None),
        ("时间（s）,电压（V）,备注", None),
        ("# no header", ["time (s)", "response"]),
        ("TIME,CH1", {"TIME": "time (s)"}),
        ("X,Y", {"1": "time (s)", "Y": "response"}),
    ],
)
def test_two_columns_need_not_have_our_names(tmp_path, header, names):
    (tmp_path / "step.csv").write_text(f"{header}\n0,0\n1e-6,0.6\n2e-6,0.9\n")
    columns = read_columns(tmp_path / "step.csv", STEP, names=names)
    assert {name: list(values) for name, values in columns.items()} == {
        "time": [0, 1e-6, 2e-6],
        "response": [0, 0.6, 0.9],
    }


@pytest.mark.parametrize(
    ("text", "wanted", "message"),
    [
        ("Time (s),CH1 (V),CH2 (V)\n0,1,2\n", STEP, r"could be 'CH1 \(V\)' or 'CH2 \(V\)'"),
        ("0,1\n", STEP, r'columns = \["time \(us\)", "response"\]'),
        ("f (Hz),PSD\n1,2\n", {"frequency": "Hz", "density": "V/√Hz"}, "no column 'density"),
        ("f (Hz),PSD (V²/Hz)\n1,2\n", {"frequency": "Hz", "density": "V/√Hz"}, "not a known mul"),
    ],
)
def test_a_column_with_another_name_is_not_guessed_at(tmp_path, text, wanted, message):
    (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_columns(tmp_path / "sheet.csv", wanted)


def test_a_setup_names_the_columns_of_its_file(tmp_path):
    (tmp_path / "scope.csv").write_text("TIME,CH1,CH2\n0,1,0\n1,1,0.6\n2,1,0.9\n3,1,1\n")
    columns = {"TIME": "time (us)", "CH2": "response"}
    measured = {"kind": "measured", "file": "scope.csv", "columns": columns}
    found = Setup.from_dict({"dac": {"filter": measured}}, tmp_path).dac.filter
    assert (found.time_us, found.response) == (pytest.approx((0, 1, 2, 3)), (0, 0.6, 0.9, 1))
