"""Traces as the scopes of five makers lay them out."""

import numpy as np
import pytest

from trapctl import InputError
from trapctl_calibration.files.scope import read_traces

START, STEP = -2e-6, 5e-8
TIMES = START + STEP * np.arange(200)
FIRST, SECOND = np.round(np.tanh(TIMES / 1e-6), 3), np.round(0.5 * (TIMES > 0), 3)


def rows(form, first=0):
    samples = zip(TIMES, FIRST, SECOND, strict=True)
    return [form.format(n=n, t=t, us=t * 1e6, a=a, b=b) for n, (t, a, b) in enumerate(samples)][
        first:
    ]


TEK_PREAMBLE = ["Record Length,2.000000e+02,", "Sample Interval,5.000000e-08,", "Source,CH1,", ",,"]
LAYOUTS = {
    "Keysight InfiniiVision": (
        ["x-axis,1,2", "second,Volt,Volt", "-2.05E-06,,",
         *rows("{t:+.6E},{a:+.3E},{b:+.3E}"), "8E-06,,"],
        ["1", "2"],
    ),
    "Keysight without a header": (rows("{t:.6E},{a}"), ["column 2"]),
    "Tektronix MSO": (
        ["Model,MSO54", "Channel,CH1,CH2", "Vertical Units,V,V", "Sample Interval,5e-08", "",
         "TIME,CH1,CH2", *rows("{t:.4e},{a},{b}")],
        ["CH1", "CH2"],
    ),
    "Tektronix TDS": (
        [(TEK_PREAMBLE[n] if n < 4 else ",,") + row
         for n, row in enumerate(rows(",{t:16.12f},{a:9.5f},"))],
        ["column 2"],
    ),
    "Rigol DS1000Z": (
        ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-2.000000e-06,5.000000e-08",
         *rows("{n},{a:.2e},{b:.2e},")],
        ["CH1", "CH2"],
    ),
    "Rigol memory": (["CH1(V),t0 = -2e-06s, tInc = 5e-08s,", *rows("{a:+.6E},,")], ["CH1"]),
    "Rigol in pairs": (
        ["X(CH1),CH1,X(CH2),CH2", "Second,Volt,Second,Volt", *rows("{t:.5e},{a},{t:.5e},{b}")],
        ["CH1", "CH2"],
    ),
    "Siglent": (
        ["Record Length,Analog:200", "Sample Interval,CH1:5E-08", "Vertical Units,CH1:V,",
         "Source,CH1,CH2", "Second,Volt,Volt", *rows("{t:.11f},{a:.5f},{b:.5f}")],
        ["CH1", "CH2"],
    ),
    "LeCroy": (
        ["LECROYWR640Zi,63891,Waveform", "Segments,1,SegmentSize,200",
         "Segment,TrigTime,TimeSinceSegment1", "#1,28-Dec-2020 13:34:10,0", "Time,Ampl",
         *rows("{t:.5e},{a}")],
        ["Ampl"],
    ),
    "a German spreadsheet": (
        ["Time (µs);L0 (mV);L1 (mV)", *(row.replace(".", ",") for row in rows("{us:.3f};{a};{b}"))],
        ["L0", "L1"],
    ),
    "numpy.savetxt": (["# time_us L0", *rows("{us:.3f} {a}")], ["L0"]),
    "an index before the time": ([",time,L0", *rows("{n},{t},{a}")], ["L0"]),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_trace_comes_back_as_the_scope_saw_it(layout, tmp_path):
    lines, names = LAYOUTS[layout]
    path = tmp_path / "trace.csv"
    path.write_bytes("\r\n".join([*lines, ""]).encode())
    traces = read_traces(path)
    assert [trace.name for trace in traces] == names
    for trace, values in zip(traces, (FIRST, SECOND), strict=False):
        assert trace.times == pytest.approx(TIMES, abs=1e-12)
        assert trace.values == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "does not end in rows of numbers"),
        (["Time,Ampl", *rows("{t},{a}")[:5]], "it has 5 samples"),
        (["Time,Ampl", *rows("{t},{a}"), *rows("{t},{a}")], "line 202: the time runs backwards"),
        (["Time,Ampl", *rows("{t},{a}")[:50], "oops", *rows("{t},{a}", 50)], "line 52: 'oops'"),
        (["TIME,CH1", *rows("{t},{a}"), "9e-6,inf"], "CH1 leaves the screen"),
        (["CH1,CH2", *rows("{b},{a}")], "no column before the voltages holds the time"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(lines, cause, tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=cause):
        read_traces(path)
