"""Which column of a table is which, and its units and dates."""

import datetime
import pickle
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIDE = """Date;Time;A [°C];A std [mK];B [°C];B std [K]
31.12.2023;23:59:30;1,5;100;2,5;0,2
01.01.2024;00:00:00;3;100;4;0,2
"""


def numbers(found):
    return [None if part is None else part.round(12).tolist() for part in (*found[:3], found.times)]


@pytest.mark.parametrize(
    "text",
    [
        "Depth below ground (m),Soil temperature [°C],Std. dev. (°C)\n0.5,20,0.1\n1,21,0.2",
        "X_M,T_DEGC,STD\n0.5,20,0.1\n1,21,0.2",
        "x （m）,T （K）,std （mK）\n0.5,20,100\n1,21,200",
        "x_mm,T_mean_degC,T_std_mK\n0.5,20,100\n1,21,200",
        "x / m;T / K;sigma / K;Comment\n0,5;20;0,1;wet, cold\n1;21;0,2;",
        "x,T,T\n,mean,std\n0.5,20,0.1\n1,21,0.2",
        "Position,Temperature,Uncertainty\n[cm],[K],[mK]\n0.5,20,100\n1,21,200",
        "# depth temperature error\n# m K K\n0.5 20 0.1\n1 21 0.2",
        ",x,T,sd\n0,0.5,20,0.1\n1,1,21,0.2",
        "     x   T   sd\n0  0.5  20  0.1\n1    1  21  0.2",
        "Sensor ID  Depth [m]  Head [m]  Head error [cm]\n7  0.5  20  10\n9  1  21  20",
        "name,x,u,+/-\nA,0.5,20,0.1\nB,1,21,0.2",
        "Rate,10,10\nOperator,none given\n\nx,u,std\n0.5,20,0.1\n1,21,0.2",
        "x,q [W/m2],err [mW/m2]\n0.5,20,100\n1,21,200",
        "x,u (measured),sigma (1σ)\n0.5,20,0.1\n1,21,0.2",
        "x,RH (%),std (%)\n0.5,20,0.1\n1,21,0.2",
        f"x,T [K],rel. error\n0.5,20,0.005\n1,21,{0.2 / 21}",
    ],
)
def test_names_and_units_as_people_write_them(read, text):
    assert numbers(read(text)) == [[0.5, 1], [20, 21], [0.1, 0.2], None]


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("a,b,c,d\n1,2,3,4", {"x": "c", "value": "A", "std": 1, "t": -1}, [[3], [1], [2], [4]]),
        ("1,2,3,4", {"x": 3, "value": 0}, [[4], [1], None, None]),
        ("1,2", {"x": 1}, [[2], [1], None, None]),
        ("x,T [K],T_std,P,time\n1,2,3,4,5", {"value": "T"}, [[1], [2], [3], [5]]),
        ("x,T [K],T_std,P,time\n1,2,3,4,5", {"value": "P", "t": None}, [[1], [4], None, None]),
        ("x,y,u,std\n1,2,3,4", {"x": "y", "value": "u", "std": None}, [[2], [3], None, None]),
        ("# b a\n1 2", {"x": "a"}, [[2], [1], None, None]),
    ],
)
def test_columns_are_taken_by_name_or_number_and_the_rest_by_the_header(read, text, columns, expected):
    assert numbers(read(text, 1, columns)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "# a b c\n1 20 0.1\n2 21 0.2",
        "# s depth spread\n1 20 0.1\n2 21 0.2",
        "where we were,  what we saw, and how well\n1\t20\t0.1\n2\t21\t0.2",
        "# depth temp dT\n1 20 0.1\n2 21 0.2",
    ],
)
def test_an_order_that_the_header_does_not_confirm_is_read_with_a_warning(read, text):
    with pytest.warns(UserWarning, match="for x, .* for value, .* for std.*columns="):
        assert numbers(read(text))[:3] == [[1, 2], [20, 21], [0.1, 0.2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0.5,20\n1,1.5,21\n2,2.5,22", "'column 0' for x"),
        ("x,x error,u\n1,0.1,20", "'x error' is not used"),
        ("x,T,std [mK]\n1,20,50", "'T' has no unit"),
    ],
)
def test_a_doubt_gets_a_warning(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_coordinates_come_to_one_unit(read):
    with pytest.warns(UserWarning, match="converted to m"):
        close(read("Easting (m),Northing (mm),head\n1,2000,5", 2).points, [[1, 2]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,p [kPa],std [mmHg]\n1,2,3", {}, "units of 'p .kPa.' and 'std .mmHg.' differ"),
        ("x,A [m2],std [mm2]\n1,2,3", {}, "differ"),
        ("x,u,error (95%)\n1,2,3", {}, "not one standard deviation"),
        ("a,b,c\n1,2,3", {}, """0: 'a', 1: 'b', 2: 'c'.*columns={"x": "a", "value": "b"}"""),
        ("count,depth\n1,2", {}, "which column holds x"),
        ("x,u\n1,2", {"columns": {"value": "v"}}, "no column 'v'.*0: 'x', 1: 'u'"),
        ("x,u\n1,2", {"columns": {"value": 2}}, "no column 2"),
        ("x,u\n1,2", {"columns": {"x": 0, "value": "x"}}, "two roles"),
        ("x,u\n1,2", {"columns": {"y": 0}}, "role 'y' in 1D"),
        ("x,u\n1,2", {"sheet": "A"}, "not a spreadsheet"),
        ("t,A\n1,2", {"sensors": {"A": (1, 2)}}, "needs 1 finite"),
        ("t,A [K],B [°C]\n1,2,3", {"sensors": {"A": 1, "B": 2}}, "differ"),
        ("x,t,u\n1,01/02/2024,5\n1,02/02/2024,6", {"columns": {"t": "t"}}, "line 2.*day or its month.*day_first=True"),
        ("x,t,u\n1,13/02/2024,5\n1,02/14/2024,6", {"columns": {"t": "t"}}, "no date"),
        ("x,t,u\n1,23:50,5\n1,00:10,6", {"columns": {"t": "t"}}, "line 3.*midnight"),
        ("x,t,u\n1,2024-01-01T10:00Z,5\n1,2024-01-01T11:00,6", {"columns": {"t": "t"}}, "line 3.*alike"),
    ],
)
def test_what_is_unclear_is_refused_with_the_remedy(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-02-28", "2024-03-01", 2 * 86400),
        ("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00.25+02:00", 3600.25),
        ("2024/03/05 12:00", "2024/03/05 12:01", 60),
        ("12/03/2024 23:00", "13/03/2024 01:00", 7200),
        ("3/12/24 11:00 PM", "3/13/24 12:30 AM", 5400),
        ("01.02.2024 10:00", "01.02.2024 10:05", 300),
        ("5-Mar-2024 08:00:00", "6-Mar-2024 08:00:01", 86401),
        ("Tue 5 March 2024", "March 7th 2024", 2 * 86400),
        ("9:59:58", "10:00:00.5", 2.5),
    ],
)
def test_dates_and_clock_times_are_seconds_from_the_earliest(read, first, second, seconds):
    found = read(f"Timestamp,x,u\n{first},1,5\n{second},1,6")
    assert (found.times.tolist(), found.start) == ([0, seconds], first)


