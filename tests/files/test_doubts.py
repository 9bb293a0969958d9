"""Nothing is dropped in silence, implausible data is warned of, and sound data is not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ncsd import InputError
from ncsd.files import ColumnChoice, load_latency, load_table, read_latency, read_table, stream_rows
from ncsd.files.checks import are_counters
from tests.support import measured

PLACES = np.random.default_rng(0).uniform(0, 100, (9, 2))
RTT = np.linalg.norm(PLACES[:, None] - PLACES, axis=2).round(1)
NAMES = [f"site-{letter}" for letter in "abcdefghi"]
IDS = [2, 3, 5, 8, 13, 21, 34, 55, 900]


def csv(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def pairs(scale=1, keep=lambda a, b: True, header="rtt"):
    ends = [(a, b) for a in range(9) for b in range(9) if a != b and keep(a, b)]
    return csv(("from", "to", header), *((NAMES[a], NAMES[b], RTT[a, b] * scale) for a, b in ends))


def framed(corner, names, values=RTT):
    return csv((corner, *names), *((name, *row) for name, row in zip(names, values, strict=True)))


@pytest.mark.parametrize(
    ("text", "unit", "warning"),
    [
        (pairs(1e3), None, "try --unit us"),
        (pairs(1e6), None, "try --unit ns"),
        (pairs(1e-3), None, "give --unit s"),
        (pairs(header="rtt_s"), None, "hardly in s: try --unit ms"),
        (pairs(header="rtt_us"), "ms", "says that it is in us, but is read in ms"),
        (pairs(header="rtt (ticks)"), None, "'ticks' is no unit"),
        (pairs().replace("site-c", "SITE_C", 1), None, "'site-c' and 'SITE_C' differ only"),
        (pairs().replace("site-c", "stie-c", 1), None, "'stie-c' to only one"),
        (framed("", NAMES).replace("site-c", "stie-c", 1), None, "no row for 'stie-c'"),
        (pairs(keep=lambda a, b: a == 0), None, "no mesh"),
        (pairs(keep=lambda a, b: (a < 3) != (b < 3)), None, "no mesh"),
        (pairs(), None, None),
        (pairs(1e-3), "ms", None),
        (pairs(keep=lambda a, b: a < b), None, None),
        (framed("", [f"10.0.{a}.{b}" for a in (1, 11, 2) for b in (1, 11, 2)]), None, None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_implausible_latency_names_its_likely_cause(saved, notes, text, unit, warning):
    read_latency(saved(text), unit=unit)
    warnings = notes()[1]
    assert (warning in warnings and "\n" not in warnings) if warning else not warnings


@pytest.mark.parametrize("name", ["planetlab169", "seattle99", "iotlab283", "wonder242", "aws33"])
def test_measured_meshes_raise_no_doubt(notes, name):
    read_latency(measured(f"rtt/{name}.npz"))
    assert not notes()[1]


@pytest.mark.parametrize("corner", [0, -1, "nan"])
@pytest.mark.parametrize("values", [RTT, RTT.round().astype(int)], ids=["fractions", "whole"])
def test_ids_around_a_numeric_corner_are_no_host(saved, corner, values):
    latency = read_latency(saved(framed(corner, IDS, values)))
    assert latency.names == tuple(map(str, IDS))
    assert_array_equal(latency.rtt_ms, values)


def test_a_table_that_is_sorted_by_distance_keeps_its_first_host(saved, notes):
    line = np.abs(np.subtract.outer(IDS, IDS))
    assert_array_equal(read_latency(saved(csv(*line))).rtt_ms, line)
    assert "may be ids" in notes()[1]


def with_column(header, at, labels=(1007, 1003, 1011, 1020, 1001, 1050, 1060, 1071, 1002)):
    rows = [("x", "y"), *PLACES]
    return csv(*((*r[:at], c, *r[at:]) for r, c in zip(rows, (header, *labels), strict=True)))


@pytest.mark.parametrize(
    ("header", "at"),
    [("customer_id", 0), ("PatientID", 2), ("Id Client", 1), ("Order No.", 0),
     ("userid", 0), ("unix_ts", 2)],
)  # fmt: skip
def test_a_column_of_ids_names_the_rows(saved, notes, header, at):
    table = read_table(saved(with_column(header, at)))
    assert (table.row_names[1], table.column_names) == ("1003", ("x", "y"))
    assert_array_equal(table.values, PLACES)
    assert f"rows named by column '{header}'" in notes()[0]
    assert table.where(0, -1).endswith(f"line 2, column {at + 1}")


def test_amounts_stay_and_doubtful_columns_are_named(saved, notes):
    assert read_table(saved(with_column("paid", 1))).values.shape == (9, 3)
    assert read_table(saved(with_column("lipid", 0, PLACES[:, 0]))).values.shape == (9, 3)
    assert not notes()[1]
    assert read_table(saved(with_column("Kunde", 0, range(10, 100, 10)))).values.shape == (9, 3)
    assert "'Kunde' looks like ids" in notes()[1]
    assert read_table(saved(with_column("user_id", 1, map(float, IDS)))).values.shape == (9, 3)
    assert "'user_id' looks like ids" in notes()[1]
    assert read_table(saved("name,shop_id,x\na,5,1\nb,5,2\n")).column_names == ("x",)
    assert "'shop_id' seems to hold ids" in notes()[1]


TABLE = 'site,s1,note,s2,"t, max (C)",shop_id\nn,1,ok,2,3,7\nm,4,,5,6,8\n'


@pytest.mark.parametrize(
    ("columns", "skip", "first_row", "name"),
    [
        (None, "NOTE", [1, 2, 3], "n"),
        ("s2,s1", None, [2, 1], "n"),
        ("s?,shop_id", None, [1, 2, 7], "n"),
        ('"t, max (C)"', None, [3], "n"),
        ("4-", "6", [2, 3], "n"),
        ("id=shop_id", "note", [1, 2, 3], "7"),
    ],
)
def test_columns_are_picked_and_skipped(saved, columns, skip, first_row, name):
    table = load_table(saved(TABLE), ColumnChoice.parse(columns, skip))
    rows = stream_rows(saved(TABLE), choice=ColumnChoice.parse(columns, skip))
    assert table.values[0].tolist() == next(rows).tolist() == first_row
    assert table.row_names[0] == rows.row_name == name


def test_the_line_says_what_was_read(saved, notes):
    load_table(path := saved(TABLE), ColumnChoice.parse(None, "note,shop_id"))
    assert notes() == (
        f"read {path} as CSV: 2 rows of 3 columns ('s1', 's2', 't, max (C)'); rows named by "
        "column 'site'; left out 'note', 'shop_id'; units as they stand: 'C'",
        "",
    )


def test_a_first_row_with_a_text_column_is_no_header(saved):
    table = load_table(saved("a,1.5,red\nb,2.5,blue\n"), ColumnChoice.parse(None, "3"))
    assert table.values.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    ("text", "columns", "skip"),
    [
        ("here,there,took,rtt\na,b,2,9\nb,a,3,9\n", "from=here, to=there, rtt=took", None),
        ("from,to,min,avg\na,b,2,9\nb,a,3,9\n", "rtt=min", None),
        ("from,to,min,avg\na,b,2,9\nb,a,3,9\n", "from,to,min", None),
        ("from,to,min,avg\na,b,2,9\nb,a,3,9\n", None, "avg"),
        ("5 a b 2\n6 b a 3\n", "from=2,to=3,rtt=4", None),
        ("5 a b 2\n6 b a 3\n", "2-4", None),
        ("5 a b 2\n6 b a 3\n", None, "1"),
        (",a,b,note\na,0,2,x\nb,3,0,y\n", None, "note"),
        ('[{"x": "a", "y": "b", "z": 2}, {"x": "b", "y": "a", "z": 3}]', "from=x,to=y,rtt=z", None),
    ],
)
def test_roles_can_be_given(saved, text, columns, skip):
    choice = ColumnChoice.parse(columns, skip)
    assert_allclose(load_latency(saved(text), None, choice).rtt_ms, [[0, 2], [3, 0]])
    choice.refuse_unused()


@pytest.mark.parametrize(
    ("columns", "skip", "message"),
    [
        (None, None, "line 2, column 3 .note.*--skip-columns note"),
        ("s3", None, "no column 's3': it has 'site'"),
        ("7", None, "no column '7'"),
        (None, "note,notes", "there is no column 'notes'"),
        ("rtt=s1", "note", "no column has the role 'rtt'"),
        (None, "*", "no column of numbers is left"),
    ],
)
def test_a_choice_that_does_not_apply_is_refused(saved, columns, skip, message):
    choice = ColumnChoice.parse(columns, skip)
    with pytest.raises(InputError, match=message):  # noqa: PT012
        load_table(saved(TABLE), choice)
        choice.refuse_unused()


def test_counters_are_told_from_measured_loads():
    with np.load(measured("traffic/abilene2004.npz")) as data:
        loads = data["traffic"] @ data["routing"].T
    assert not any(are_counters(loads[start : start + 6]) for start in range(0, 858, 3))
    counters = loads[:48].cumsum(axis=0)
    assert are_counters(counters)
    assert are_counters(counters % (counters[-1] / 3 + 1))
