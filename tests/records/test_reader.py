"""Each form of one small export gives the same series, or names the option that settles it."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from steadyloop.errors import InputError
from steadyloop.records.cells import MAX_BYTES
from steadyloop.records.reader import Reading, read_recording
from steadyloop.records.samples import read_samples
from support.outside import outside
from support.units import unit

TIMES = [datetime(2025, 3, 13, 23, 58) + timedelta(minutes=k) for k in range(5)]
VALUES = [20.5, 21.25, 1022.0, -3.125, 24.0]


def table(head="Time,T1", row="{t:%Y-%m-%d %H:%M:%S},{v}", end="\n"):
    rows = [
        row.format(
            t=t, v=v, c=str(v).replace(".", ","), k=k, unix=t.replace(tzinfo=UTC).timestamp()
        )
        for k, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    return end.join([head, *rows]) + end


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    recording = read_recording(tmp_path / "a.csv", ["T1"], Reading(**options))
    times, values = recording.series["T1"]
    return (times - times[0]).tolist(), values.tolist(), recording.notes


FORMS = {
    "plain": table(),
    "utf-16": table("Time\tT1", "{t}\t{v}", "\r\n").encode("utf-16"),
    "latin-1": table("Zeit;t 1 (°C)", "{t:%d.%m.%Y %H:%M};{c}").encode("latin-1"),
    "two returns": table(end="\r\r\n"),
    "american": table('"Date","Time","T1"', '"{t:%m/%d/%y}","{t:%I:%M:%S %p}","{v:,}"'),
    "months": table("Date;T1", "{t:%d} März {t:%Y %H:%M};{c}"),
    "pi": table("Timestamp,T1", "{t:%d-%b-%y %H:%M:%S},{v}"),
    "zoned": table("t_stamp,[default]Area/T1", "{t:%Y-%m-%dT%H:%M:%S}.000-05:00,{v}"),
    "minutes": table("Time (min), T1", "{k}, {v}"),
    "unit row": table("Report 7\n\ntime,T1\nmin,degC", "{k},{v}") + "Average,216.9\nEnd\n",
    "unix": table("T1|timestamp", "{v}|{unix:.0f}000"),
    "clock only": table("Time T1", "{t:%H:%M:%S} {v}"),
    "sep line": table("sep=;\nTime;T1", "{t};{c}"),
    "kepware": table(
        "_NAME,_VALUE,_TIMESTAMP,_QUALITY", "Ch.Dev.T1,{v},{t},192\nCh.Dev.T2,1,{t},0"
    ),
    "wincc": table(
        '"VarName";"TimeString";"VarValue";"Validity"',
        '"T1";"{t:%d/%m/%Y %H:%M:%S}";{c};1\n"$RT_OFF$";"{t:%d/%m/%Y %H:%M:%S}";0;2',
    ),
    "own times": table("Time,Q1,Time,T1", "2020-01-01 0{k}:00,1,{t},{v}"),
    "other columns": table("Secondary flow,Runtime,TimeMin,T1", "{v},7,{k},{v}"),
    "spaces": table("Time  X (a)  T1 (C)  Y (b)", "{t}  7  {v}  8"),
    "titles": table("Start,2025-03-13,End,2025-03-14\nMade,2025-03-15\nTime,T1")
    + "Exported 2025-03-20 08:00:00,4\n",
    "compact": table(row="{t:%Y%m%d%H%M},{v}"),
    "compact date": table("Date,Time,T1", "{t:%Y%m%d},{t:%H:%M},{v}"),
    "midnight": table("Date,Time,T1", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M},{v}"),
    "dotted": table("Aika;T1", "{t:%d.%m.%Y %H.%M};{c}"),
    "long hours": table(row="25:0{k}:00,{v}"),
    "mm:ss": table("Time (mm:ss),T1", "0{k}:00,{v}"),
    "reversed": "\n".join(["Time,T1", *table().splitlines()[:0:-1]]),
    "repeated": table(row="{t},0\n{t},{v}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(tmp_path, form):
    assert read(tmp_path, FORMS[form])[:2] == ([0, 60, 120, 180, 240], VALUES)


def test_a_workbook_gives_it_too(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (["Export"], [], ["Time", "T1"], *zip(TIMES, VALUES, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path, (tmp_path / "a.xlsx").read_bytes())[:2] == (
        [0, 60, 120, 180, 240],
        VALUES,
    )


def test_status_text_and_bad_quality_are_bad_values_and_are_reported(tmp_path):
    text = "time_s,T1,T1 Quality\n0,1,Good\n1,I/O Timeout,Good\n2,3,Bad\n3,,\n4,5,Good\nTotal,9,\n"
    times, values, notes = read(tmp_path, text)
    assert (times, np.isnan(values).tolist()) == ([0, 1, 2, 4], [False, True, True, False])
    assert notes == [
        "1 rows with no time are dropped (line 7)",
        "1 cells of T1 are no number, so bad ('I/O Timeout')",
        "1 values of T1 have bad quality",
    ]


@pytest.mark.parametrize("start", [datetime(2025, 3, 29, 23), datetime(2025, 10, 25, 23)])
def test_daylight_saving_needs_the_zone_and_then_leaves_no_jump(tmp_path, start):
    moments = [start.replace(tzinfo=UTC) + timedelta(minutes=10 * k) for k in range(24)]
    local = [moment.astimezone(ZoneInfo("Europe/Berlin")) for moment in moments]
    text = "Time,T1\n" + "".join(f"{t:%Y-%m-%d %H:%M},{k}\n" for k, t in enumerate(local))
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, text)
    times, values, _ = read(tmp_path, text, timezone="Europe/Berlin")
    assert (times, values) == ([600 * k for k in range(24)], [*range(24)])


@pytest.mark.parametrize(
    ("text", "message", "options", "last"),
    [
        ("Date,T1\n01/02/2025,1\n03/06/2025,2\n", "--date-order dmy", {"date_order": "mdy"}, 2),
        ("t\tT1\n0\t1,234\n1\t1,235\n", "--decimal", {"decimal_mark": "."}, 1235),
        ("t,Temp\n0,1\n1,2\n", "--map T1=COLUMN", {"mapping": {"T1": "temp"}}, 2),
        ("0;1\n1;2\n", "--map T1=COLUMN", {"mapping": {"T1": "2"}}, 2),
        ("t,a.T1,b.T1\n0,1,5\n1,2,6\n", "could be 'a.T1' and", {"mapping": {"T1": "b.T1"}}, 6),
        ("t,T1\n45306,1\n45306.25,2\n", "--time-unit", {"time_unit": "d"}, 2),
        ("0,T1,1\n1,T1,2\n", "--map name=", {"mapping": {"name": "2", "value": "3"}}, 2),
        ("n,T1\n0,1\n1,2\n", "--map time=COLUMN", {"mapping": {"time": "n"}}, 2),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, text, message, options, last):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
    assert read(tmp_path, text, **options)[1][-1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("t,T1,Q1\n0,1,2\n1,1,2\nt,Q1,T1\n2,2,1\n", "headings in another order"),
        ("Date,Time,T1\n2025-03-13,105800,1\n2025-03-13,105900,2\n", "no time of day"),
        ("_NAME,_VALUE,_TIMESTAMP,_QUALITY\nT1,1,0,0\nT2,1,0,192\n", "T1 has no good value"),
        ("t,T1\n0,1,5\n1,2,5\n", "more cells than"),
        ("t,T1\n0,Bad\n1,Bad\n", "T1 has no good value"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than 512 MiB"):
        read_recording(tmp_path / "a.csv", ["T1"], Reading())


def test_readings_go_to_the_nearest_sample_inputs_hold_and_gaps_are_skipped(tmp_path):
    rows = "0,1,9,10,0\n1.1,2,9,,0\n2.9,3,9,20,0\n4,4,9,,0\n100,5,9,,-9999\n101,6,9,30,0\n"
    (tmp_path / "a.csv").write_text("time_s,T1,T2,Q1,Q2\n" + rows)
    samples = read_samples(tmp_path / "a.csv", unit("tclab"), Reading())
    assert samples.ticks.tolist() == [0, 1, 2, 3, 4, 100, 101]
    np.testing.assert_array_equal(samples.values["T1"], [1, 2, np.nan, 3, 4, 5, 6])
    assert samples.values["Q1"].tolist() == [10, 10, 10, 20, 20, 20, 30]
    assert "1 values of Q2 are far out of range, so bad" in samples.notes


def test_two_real_exports():
    folder = outside("historian")
    times, values = read_recording(folder / "pi.csv", ["x"], Reading({"x": "2"})).series["x"]
    assert (np.median(np.diff(times)), np.isnan(values).sum(), values[0]) == (300, 60, 43.25)
    assert (
        np.ptp(times)
        == (datetime(2013, 12, 5, 23, 59) - datetime(2013, 6, 6, 0, 4)).total_seconds()
    )
    times, values = read_recording(folder / "wincc.csv", ["TT-602"], Reading()).series["TT-602"]
    assert (times[1] - times[0], values[0]) == (120, 19.72837)
    assert datetime.fromtimestamp(times[0], UTC).month == 11


@pytest.mark.parametrize(
    ("head", "good", "bad"),
    [
        ("t,T1 [°C],T1 Quality", "Good", "Bad"),
        ("t,T1.PV,T1.Quality", "192", "24"),
        ("t,T1,Quality T1", "0", "2147483648"),
        ("t,Value,TagName,Quality,OPCQuality", "T1,0,192", "T1,1,0"),
    ],
)
def test_quality_is_found_under_its_many_names(tmp_path, head, good, bad):
    values = read(tmp_path, f"{head}\n0,1,{good}\n1,2,{bad}\n2,3,{good}\n")[1]
    assert np.isnan(values).tolist() == [False, True, False]