def test_an_ambiguous_date_is_asked_about_and_a_steady_fit_still_reads(read):
    text = "Date Time x u\n01/02/2024 10:00 1 5\n02/02/2024 10:00 1 6"
    with pytest.warns(UserWarning, match="day or its month"):
        assert numbers(read(text)) == [[1, 1], [5, 6], None, None]
    assert [read(text, day_first=first).times[1] / 86400 for first in (True, False)] == [1, 31]


def test_a_column_for_each_sensor_with_deviations_dates_and_gaps(read):
    found = read(WIDE, 2, sensors={"A": (0, 1), "B": (2, 3)})
    assert numbers(found) == [[[0, 1], [2, 3]] * 2, [1.5, 2.5, 3, 4], [0.1, 0.2] * 2, [0, 0, 30, 30]]
    with pytest.warns(UserWarning, match="1 readings are missing.*line 2"):
        found = read("time,0.1,0.3\n0,NaN,2\n5,3,4", sensors={"0.1": 0.1, 2: 0.3})
    assert numbers(found) == [[0.3, 0.1, 0.3], [2, 3, 4], None, [0, 5, 5]] and found.lines.tolist() == [2, 3, 3]


def test_times_survive_jit_and_pickling(read):
    found = read("t,x,u\n3,1,2")
    assert jax.jit(lambda data: data.times)(found) == 3 == pickle.loads(pickle.dumps(found)).times


