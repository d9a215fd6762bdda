"""Entries and columns of a table that could be misread, or dropped without a word."""

import pytest
from support import close

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("note", "code"),
    [
        *(("", code) for code in ("-9999", "-999.25", "9999.9", "9.9e37", "-32768")),
        ("# missing values are coded as -1\n", "-1"),
        ("# 0 = no data\n", "0.0"),
        ("NODATA_value: -88\n", "-88"),
    ],
)
def test_a_code_for_a_missing_value_is_left_out_with_its_line(note, code, read):
    with pytest.warns(UserWarning, match=f"code for a missing value.*line {3 + bool(note)}"):
        found = read(f"{note}x,value\n1,21.5\n2,{code}\n3,26\n")
    assert (found.points.tolist(), found.values.tolist()) == ([1, 3], [21.5, 26])


@pytest.mark.parametrize("text", ["x,value\n1,998\n2,999\n3,1003\n", "# 2 missing values\nx,value\n1,1\n2,2\n3,3\n"])
def test_a_reading_that_only_looks_like_a_code_is_kept(text, read):
    assert len(read(text).values) == 3


@pytest.mark.parametrize("header", ["depth,flow", "# x y", "\nx,value,std"])
def test_a_second_table_is_refused_with_its_line(header, read):
    with pytest.raises(ValueError, match="second table"):
        read(f"x,value\n1,2\n2,3\n{header.replace(' y', ',y')}\n1,5{',1' * ('std' in header)}\n")


def test_of_two_clocks_the_one_with_dates_is_taken_and_doubt_is_told(read):
    rows = "A,{}\n1,2024-03-15 00:00,{}23:51\n2,2024-03-15 00:15,{}00:07\n"
    assert read(rows.format("logged,peak", "", ""), sensors={"A": 0}).times.tolist() == [0, 900]
    for text in (rows.format("logged,peak", "2024-03-14 ", "2024-03-15 "), "run,A\n0,1\n60,2\n"):
        with pytest.warns(UserWarning, match="no times were read.*columns="):
            assert read(text, sensors={"A": 0}).times is None


def test_a_sensor_is_named_by_the_first_row_of_its_header(read):
    found = read("t,T(1),T(2)\ns,Deg C,Deg C\n,Avg,Avg\n0,1,2\n5,3,4\n", sensors={"T(2)": 0.3, "T(1)": 0.1})
    assert found.values.tolist() == [2, 1, 4, 3]


def test_a_percentage_is_a_share_of_its_value(read):
    close(read("x,value,error\n1,20,2%\n2,-50,0.3\n3,10,5 %\n").std, [0.4, 0.3, 0.5])
    close(read("x,value (%),error\n1,20,2%\n").std, [2])


@pytest.mark.parametrize("header", ["error", "error (%)"])
@pytest.mark.parametrize("style", ["0%", "0.0 %"])
def test_excels_cells_that_are_formatted_as_percent_are_shares(header, style, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    sheet = book.create_sheet("data")
    for row in ([], [None, "x", "value", header], [None, 1, 20, 0.02], [None, 2, -50, 0.1]):
        sheet.append(row)
    sheet["D3"].number_format = sheet["D4"].number_format = style
    sheet["C3"].number_format = '0"%"'
    book.save(tmp_path / "a.xlsx")
    close(fem.read_measurements(tmp_path / "a.xlsx", 1).std, [0.4, 5])


def test_so_are_opendocuments(tmp_path):
    from odf import opendocument, table, text

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    for row in (["x", "value", "error"], [20, 20, 0.02], [50, 50, 0.1]):
        sheet.addElement(line := table.TableRow())
        for entry in row if "x" in row else ():
            line.addElement(cell := table.TableCell(valuetype="string"))
            cell.addElement(text.P(text=entry))
        if "x" not in row:
            line.addElement(table.TableCell(valuetype="float", value=row[0], numbercolumnsrepeated=2))
            line.addElement(table.TableCell(valuetype="percentage", value=row[2]))
    book.spreadsheet.addElement(sheet)
    book.save(tmp_path / "a.ods")
    close(fem.read_measurements(tmp_path / "a.ods", 1).std, [0.4, 5])
