import gzip
import json
import re
import unicodedata

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from ncsd import InputError
from ncsd.files import read_latency
from tests.support import measured

NAMES = ("Zürich", "São Paulo", "New York")
RTT = np.array([[0, 205.5, 88.25], [204.125, 0, 1120.5], [nan, 119.75, 0]])
SQUARE = """from,Zürich,São Paulo,New York
Zürich,0,205.5,88.25
São Paulo,204.125,0,1120.5
New York,,119.75,0
"""
PAIRS = """from,to,rtt
Zürich,São Paulo,205.5
Zürich,New York,88.25
São Paulo,Zürich,204.125
São Paulo,New York,1120.5
New York,Zürich,
New York,São Paulo,119.75
"""
BARE = "0,205.5,88.25\n204.125,0,1120.5\n,119.75,0\n"


def each_number(text, change):
    return re.sub(r"[0-9]+\.[0-9]+", lambda match: change(match[0]), text)


def lost_as(marker):
    return lambda text: re.sub(r"(?m)(?<=York,)(?=,)|(?<=Zürich,)$|^(?=,119)", marker, text)


def spaced(text):
    return re.sub(r"(\w+ \w+)", r'"\1"', lost_as("NA")(text)).replace(",", "   ")


SAVINGS = {
    "clean": lambda t: t,
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: each_number(t, lambda n: f'"{n.replace(".", ",")}"'),
    "tabs": lambda t: t.replace(",", "\t"),
    "tabs, decimal commas": lambda t: t.replace(",", "\t").replace(".", ","),
    "bars": lambda t: t.replace(",", "|"),
    "spaces": spaced,
    "padded": lambda t: t.replace(",", " , "),
    "all quoted": lambda t: "".join('"' + r.replace(",", '","') + '"\n' for r in t.splitlines()),
    "thousands": lambda t: t.replace("1120.5", '"1,120.5"'),
    "separator hint": lambda t: "sep=;\n" + t.replace(",", ";"),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16, no mark": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: t.encode("cp1252"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t),
    "no-break space": lambda t: t.replace("New York", "New\xa0York", 1),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "title": lambda t: "Our latency for May 2024\n\n" + t,
    "padded titles": lambda t: "Our latency,,,\nExported,2024-05-01,,\n,,,\n" + t,
    "title with commas": lambda t: "Latency, all sites\n" + t.replace(",", ";"),
    "comments": lambda t: "# made by a script\n" + t + "# the end\n",
    "empty lines": lambda t: "\n" + t.replace("\n", "\n\n"),
    "empty rows": lambda t: t.replace("\n", "\n,,,\n"),
    "trailing separators": lambda t: t.replace("\n", ",\n"),
    "upper-case header": lambda t: t.replace("from", "FROM").replace("to,rtt", "To,RTT (ms)"),
    **{f"lost as {marker}": lost_as(marker) for marker in ("NA", "n/a", "-1", "0", "inf", "#N/A")},
    "units": lambda t: each_number(t, lambda n: n + "ms"),
    "mixed units": lambda t: each_number(t, lambda n: n + " ms").replace("1120.5 ms", "1.1205s"),
    "unit in the title": lambda t: "RTT (µs)\n" + each_number(t, lambda n: f"{float(n) * 1e3}"),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("text", [SQUARE, PAIRS, BARE], ids=["square", "pairs", "bare"])
def test_every_way_of_saving_gives_the_same_result(saved, text, saving):
    latency = read_latency(saved(SAVINGS[saving](text)))
    assert latency.names == (("host-0", "host-1", "host-2") if text is BARE else NAMES)
    assert_allclose(latency.rtt_ms, RTT, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",b,a\na,2,0\nb,0,3\n", "ab"),
        (",A,B\na,0,2\nb,3,0\n", "ab"),
        ("a,b\na,0,2\nb,3,0\n", "ab"),
        ("a,b\n0,2\n3,0\n", "ab"),
        ("a,0,2\nb,3,0\n", "ab"),
        (",a,,b\na,0,,2\nb,3,,0\n", "ab"),
        (",0,1\n0,0,2\n1,3,0\n", "01"),
        ("0,1\n0,2\n3,0\n", "01"),
        (",7,9\n7,0,2\n9,3,0\n", "79"),
        ("id,9,7\n7,2,\n9,,3\n", "79"),
        ("a,b,2\nb,a,3\n", "ab"),
        ("a b 2\nb a 3\n", "ab"),
        ("time,Dst,rtt_us,Src,note\n1,b,2000,a,x\n2,a,3000,b,\n", "ab"),
        ("from,to,duration_s\na,b,.002\nb,a,.003\n", "ab"),
        ("src,dst,min,avg,max\na,b,1,2,9\nb,a,1,3,9\n", "ab"),
        ("from,to,rtt\na,b,1\na,b,900\na,b,-1\nfrom,to,rtt\nb,a,2\na,b,2\nb,a,4\n", "ab"),
        ('from,to,rtt,note\na,b,2,"two\nlines"\nb,a,3,5" disk\n', "ab"),
        ({"a": {"b": 2}, "b": {"a": "3ms", "b": None}}, "ab"),
        ({"at": 5, "unit": "s", "data": {"a": {"b": 0.002}, "b": {"a": 0.003}}}, "ab"),
        ({"a": {"b": [1, 2, 9]}, "b": {"a": {"avg": 3, "max": 9}}}, "ab"),
        ({"hosts": ["a", "b"], "rtt_ms": [[0, 2], [3, 0]], "source": [["x"] * 2] * 2}, "ab"),
        ({"index": ["a", "b"], "columns": ["b", "a"], "data": [[2, 0], [0, 3]]}, "ab"),
        ([{"from": "a", "to": "b", "rtt_us": 2e3}, {"src": "b", "dst": "a", "rtt_us": 3e3}], "ab"),
        ([[0, 2], [3, 0]], ["host-0", "host-1"]),
    ],
)
def test_forms(saved, content, names):
    latency = read_latency(saved(content if isinstance(content, str) else json.dumps(content)))
    assert latency.names == tuple(names)
    assert_allclose(latency.rtt_ms, [[0, 2], [3, 0]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",1,2\n1,,3\n2,3,\n", [[0, 1, 2], [1, 0, 3], [2, 3, 0]]),
        (",10,25\n10,,30\n25,30,\n", [[0, 10, 25], [10, 0, 30], [25, 30, 0]]),
        ("0,1,2\n1,0,1.5\n2,1.5,0\n", [[0, 1, 2], [1, 0, 1.5], [2, 1.5, 0]]),
        (",4,\n5,,\n,,\n", [[0, 4, nan], [5, 0, nan], [nan, nan, 0]]),
    ],
)
def test_a_first_row_or_last_host_that_looks_like_framing_is_kept(saved, text, expected):
    assert_array_equal(read_latency(saved(text)).rtt_ms, expected)


