import io
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from ncsd import InputError
from ncsd.files import has_columns, read_latency, read_records, read_table, stream_rows


@pytest.mark.parametrize(
    ("text", "values", "rows", "columns"),
    [
        ("0,-1\nNA,2\n", [[0, -1], [nan, 2]], None, None),
        ("1\n2\n\n", [[1], [2]], None, None),
        ('load\n1\n""\nNA\n', [[1], [nan], [nan]], None, ("load",)),
        ("A title\nload\n1\n", [[1]], None, ("load",)),
        ("1,2\n\n3,4\n", [[1, 2], [3, 4]], None, None),
        ("1,2\n,\n3,4\n,\n", [[1, 2], [nan, nan], [3, 4]], None, None),
        ("\t\n1\t2\n\t\n3\t\n", [[nan, nan], [1, 2], [nan, nan], [3, nan]], None, None),
        ("1,2,\n3,,\n", [[1, 2], [3, nan]], None, None),
        ("1,\n" * 150 + "1,2\n", [[1, nan]] * 150 + [[1, 2]], None, None),
        ("a,b,\n1,,\n", [[1, nan]], None, ("a", "b")),
        (",1,2\n3,4,5\n", [[nan, 1, 2], [3, 4, 5]], None, None),
        (",0,1,2\n0,5,6,7\n1,8,9,1\n", [[5, 6, 7], [8, 9, 1]], ("0", "1"), ("0", "1", "2")),
        (",0\n0,5\n1,6\n", [[5], [6]], ("0", "1"), ("0",)),
        ("0,1,2\n0.5,1.0,2.5\n", [[0.5, 1, 2.5]], None, ("0", "1", "2")),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]], None, None),
        ("0,1\n1,0\n", [[0, 1], [1, 0]], None, None),
        ('"V1","V2"\n"1",5,6\n"2",7,8\n', [[5, 6], [7, 8]], ("1", "2"), ("V1", "V2")),
        ("2024-05-01 10:00,1,2\n", [[1, 2]], ("2024-05-01 10:00",), None),
        ("timestamp,a\n1714557600,5\n", [[5]], ("1714557600",), ("a",)),
        ("link,1,2\nx,5,6\n", [[5, 6]], ("x",), ("1", "2")),
        ("name,a\n,-\nNA,5\n", [[5]], ("NA",), ("a",)),
        ("# a,b\n1e0,2e0\n", [[1, 2]], None, ("a", "b")),
        ("1,5 2,25\n3 4,5\n", [[1.5, 2.25], [3, 4.5]], None, None),
        ("1,234;2\n1.200,5;\u22123\n", [[1.234, 2], [1200.5, -3]], None, None),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "",
)
def test_whole_and_streamed_tables_agree_on_the_layout(saved, text, values, rows, columns):
    table = read_table(saved(text))
    assert_array_equal(table.values, values)
    assert (table.row_names, table.column_names) == (rows, columns)
    stream = stream_rows(saved(text))
    assert stream.column_names == columns
    names, streamed = zip(*((stream.row_name, row) for row in stream), strict=True)
    assert_array_equal(streamed, values)
    assert names == (rows or (None,) * len(values))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n\n2\n", "line 2: in a table of one column an empty line may be a missing value"),
        ("load\n1,5\n2,25\n", "line 2: this may be two columns, or one with decimal commas"),
        ("0,1,2\n1,0,1\n", "line 1: '0, 1, 2' may be a header or data"),
        ("load\nabout 1.5\n2\n", "line 2, column 1 .load.: 'about 1.5' is not a number"),
        ("1.5x,2.5\n3,4\n5,6\n", "line 1, column 1: '1.5x' is not a number"),
        ("1x,2\n3,4\n5,6\n", "line 1, column 1: '1x' is not a number"),
        ("1,2\n3,inf\n", "line 2, column 2: 'inf' is not a finite number"),
        ("1,2\n3,true\n", "line 2, column 2: 'true' is not a number"),
        ("1,2\n3," + "9" * 400, "line 2, column 2: .* is not a finite number"),
        ("1,2\n3,1_0\n", "line 2, column 2: '1_0' is not a number"),
        ("1ms,2\n3s,4\n", "line 2, column 1: '3s' is not in ms"),
        ("a,b,c\n1,2\n", "line 1: the header has 3 cells"),
        ("a,,\nb,1,2\n", "line 1: this may be a title or a row of missing values"),
        ("a,b\n", "no row of numbers"),
        ("x,1\ny,2\nTotal,3\n", "'Total' looks like a summary"),
        ("1.5;2\n" * 20_000 + "1,5;2\n", "line 20001, column 1: '1,5' has the decimal mark"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, text, message):
    for read in (read_table, lambda path: list(stream_rows(path))):
        with pytest.raises(InputError, match=message):
            read(saved(text))