@pytest.fixture
def frame():
    pandas = pytest.importorskip("pandas")
    times = [datetime.datetime(2024, 2, 1, 23), datetime.datetime(2024, 2, 2)]
    return pandas.DataFrame({"when": times, "depth": [0.1, 1 / 3], "temp [K]": [20, 21.5], "note": ["a", None]})


EXPECTED = [[0.1, round(1 / 3, 12)], [20, 21.5], None, [0, 3600]]


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_a_sheet_is_read_and_a_second_one_is_asked_about(ending, frame, tmp_path):
    import pandas

    path = tmp_path / f"log.{ending}"
    frame.to_excel(path, startrow=2, startcol=1)
    found = fem.read_measurements(path, 1)
    assert numbers(found) == EXPECTED and found.lines.tolist() == [4, 5]
    with pandas.ExcelWriter(path) as book:
        frame[:1].to_excel(book, sheet_name="one")
        frame.to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match="""'one', 'two', as in sheet="one\""""):
        fem.read_measurements(path, 1)
    assert numbers(fem.read_measurements(path, 1, sheet="two")) == EXPECTED
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="log.*truncated"):
        fem.read_measurements(path, 1)


def test_a_sheet_with_a_far_cell_is_refused_within_the_limits(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="memory|limit"):
        fem.read_measurements(tmp_path / "far.xlsx", 1)


def test_pandas_and_polars_frames_keep_every_digit(frame):
    polars = pytest.importorskip("polars").DataFrame(
        {name: list(frame[name]) for name in ("when", "depth", "temp [K]")}
    )
    for source in (frame, frame.set_index("when"), frame.set_index(["when", "depth"]), polars):
        found = fem.read_measurements(source, 1)
        assert numbers(found) == EXPECTED and found.points[1] == 1 / 3
    frame.loc[1, "temp [K]"] = np.nan
    with pytest.raises(ValueError, match="frame, row 1: the value is missing"):
        fem.read_measurements(frame, 1)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(0, len(WIDE)), st.integers(0, 9), st.text(';,:.\n#"[]%e-019 x', max_size=3))),
    st.booleans(),
)
@pytest.mark.slow
def test_a_changed_table_gives_finite_numbers_or_an_error_with_a_line(read, edits, wide):
    text = WIDE
    for start, length, insert in edits[:3]:
        text = text[:start] + insert + text[start + length :]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read(text, sensors={"A": 0, "B": 1}) if wide else read(text, 1, {"x": "A", "value": "B"})
        assert all(np.isfinite(part).all() for part in (*found, found.times) if part is not None)
    except ValueError as error:
        assert "measured.csv, line " in str(error)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("time (s),x,T\n0,0.5,\n10,1,", "'time .s.' for value"), ("x,T,std\n0.5,0,\n1,10,", "'std' is empty")],
)
def test_an_empty_column_does_not_pass_in_silence(text, complaint, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(UserWarning, match=complaint):
        assert numbers(fem.read_measurements(tmp_path / "a.csv", 1)) == [[0.5, 1], [0, 10], None, None]