def test_the_given_unit_serves_cells_that_state_none(saved):
    assert read_latency(saved("0,2\n3,0\n"), unit="s").rtt_ms[0, 1] == 2000
    assert read_latency(saved("0,2us\n3us,0\n"), unit="s").rtt_ms[0, 1] == 0.002
    with pytest.raises(InputError, match="unknown unit 'min'"):
        read_latency(saved("0,2\n3,0\n"), unit="min")


def ping(probe, source, target, *replies, **more):
    fields = {"fw": 5020, "type": "ping", "prb_id": probe, "from": source, "dst_addr": target}
    return fields | {"src_addr": "10.0.0.2", "result": list(replies)} | more


@pytest.mark.parametrize("as_lines", [False, True])
def test_ripe_atlas(saved, as_lines):
    a, b = "192.0.2.1", "192.0.2.2"
    results = [
        ping(1, a, b, {"rtt": 4.0}, {"x": "*"}, {"rtt": 6.0}, {"rtt": 90.0, "dup": 1}),
        ping(2, "192.0.2.99", a, {"error": "no route"}, avg=-1),
        {"fw": 1, "prb_id": 2, "from": b, "addr": a, "avg": 7.5},
        ping(3, "192.0.2.9", a, {"rtt": 1.0}),
        ping(4, "192.0.2.9", a, {"rtt": 2.0}),
        ping(1, a, None, {"error": "dns resolution failed"}),
    ]
    text = "\n".join(map(json.dumps, results)) if as_lines else json.dumps(results)
    latency = read_latency(saved(text))
    assert latency.names == (a, b, "probe-3", "probe-4")
    assert_array_equal(latency.rtt_ms[:, :2], [[0, 5], [7.5, 0], [1, nan], [2, nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("from,to,rtt\n", "no row under its header"),
        ("0,0\n0,0\n", "no round-trip time"),
        (",a,b\na,0,2\nb,oops,0\n", r"line 3, column 2 \(a\): 'oops' is not a number"),
        ("0,oops\n3,0\n", "line 1, column 2: 'oops' is not a number"),
        ("0,2\n-3,0\n", "line 2, column 1: a round-trip time cannot be -3"),
        ("0,2,1\n3,0\n1,1,0\n", "line 2: this row has 2 cells, but the table has 3"),
        ("5,2,1\n3,0,1\n", "2 rows and 3 columns"),
        (",a,b\na,0,2\na,3,0\n", "line 3, column 1: the host 'a' appears twice"),
        (",a,b\nc,0,2\nd,3,0\n", "no row has the name of a column"),
        (",a,b\na,0,2\nb,3,0\nTotal,3,2\n", "line 4, column 1: 'Total' looks like a summary"),
        ("0\t1,200\n1,300\t0\n", "line 1, column 2: '1,200' may be 1200"),
        ("0;1,5\n1.300;0\n", "line 2, column 1: '1.300' may be 1300"),
        ("0,2s,5\n3ms,0,1\n1,1,0\n", "some cells state a unit"),
        ("from,to,rtt\na,b,28,3\n", "line 2: this row has 4 cells"),
        ("from,to,loss\na,b,1\n", "name that one 'rtt'"),
        ("from,to,rtt,RTT\na,b,1,2\n", "columns 3 and 4 both stand for 'rtt'"),
        ("from,to,rtt\na,,1\n", r"line 2, column 2 \(to\): the host's name is blank"),
        ("from,to,rtt\na,b,1\n#c,a,2\n", "line 3: this may be a comment or a row"),
        ("from,to,rtt\na,b\x1b[0m,1\n", "control character"),
        (f"from,to,rtt\na,{'b' * 254},1\n", "at most 253 characters"),
        ('from,to,rtt\n"a,b,1\nb,a,2\n', "line 2: a quotation mark is never closed"),
        ("from,to,rtt\nМосква,b,1\n".encode("cp1251"), "line 2: .* save the file as UTF-8"),  # noqa: RUF001
        ("from,to,rtt\nŁódź,b,1\n".encode("cp1250"), "line 2: .* save the file as UTF-8"),
        (gzip.compress(SQUARE.encode(), mtime=0)[:-12], "cut short"),
        (b"\xd0\xcf\x11\xe0", "Excel workbook"),
        ('{"a": {"b": 1,}}', "line 1, column 1[45]: not valid JSON"),
        ('{"a": {"b": 1, "b": 2}}', "the key 'b' appears twice"),
        ('{"a": {"b": true}}', "from 'a' to 'b': 'true' is not a number"),
        ('{"a": 1}', "the JSON must be"),
        ("[" * 100_000, "nested too deeply"),
        (json.dumps([ping(1, "a", "b", type="traceroute")]), "its type is 'traceroute'"),
        (json.dumps([ping(1, "a", "::1"), ping(1, "a", "10.0.0.1")]), "mixes IPv4 and IPv6"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, content, message):
    with pytest.raises(InputError, match=f"in.csv.*{message}"):
        read_latency(saved(content))


def test_a_series_with_names_and_places(tmp_path):
    series = np.array([[[9, 2], [0, 9]], [[9, -1], [4, 9]]], dtype=np.float32)
    np.savez(tmp_path / "a.npz", rtt=series, other=np.eye(2), names=["x", "é"], lat=[1, 2])
    latency = read_latency(tmp_path / "a.npz")
    assert_array_equal(latency.series, [[[0, 2], [nan, 0]], [[0, nan], [4, 0]]])
    assert_array_equal(latency.rtt_ms, latency.series[0])
    assert (latency.names, latency.lat.tolist(), latency.lon) == (("x", "é"), [1, 2], None)


@pytest.mark.parametrize(
    ("file", "unit", "truth"),
    [
        ("planetlab169-bare.csv", None, "planetlab169"),
        ("seattle99-seconds.tsv", "s", "seattle99"),
        ("aws33-nested.json", None, "aws33"),
    ],
)
def test_files_as_their_authors_saved_them(file, unit, truth):
    latency = read_latency(measured(f"files/{file}"), unit=unit)
    expected = np.load(measured(f"rtt/{truth}.npz"))
    order = [latency.names.index(name) for name in expected.get("names", latency.names)]
    apart = ~np.eye(len(order), dtype=bool)
    assert_allclose(latency.rtt_ms[np.ix_(order, order)][apart], expected["rtt"][apart], rtol=1e-6)


@pytest.mark.parametrize(("file", "hosts"), [("aws21-table.csv", 21), ("azure-blanks.csv", 51)])
def test_named_tables_are_matched_by_name(file, hosts):
    path = measured(f"files/{file}")
    latency = read_latency(path)
    header, *rows = (line.split(",") for line in path.read_text().splitlines())
    cells = {(r[0], to): cell for r in rows for to, cell in zip(header[1:], r[1:], strict=True)}
    expected = [
        [0 if a == b else float(cells.get((a, b)) or nan) for b in latency.names]
        for a in latency.names
    ]
    assert len(latency.names) == hosts
    assert_array_equal(latency.rtt_ms, expected)
