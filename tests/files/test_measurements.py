import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfem as fem

PLAIN = "x,u,std\n0.5,-1.25,0.1\n1,2e3,0.2\n"


@pytest.mark.parametrize(
    "text",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        "Température, essai 3\nx;u (°C);σ\n0,5;-1,25;0,1\n1;2000;0,2".replace("σ", "sd").encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",,\r\n,,,,\r\n\r\n"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        'x,u,std\n"0,5","-1,25","0,1"\n1,2000,"0,2"',
        "Run 3 of 2026-01-05\n\n" + PLAIN,
        "2026 campaign,,\n" + PLAIN,
        "# x u std\n0.5 -1.25 0.1\n# a remark\n1 2D3 0.2",
        "0.5,−1.25,0.1\n1,2e3,0.2",
        "Heated rod\n0,5\t-1,25\t0,1\n1\t2000\t0,2",
        "Sigma,VALUE,note,X [m]\n0.1,-1.25,first,0.5\n0.2,2000,,1",
        "x,temperature,error\nm,K,K\n0.5,-1.25,0.1\n1,2000,0.2",
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(read, text):
    found = read(text)
    assert np.array(found[:3]).tolist() == [[0.5, 1], [-1.25, 2000], [0.1, 0.2]]


def test_coordinates_are_taken_by_name_and_std_is_optional(read):
    found = read("u,y,x\n\n3,2,1\n", dim=2)
    assert (found.points.tolist(), found.values.tolist(), found.std, found.lines.tolist()) == ([[1, 2]], [3], None, [3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n1,2\n\n2,\n", "line 4: the value is missing"),
        ("x,u\n,2\n2,3\n", "line 2: the x is missing"),
        ("x,u\nn/a,n/a\n2,3\n", "line 2: the x is 'n/a'"),
        ("1,\n2,3\n4,5\n", "line 1: the value is missing"),
        ("1,nan\n2,3\n", "line 1: the value is 'nan'"),
        ("x,u\n1,2\n#N/A,3\n", "line 3: the x is '#N/A'"),
        ("x,u\n1,1e999\n", "line 2.*too large"),
        ("x,u,std\n1,2,0\n", "line 2.*positive"),
        ("x,u\n0,5,1,25\n", "line 2.*more columns"),
        ("x;u\n0,5;1,5\n0,7;1.250\n", "line 3.*ambiguous"),
        ("x\tu\n1\t1,250\n2\t900\n", "line 2.*decimals or thousands"),
        ("a,b\n1,2\n", "line 1.*ambiguous"),
        ("x,a,b\n1,2,3\n", "line 1.*ambiguous"),
        ("x,y,u\n1,2,3\n2,3,4\n", "line 1.*domain is 1D"),
        ("1,2,3,4\n", "line 1.*4 columns"),
        ("x,u\n", "no rows of numbers"),
        (b"PK\3\4\24\0\6\0\10\0\0\0!", "not a text table"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused_by_line(read, text, message):
    with pytest.raises(ValueError, match=f"measured.csv.*{message}"):
        read(text)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=600)
@given(
    st.binary(min_size=1)
    | st.lists(st.sampled_from([*"xyu,;\t \"'#.-e\r\n\n01259", "std", "\n1,2"]), min_size=1).map("".join),
    st.integers(1, 2),
)
def test_any_file_gives_finite_numbers_or_an_error_with_a_line(read, text, dim):
    try:
        found = read(text, dim)
        assert np.isfinite(found.points).all() and np.isfinite(found.values).all() and len(found.values) > 0
    except ValueError as error:
        assert "measured.csv, line " in str(error)


@pytest.mark.parametrize(
    ("text", "values", "times"),
    [
        ("time (s),x (m),T (C)\n0,1,20\n10,1,21\n", [20, 21], [0, 10]),
        ("x,t,u,std\n1,0,20,1\n1,10,21,1\n", [20, 21], [0, 10]),
        ("x,t\n1,20\n2,21\n", [20, 21], None),
        ("x,time,u\n1,12:00,20\n2,12:10,21\n", [20, 21], [0, 600]),
    ],
)
def test_a_column_of_times_is_read_unless_it_is_the_only_value(tmp_path, text, values, times):
    (tmp_path / "log.csv").write_text(text)
    data = fem.read_measurements(tmp_path / "log.csv", 1)
    _, found, _, _ = data
    assert found.tolist() == values and (times is None if data.times is None else data.times.tolist() == times)
    assert data._replace(std=None).times is data.times


def test_a_missing_time_is_named_by_its_line_and_the_values_still_read(tmp_path):
    (tmp_path / "a.csv").write_text("x,t,u\n0,1,5\n1,,6\n")
    with pytest.warns(UserWarning, match="'t' is not used. In line 3: the time is missing"):
        data = fem.read_measurements(tmp_path / "a.csv", 1)
    assert data.times is None and data.values.tolist() == [5, 6]


def test_a_reading_whose_deviation_is_infinite_is_left_out(tmp_path):
    (path := tmp_path / "rod.csv").write_text("x,u,std\n0.1,1,0.1\n0.2,,Inf\n0.3,3,0.2\n")
    with pytest.warns(UserWarning, match="left out, the first in line 3"):
        data = fem.read_measurements(path, 1)
    assert (data.values.tolist(), data.std.tolist(), data.lines.tolist()) == ([1, 3], [0.1, 0.2], [2, 4])
    path.write_text("t,A,A_std,B,B_std\n0,1,0.1,2,inf\n1,3,0.1,4,0.1\n")
    with pytest.warns(UserWarning, match="left out, the first in line 2"):
        assert fem.read_measurements(path, 1, sensors={"A": 0.1, "B": 0.2}).values.tolist() == [1, 3, 4]
