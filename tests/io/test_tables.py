"""Tables of measurements, as people save them."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp
from ocp_dolfinx._io.data import _csv
from ocp_dolfinx._io.data._columns import Dialect
from ocp_dolfinx._io.data._tables import parse_table

COMM = MPI.COMM_WORLD
FUZZ = settings(derandomize=True, deadline=None, max_examples=150, database=None)
EXPECTED = {"x1": [0.25, 1], "x2": [0.5, -2], "value": [1234.5, 7]}


def parsed(data, field=None):
    return parse_table(data, field, Dialect())


def columns(text, field=None):
    return {name: column.tolist() for name, column in parsed(text.encode(), field).columns.items()}


@FUZZ
@given(
    numbers=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), max_size=4),
    separator=st.sampled_from([",", ";", "\t", "; "]),
    mark=st.sampled_from(".,"),
    is_quoted=st.booleans(),
    header=st.sampled_from([("x1", "x2", "value"), ("X", "Y", "VALUE"), ("x [m]", "y [m]", "Value (°C)")]),
    order=st.permutations(range(4)),
    title=st.sampled_from([[], ["Wärme, x; y", ""], ['5" plate', "x value of the rig", "# by me"]]),
    gap=st.sampled_from([None, "", "  ", "separators"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_dialect_gives_the_same_numbers(
    numbers, separator, mark, is_quoted, header, order, title, gap, encoding, line_end
):
    def line(cells):
        quoted = [f'"{cell}"' if is_quoted or separator in cell else cell for cell in cells]
        return separator.join(quoted[position] for position in order)

    numbers, lines, rows = [(0.5, 1.0, -2.0), *numbers], [*title, line([*header, "note"])], []
    for entry in numbers:
        lines += [] if gap is None else [3 * separator if gap == "separators" else gap]
        lines.append(line([*(repr(number).replace(".", mark) for number in entry), "#1, or 2; ö"]))
        rows.append(len(lines))
    table = parsed(line_end.join(lines).encode(encoding))
    assert np.column_stack([table.points, table.columns["value"]]).tolist() == list(map(list, numbers))
    assert table.rows.tolist() == rows


@FUZZ
@given(st.text(",;\t\"' .-+e019xy#\n_|\0", max_size=12), st.integers(0, 30))
def test_any_text_is_read_or_refused(inserted, place):
    clean = "x,y,value\n0.25,0.5,3\n1,-2,7\n"
    try:
        table = parsed((clean[:place] + inserted + clean[place:]).encode())
    except ocp.InputError:
        return
    assert all(np.isfinite(c).all() and c.shape == table.rows.shape for c in table.columns.values())


@pytest.mark.parametrize(
    "text",
    [
        "x;y;value\n0,25;0,5;1.234,5\n1;−2;7",
        "x;y;value\n0,25;0,5;1\u00a0234,5\n1;-2;7",
        'x,y,value\n.25,5E-1,"1,234.5"\n1,-2,7',
        "x\ty\tvalue\n0.25\t0.5\t1'234.5\t\t\n+1\t-2.\t7",
        "% Model: plate\n% X   Y   value (K)\n0.25   0.5   1234.5\n# a remark\n  1  -2  7\n",
        'sep=,\nx,y,value,note\n0.25,0.5,1234.5,"two\nlines"\n1,-2,7\n',
    ],
)
def test_formats_with_one_reading(text):
    assert columns(text) == EXPECTED


def test_field_chooses_the_column_and_wins_over_the_time():
    assert columns("x,y,t,T [K],value\n0.25,0.5,3,1234.5,0\n1,-2,4,7,0", "T") == EXPECTED | {"t": [3, 4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\nx,y,value\n0,0,1\n\n0,,1", "row 6, column y: the cell is empty"),
        ("x,y,value\n0,0", "row 2, column value: the cell is empty"),
        ("x,y,value\n" + "0,0,1\n" * 700 + "0,0,n/a", "row 702, column value: 'n/a' is not a number"),
        ("x,y,value\n#N/A,#N/A,#N/A", "row 2, column x: '#N/A' is not a number"),
        ("x,y,value\n0,1_0,1", "row 2, column y: '1_0' is not a number"),
        ("x,y,value\n0,0,NaN", "row 2, column value: 'NaN' is not a finite number"),
        ("x,y,value\n0,0,1e999", "row 2, .* not a finite number"),
        ("x,y,value\n0,5,0,5,1", "row 2: has 5 cells.*semicolons"),
        ("x;y;value\n0;1;2\n0;1;1,234", "row 3, column value: '1,234' is ambiguous"),
        ("x;y;value\n0,5;1;2\n0;1;1.234", "row 2, column x: '0,5' has a comma, but row 3, column value"),
        ('x,y,value,note\n0,0,1,"open\n1,1,1,\n', "row 2: a quote is left open"),
        ("x1,x2,y,value\n0,0,0,0", "row 1: the columns 'x2' and 'y' both mean x2"),
        ("x,z,value\n0,0,0", "row 1: .*no x2"),
        ("x,y,Temp\n0,0,0", "row 1: .*'x, y, Temp', but none named value"),
        ("0,0,1\n1,1,2", "no row names the columns"),
        ("x,y,value\n\n", "no data below the header in row 1"),
        (" \n", "empty"),
        ("PK\x03\x04", "save it as CSV"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_name_the_row_and_the_cause(text, message):
    with pytest.raises(ocp.InputError, match=message):
        columns(text)


def test_the_limit_of_size(monkeypatch):
    monkeypatch.setattr(_csv, "MAX_BYTES", 10)
    with pytest.raises(ocp.InputError, match="too large"):
        columns("x,value\n0,1\n1,2\n")


@pytest.mark.parallel
def test_all_ranks_get_the_points_or_the_error(shared_tmp_path):
    path = shared_tmp_path / "sensors.csv"
    if COMM.rank == 0:
        path.write_text("weight,value,t,z,y,x\n2,21.5,60,30,20,10\n")
        path.with_name("bad.csv").write_text("x,value,weight\n0,1,1\n1,1,-1\n")
    found = ocp.read_points(COMM, path, scale=0.1)
    assert [part.tolist() for part in (*found, found.times)] == [[[1, 2, 3]], [21.5], [2], [60]]
    with pytest.raises(ocp.InputError, match="bad.csv: row 3: the weight -1 is negative"):
        ocp.read_points(COMM, path.with_name("bad.csv"))
    with pytest.raises(ocp.InputError, match="gone.csv: cannot be read"):
        ocp.read_points(COMM, path.with_name("gone.csv"))


@FUZZ
@given(
    time=st.sampled_from(["t", "t [s]", "T (s)", "time", "Time [s]", "TIME (min)"]),
    other=st.sampled_from(["T", "T [°C]", "T (K)", "t [°C]"]),
    order=st.permutations(range(4)),
    separator=st.sampled_from([",", ";", "\t", " "]),
)
def test_a_time_and_a_temperature_are_told_apart(time, other, order, separator):
    rows = [[time, other, "x", "value"], ["600", "20", "0.5", "6"]]
    table = parsed("\n".join(separator.join(row[k] for k in order) for row in rows).encode())
    assert (table.columns["t"].tolist(), table.unused) == ([600], [other])


def test_the_temperature_is_never_taken_from_the_time():
    assert columns("t,x,T\n1,2,3", "T") == {"t": [1], "x1": [2], "value": [3]}
    assert columns("T [ms],x,T [K]\n1,2,3", "T") == {"t": [1], "x1": [2], "value": [3]}
    with pytest.raises(ocp.InputError, match="none named T"):
        columns("t,x,value\n1,2,3", "T")


def test_columns_that_are_not_used_are_named(tmp_path, caplog):
    (tmp_path / "a.csv").write_text(",x,T,value,sigma\n0,1,2,3,4")
    assert ocp.read_points(COMM, tmp_path / "a.csv").times is None
    assert "not used: number 1, T, sigma. T counts as a temperature" in caplog.text
