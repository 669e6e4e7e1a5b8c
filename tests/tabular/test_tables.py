"""Tables as people save them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_is.tabular.reading import read_table
from surrogate_is.tabular.writing import write_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|skipped)")

CLEAN = "run_id,loss\n0,1234.5\n1,-0.25\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": "Größe;run_id;loss\nµ;0;1234,5\né;1;-0,25\n".encode("cp1252"),
    "thousands": b'run_id,loss\n0,"1,234.50"\n1,(0.25)\n',
    "german thousands": "run_id;loss\n0;1.234,5\n1;\u22122,5E-01\n".encode(),
    "headers": b" Run ID , LOSS \r0, 1234.5\r1, -25%\r",
    "title and gaps": b"Results, May\n\n,note,loss,run_id\n,a,1234.5,0\n,,,\n\n,,-0.25,1.0\n",
    "totals": b"run_id,loss\n0,1234.5\n1,-0.25\nTotal,1234.25\nMean:,617.125\n",
    "full width, minus last": "run_id,loss\n0,\uff11234\uff0e5\n1,0.25-\n".encode(),
    "units": b"run_id,loss\n-,EUR\n0,1234.5\n1,-0.25\n",
    "separator line": b"sep=;\nrun_id;loss;\n0;1234.5;\nrun_id;loss;\n1;-0.25;\n",
}


def losses(tmp_path, data):
    path = tmp_path / "table.csv"
    path.write_bytes(data)
    table = read_table(path, ["run_id", "loss"])
    assert table.numbers(table.index("run_id")).tolist() == [0, 1]
    return table.numbers(table.index("loss")).tolist()


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_like_the_clean_one(form, tmp_path):
    assert losses(tmp_path, SAVED[form]) == [1234.5, -0.25]


def test_a_workbook_with_notes_first_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me"
    sheet = book.create_sheet()
    for row in (["Results"], [], [None, "Run_ID", "Loss"], [None, 0, 1234.5], [None, "1", "-0,25"]):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert losses(tmp_path, (tmp_path / "book.xlsx").read_bytes()) == [1234.5, -0.25]


def test_neighbours_settle_a_number_with_two_readings(tmp_path):
    assert losses(tmp_path, b"run_id\tloss\n0\t1,234\n1\t0,5\n") == [1.234, 0.5]
    assert losses(tmp_path, b'run_id,loss\n0,"1,234"\n1,"1,000,000"\n') == [1234, 1e6]


def test_a_long_ragged_table_keeps_each_cell_in_its_place(tmp_path):
    # Notes start late, are mostly left off, and are too long to be stored in a cell itself.
    notes = [f"a remark on the run {row}" * (row > 700 and row % 7 == 0) for row in range(3000)]
    rows = (f"{row},{row / 8},{note}".rstrip(",") for row, note in enumerate(notes))
    (tmp_path / "runs.csv").write_text("\n".join(["run_id,loss,note", *rows]))
    table = read_table(tmp_path / "runs.csv", ["run_id", "loss"])
    assert table.numbers(1).tolist() == [row / 8 for row in range(3000)]
    assert table.cells(2) == notes


def test_a_header_in_another_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes("убыток\n1,5\n".encode("cp1251"))
    assert read_table(tmp_path / "t.csv", ["убыток"]).numbers(0).tolist() == [1.5]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'run_id,loss\n0,"1,234"\n1,5\n', "cell B2 .*ambiguous.*1.234 or 1234"),
        (b"run_id;loss\n0;0,5\n1;1.234\n", "cell B3 .*ambiguous"),
        (b"run_id,loss\n0,1,5\n1,2\n", "row 2, has more cells"),
        (b"run_id,loss\n0,1\n1,03-May\n", "cell B3 .*not a number"),
        (b"run_id,loss\n0,\n1,1\n", "cell B2 .*empty"),
        (b"run_id,loss,loss\n0,1,2\n1,1,2\n", "more than one column"),
        (b"run_id,los\n0,1\n", "no 'loss'. Did you mean 'los'"),
        (b"", "no header"),
        (b"PK\x03\x04broken", "not a sound xlsx"),
    ],
)
def test_unclear_tables_name_the_cause(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        losses(tmp_path, data)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3))
def test_written_tables_read_back_exactly_and_hold_no_formula(suffix, values, tmp_path_factory):
    path, names = tmp_path_factory.getbasetemp() / f"out{suffix}", ["=1+1", "@größe", 'a,"b"']
    write_table(path, names, [values])
    table = read_table(path, names)
    np.testing.assert_array_equal([table.numbers(table.index(name))[0] for name in names], values)
    if suffix == ".xlsx":
        assert openpyxl.load_workbook(path).active["A1"].data_type == "s"
    else:
        assert table.header[:2] == ["'=1+1", "'@größe"]
