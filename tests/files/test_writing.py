import csv
import os
import unicodedata

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from ncsd import InputError
from ncsd.files import (
    RowWriter,
    check_output,
    read_arrays,
    read_latency,
    read_records,
    read_table,
    replacing,
    write_arrays,
    write_latency,
    write_records,
    write_table,
)
from ncsd.wire.base import is_name

AWKWARD = [
    "=1+1",
    "-x",
    "@a",
    "a;=b",
    "a;'=b",
    "'=b",
    "'c",
    "0",
    "1",
    "2.5",
    "NA",
    "#d",
    "5ms",
    "from",
    "to",
    "rtt",
    "user_id",
    "---",
    "@relation",
    "node 1",
    "graph",
    "a : 1",
]
names = st.sampled_from(AWKWARD) | st.text("ab1 ,;|\"'=#é東[{%.", min_size=1, max_size=6).filter(
    lambda name: name == unicodedata.normalize("NFC", name.strip())
)


def distinct_names(count):
    return st.lists(names, min_size=count, max_size=count, unique=True).map(tuple)


@settings(max_examples=300)
@given(st.data())
def test_a_table_reads_back_exactly(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    shapes = array_shapes(min_dims=2, max_dims=2, max_side=4)
    values = data.draw(arrays(float, shapes, elements=st.floats(allow_infinity=False)))
    rows, columns = (data.draw(st.none() | distinct_names(count)) for count in values.shape)
    write_table(path, values, row_names=rows, column_names=columns)
    table = read_table(path)
    assert_array_equal(table.values, values)
    assert (table.row_names, table.column_names) == (rows, columns)


@pytest.mark.parametrize("name", ["2.5", "PM2.5", "1a", "#d", "'2.5", "'v1,5", "user_id", "node 1"])
def test_a_lone_column_keeps_a_name_that_looks_like_a_number(tmp_path, name):
    write_table(tmp_path / "a.csv", [[1]], column_names=[name])
    table = read_table(tmp_path / "a.csv")
    assert (table.column_names, table.values.tolist()) == ((name,), [[1]])


# Pieces that a reader drops, respells, or takes for the start of another form.
PIECES = [
    *"\u2028\u2029\xa0\u3000\u202f\u200b\xad\ufeff\ufffd\u0301\u212b\u1100\u1161\u0661\xb2",
    *"eé1 ,;|\"'=#\\{}[]<>%/:.-+@*",
    *AWKWARD,
    *["\\u{0041}", "\\u{", "PING a (b) 1 bytes", "64 bytes from ", "traceroute to ", 'up{a="'],
    *["graph [", "digraph {", "HOST: a Loss%", "total", "sep=", "inf", "rtt_us", "(s)", "A", "a"],
    *["@data", "<graphml", "?SNDlib", "NODES (", "%%MatrixMarket", "x" * 250],
]
fleet_names = (
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join) | st.text(max_size=4)
).filter(is_name)


@pytest.mark.slow
@settings(max_examples=500)
@given(st.lists(names | fleet_names, min_size=1, max_size=5, unique=True).map(tuple))
@example(("a\u2028b", "\u2029", "é", "e\u0301", "a b", "a\xa0b", "\ufeff", "\u200b"))
def test_a_fleet_replays_exactly(tmp_path_factory, hosts):
    path = tmp_path_factory.getbasetemp() / "fleet.csv"
    rtt_ms = np.random.default_rng(0).lognormal(3, 3, (len(hosts),) * 2)
    rtt_ms[2:3] = rtt_ms[:, 2:3] = np.nan
    np.fill_diagonal(rtt_ms, 0)
    write_latency(path, hosts, rtt_ms)
    latency = read_latency(path)
    assert latency.names == hosts
    assert_array_equal(latency.rtt_ms, rtt_ms)


def test_a_spreadsheet_sees_accents_and_no_formula(tmp_path):
    hosts = ["=cmd|' /C calc'!A0", "+1", "-2+3", "@SUM(A1)", "a;=1+1", "Zürich"]
    write_latency(tmp_path / "a.csv", hosts, np.ones((6, 6)))
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_numpy_opens_what_has_no_names(tmp_path):
    values = np.random.default_rng(0).normal(size=(1200, 2))
    values[3] = np.nan
    write_table(tmp_path / "a.csv", values)
    write_table(tmp_path / "a.NPY", values, column_names=["a", "b"])
    assert_array_equal(np.loadtxt(tmp_path / "a.csv", delimiter=","), values)
    assert_array_equal(np.load(tmp_path / "a.NPY"), values)


def test_records(tmp_path):
    columns = {"name": ["=é", "7"], "x": np.array([0.1, np.nan]), "trusted": [True, False]}
    write_records(tmp_path / "a.csv", columns)
    write_records(tmp_path / "a.npy", columns)
    assert (tmp_path / "a.csv").read_text("utf-8-sig") == "name,x,trusted\n'=é,0.1,1\n7,,0\n"
    assert read_records(tmp_path / "a.csv", text=["name"], numbers=[]).text["name"] == ["=é", "7"]
    assert_array_equal(np.load(tmp_path / "a.npy"), [[0.1, 1], [np.nan, 0]])


def test_arrays(tmp_path):
    write_arrays(tmp_path / "model", path=np.eye(2), version=1, names=["é"])
    for found in (read_arrays(tmp_path / "model"), np.load(tmp_path / "model")):
        assert {name: found[name].tolist() for name in found} == {
            "path": [[1, 0], [0, 1]],
            "version": 1,
            "names": ["é"],
        }


def test_a_failure_leaves_the_old_file_and_no_draft(saved, tmp_path):
    path = saved("old")
    with pytest.raises(InputError, match="does not fit 2 columns"), RowWriter(path) as writer:  # noqa: PT012
        writer.write([1, 2])
        writer.write([3])
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_replacing_keeps_the_mode_and_a_link(saved, tmp_path):
    path = saved("old")
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    with replacing(tmp_path / "link") as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe.csv")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    write_table(path, [[1, 2]])
    assert os.read(reader, 100) == b"1.0,2.0\n"
    os.close(reader)


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.xlsx", "must end in .csv or .npy"), ("no/a.csv", "no folder"), ("d.csv", "is a folder")],
)
def test_a_bad_output_is_refused_early(tmp_path, name, message):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)