def test_a_place_counts_the_lines_and_columns_of_the_file(saved):
    table = read_table(saved("Title\n\n,a,b\nx,1,2\n\ny,3,4\n"))
    assert table.where(1, 1).endswith("in.csv, line 6, column 3 (b)")


def test_choosing_an_array(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, first=np.eye(2), second=np.ones((3, 2), bool), flat=np.arange(4))
    assert read_table(path, key=["absent", "second"]).values.shape == (3, 2)
    assert read_table(f"{path}:flat", key="first").values.shape == (4, 1)
    with pytest.raises(InputError, match=r"'first' \(2, 2\), 'second' \(3, 2\).*a.npz:NAME"):
        read_table(path)
    with pytest.raises(InputError, match="has no array 'third'"):
        read_table(f"{path}:third")
    np.savez(path, only=np.asfortranarray([[1, 2], [3, 4]], dtype=">i2"), flat=np.arange(4))
    assert_array_equal(list(stream_rows(path)), [[1, 2], [3, 4]])


def test_a_pipe_gives_each_row_before_the_next_is_sent():
    copy = (
        "from ncsd.files import RowWriter, stream_rows\n"
        "rows = stream_rows('-')\n"
        "with RowWriter('-', column_names=rows.column_names) as out:\n"
        "    for row in rows: out.write(2 * row, rows.row_name)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", copy], **pipes) as process:
        process.stdin.write(b"time;a;b\n10:00;1,5;\n")
        assert process.stdout.readline() == b"name,a,b\n"
        assert process.stdout.readline() == b"10:00,3.0,\n"
        process.stdin.write(b"10:01;2;4\n")
        assert process.stdout.readline() == b"10:01,4.0,8.0\n"
    assert process.returncode == 0


def test_arrays_come_through_a_pipe():
    data = io.BytesIO()
    np.savez(data, a=np.eye(2))
    reader, writer = os.pipe()
    os.write(writer, data.getvalue())
    os.close(writer)
    assert_array_equal(read_table(f"/dev/fd/{reader}").values, np.eye(2))
    os.close(reader)


def test_records_are_found_in_any_order_and_case(saved):
    path = saved("Our anchors\nY (m);Note;Host;X\n2,5;north;Zürich;1\n;;;\n;;007;3\n")
    records = read_records(
        path, text=["name"], numbers=["x", "y", "z"], optional=["z"], aliases={"name": ["host"]}
    )
    assert (len(records), records.text) == (2, {"name": ["Zürich", "007"]})
    assert set(records.numbers) == {"x", "y"}
    assert_array_equal(records.numbers["y"], [2.5, nan])
    assert records.where(1, "x").endswith("line 5, column 4 (x)")
    with pytest.raises(InputError, match="line 2: there is no column 'lat'"):
        read_records(path, text=["host"], numbers=["lat"])


PIECES = [*',,;\t \n\n\r"0125.-#{}[]:é', "a", "NA", "ms", "from,to,rtt\n", '{"a":', "1,2\n"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_a_rectangle_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode())
    try:
        table = read_table(path)
        assert_array_equal(list(stream_rows(path)), table.values)
        assert len(table.column_names or table.values.T) == table.values.shape[1]
    except InputError as error:
        assert "any.csv" in str(error)  # noqa: PT017
    try:
        latency = read_latency(path)
        assert latency.rtt_ms.shape == (len(set(latency.names)),) * 2
    except InputError as error:
        assert "any.csv" in str(error)  # noqa: PT017


def test_a_header_is_told_from_numbers_arrays_and_no_file(saved, tmp_path):
    links = saved("Links\nSRC;To\na;b\n")
    assert has_columns(links, "from", "to", aliases={"from": ["src"]})
    assert not has_columns(links, "from", "to")
    np.save(tmp_path / "in.npy", np.eye(2))
    for path in (saved("1,0\n0,1\n"), tmp_path / "in.npy", "-", "x" * 5000):
        assert not has_columns(path, "to")
