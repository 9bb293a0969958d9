"""Other programs' forms give what the plain table gives."""

import datetime
import gzip
import json

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.io.arff
import scipy.sparse
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from ncsd import InputError
from ncsd.cli.analysis.traffic_inputs import read_routing
from ncsd.files import ColumnChoice, limits, load_latency, read_latency, read_table, stream_rows
from ncsd.files.entries import load_entries
from ncsd.files.ranges import load_ranges

RTT = [[0, 20], [30, 0]]


def query(*series, kind="vector"):
    return json.dumps({"status": "success", "data": {"resultType": kind, "result": series}})


def sample(value, name="probe_icmp_duration_seconds", **labels):
    return {"metric": {"__name__": name, **labels}, "value": [1.7e9, str(value)]}


LATENCY = {
    "markdown": "# Ours\n\nIn seconds.\n\n| | a | b |\n|:--|--:|:-:|\n| **a** | - | .02 |\n"
    "| [b](http://b) | `.03` | |\n\nMeasured | in May\n",
    "markdown pairs": "from | to | RTT (µs)\n--- | --- | ---\na | b | 20000\nb | a | 30000\n",
    "blackbox": query(
        sample(0.02, phase="rtt", instance="a:9115", target="b", job="ping"),
        sample(9, phase="resolve", instance="a:9115", target="b", job="ping"),
        sample(0.03, phase="rtt", instance="b:9115", target="a", job="ping"),
    ),
    "instance as the target": query(
        sample(0.02, instance="b", probe="a", job="ping"),
        sample(0.03, instance="a", probe="b", job="ping"),
    ),
    "range query": query(
        *(
            {"metric": {"source": "", "instance": a, "host": b}, "values": [*enumerate(values)]}
            for a, b, values in (("a", "b", ["0.02", "NaN", "0"]), ("b", "a", ["0.03", "+Inf"]))
        ),
        kind="matrix",
    ),
    "promtool": json.dumps(
        [
            sample(20, "ping_rtt_mean_ms", src_host="a", dst_host="b"),
            sample(30, "ping_rtt_mean_ms", src_host="b", dst_host="a"),
        ]
    ),
    "unit column": "from,to,rtt,unit\na,b,20,ms\nb,a,0.03,s\nb,a,,\n",
    **{
        header: f"{header}\na,b,20000\nb,a,30000\n"
        for header in (
            "srcHost,dstHost,avgLatencyMicros",
            "source_site,destination_site,RTT [usec]",
            "Client,Server,rttUs",
            "FROM,TO,RTTUS",
            "origin city,target city,rtt_us_median",
        )
    },
    "camel JSON": '[{"srcId": "a", "dstId": "b", "roundTripTimeNs": 2e7},'
    '{"srcId": "b", "dstId": "a", "roundTripTimeNs": 3e7}]',
}


@pytest.mark.parametrize("form", LATENCY)
def test_latency(saved, notes, form):
    latency = read_latency(saved(LATENCY[form]))
    assert latency.names == ("a", "b")
    assert_allclose(latency.rtt_ms, RTT)
    read, warnings = notes()
    assert (read.count("2 hosts, 2 pairs"), "assumed" in read, warnings) == (1, False, "")


@pytest.mark.parametrize("top", ["", "topology E2EGraph 3\n\n# made up\n"])
def test_king_is_in_microseconds_and_the_same_both_ways(saved, top):
    text = top + "node 1\nnode 2\nnode 3\n1,2 20000\n1,3 -1000\n2,3 5500\n"
    latency = read_latency(saved(gzip.compress(text.encode())))
    assert latency.names == ("1", "2", "3")
    assert_array_equal(latency.rtt_ms, [[0, 20, nan], [20, 0, 5.5], [nan, 5.5, 0]])


def test_flattened_atlas_results_name_hosts_as_its_json_does(saved):
    rows = [
        (7, "10.0.0.2", "192.0.2.1", 5),
        (8, "10.0.0.2", "192.0.2.1", 6),
        (9, "192.0.2.1", "x", 7),
    ]
    keys = ("prb_id", "src_addr", "dst_addr", "avg")
    flat = read_latency(saved("\n".join(",".join(map(str, row)) for row in (keys, *rows))))
    nested = read_latency(saved(json.dumps([dict(zip(keys, row, strict=True)) for row in rows])))
    assert flat.names == nested.names == ("probe-7", "probe-8", "192.0.2.1", "x")
    assert_array_equal(flat.rtt_ms, nested.rtt_ms)


def test_any_labels_can_name_the_ends(saved):
    path = saved(query(sample(0.02, here="a", there="b"), sample(0.03, here="b", there="a")))
    with pytest.raises(InputError, match=r"'here', 'there'.*--columns from=LABEL"):
        read_latency(path)
    choice = ColumnChoice.parse("from=here,to=there", None)
    assert_allclose(load_latency(path, None, choice).rtt_ms, RTT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("b : 1.5\nc : 2.5\n", "fping.*one source only.*accepted forms"),
        ("b.example   : 1.5 - 1.7\n", "fping.*accepted forms"),
        ("b : xmt/rcv/%loss = 3/3/0%, min/avg/max = 1/2/3\n", "fping"),
        ("PING b (192.0.2.1) 56(84) bytes of data.\n", "ping or traceroute"),
        ("graph [\n node [\n id 0\n ]\n]\n", "GML.*accepted forms"),
        ('# HELP x y\nprobe_seconds{target="b"} 0.1\n', "text format.*api/v1/query"),
        ("hosts:\n  - name: a\n    rtt: 5\n  - name: b\n", "accepted forms"),
        ("<html><table></table></html>", "accepted forms"),
        ("Some prose, and no more.\n", "accepted forms"),
        (b"PAR1\x15\x04", "Parquet.*accepted forms"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"MATLAB 5.0 MAT-file, cut", "damaged"),
        (query(), "no series"),
        ('{"status": "error", "errorType": "bad_data", "error": "parse error"}', "parse error"),
        (query(sample(1, "a_seconds"), sample(1, "b_seconds")), "mixes the metrics"),
        (query(sample(1, "a_seconds_sum")), "is a counter"),
        (query(sample(1, "", le="0.1")), "histogram_quantile"),
        ('[{"from": "a", "to": "b", "took": 1}]', "'took'.*--columns rtt=NAME"),
        ("node 1\nnode 2\n1,2 5\n1,3 5\n1 4\n", "line 5: '1 4' is not"),
        ("T\n\n| from | to | rtt |\n|-|-|-|\n| a | b | x |\n", "line 5, column 3"),
        (
            "from,to,rtt,unit\na,b,1,ticks\nb,a,1,s\n",
            "line 2, column 4.*'ticks' is none of the units",
        ),
        ('<!DOCTYPE g [<!ENTITY a "b">]>\n<graphml/>', "entities"),
        ("<graphml><graph>", "not valid XML"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 5\n", "not valid Matrix"),
        ("%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 1 5\n", "too large"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(InputError, match=f"in.csv.*{message}"):
        read_latency(saved(content))


def test_a_workbook(tmp_path, notes, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    day = datetime.datetime(2024, 5, 1)
    sheets = {
        "May": [
            [],
            [None, "RTT (s)"],
            [None, None, "a", "b"],
            [None, "a", 0, 0.02],
            [None, "b", 0.03],
        ],
        "loads": [["time", "#1", "up"], [day, 1.234, None], [day.replace(hour=1), -5, 2]],
        "bad": [["a", "b"], [1, "#DIV/0!"], [2, 3]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    assert_allclose(read_latency(path).rtt_ms, RTT)
    assert "the sheet 'May' is read, and not 'loads', 'bad'" in notes()[1]
    table = read_table(path, key="loads")
    assert (table.row_names[1], table.column_names) == ("2024-05-01 01:00:00", ("#1", "up"))
    assert_array_equal(list(stream_rows(f"{path}:LOADS")), [[1.234, nan], [-5, 2]])
    for member, message in {"bad": "bad, line 2, column 2.*DIV", "June": "no sheet 'June'"}.items():
        with pytest.raises(InputError, match=message):
            read_table(f"{path}:{member}")
    assert "formulas" not in notes()[1]
    book["loads"]["B2"], book["bad"]["XFD2000"] = "=1+1", 1
    book.save(path)
    with pytest.raises(InputError, match=f"limit is {limits.MAX_SHEET_CELLS:,} cells"):
        read_table(f"{path}:bad")
    assert "formulas whose results were never saved" in notes()[1]


def test_a_matlab_file(tmp_path):
    path, series = tmp_path / "a.mat", np.stack([RTT] * 3, axis=2)
    names = np.array(["a", "bb"], dtype=object)
    scipy.io.savemat(path, {"T": series, "n": 2, "names": names, "note": "x"}, do_compression=True)
    latency = read_latency(path)
    assert (latency.names, latency.series.tolist()) == (("a", "bb"), [RTT] * 3)
    scipy.io.savemat(path, {"A": scipy.sparse.csc_array(np.eye(2)), "X": np.ones((1, 3))})
    assert read_table(path, key="X").values.shape == (1, 3)
    assert_array_equal(read_table(f"{path}:A").values, np.eye(2))
    assert load_entries(f"{path}:A", ColumnChoice()).values.tolist() == [1, 1]


def test_arff_is_read_as_scipy_reads_it_and_may_be_sparse(saved):
    top = (
        "% a remark\n@RELATION 'x: -R1,2'\n\n@ATTRIBUTE 'an age' REAL\n@attribute b {1, 0}\n"
        "@attribute c numeric\n@DATA\n"
    )
    path = saved(top + "1.5,0,?\n% another\n0,1,2\n", "a.arff")
    theirs, meta = scipy.io.arff.loadarff(path)
    table = read_table(path)
    assert list(table.column_names) == meta.names()
    assert_array_equal(table.values, [[float(cell) for cell in row] for row in theirs])
    assert_array_equal(read_table(saved(top + "{0 1.5, 1 0, 2 ?}\n{2 2}\n")).values, table.values)
    with pytest.raises(InputError, match="line 8: a sparse row"):
        read_table(saved(top + "{3 1}\n"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("%%MatrixMarket matrix coordinate real symmetric\r\n%\r\n2 2 2\r\n1 1 4\r\n2 1 5", None),
        ("Col,Row,Value\n0,0,4\n1,0,5\n0,1,5\n", None),
        ("user_id,item_id,stars,timestamp\n10,7,4,1\n10,30,5,2\n200,7,5,3\n", ("10", "200")),
        ("200\t7\t5\t881250949\n10\t7\t4\t881250949\n10\t30\t5\t881250949\n", ("10", "200")),
        ("10::7::4::978300760\n10::30::5::978300760\n200::7::5::978300760\n", ("10", "200")),
        ("1.0e+01 7.0 4.0\n1.0e+01 30.0 5.0\n2.0e+02 7.0 5.0\n", ("10", "200")),
        ("ann,x,4\nann,y,5\nbob,x,5\n", ("ann", "bob")),
    ],
    ids=["matrix market", "triples", "ratings", "u.data", "ratings.dat", "savetxt", "names"],
)
def test_lists_of_entries(saved, text, names):
    found = load_entries(saved(text.encode("utf-8-sig")), ColumnChoice())
    table = scipy.sparse.coo_array((found.values, (found.rows, found.columns)), found.shape)
    assert (table.toarray().tolist(), found.row_names) == ([[4, 5], [5, 0]], names)


GRAPHML = """<?xml version="1.0"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d0" for="node" attr.name="label"/>
<key id="d1" for="edge" attr.name="IGP metric"><default>1</default></key>
<graph edgedefault="undirected">
<node id="0"><data key="d0">a</data></node><node id="1"><data key="d0">b</data></node>
<node id="2"><data key="d0">c</data></node>
<edge source="1" target="2"/><edge source="0" target="1"/>
<edge source="0" target="2"><data key="d1">5</data></edge>
</graph></graphml>"""
LINKS = [("b", "c", 1), ("a", "b", 1), ("a", "c", 5)]
SNDLIB = (
    "?SNDlib native format; type: network; version: 1.0\nLINKS (\n{})\nDEMANDS (\n D ( a b ) 1\n)"
)
SNDLIB_XML = '<network xmlns="http://sndlib.zib.de/network"><links>{}</links></network>'
XML_LINK = "<link><source>{}</source><target>{}</target><routingCost>{}</routingCost></link>"


@pytest.mark.parametrize(
    "text",
    [
        GRAPHML,
        SNDLIB.format(
            "".join(f" {a}_{b} ( {a} {b} ) 9.0 0.00 {w} 0.00 ( )\n" for a, b, w in LINKS)
        ),
        SNDLIB_XML.format("".join(XML_LINK.format(*link) for link in LINKS)),
    ],
    ids=["graphml", "sndlib", "sndlib xml"],
)
def test_undirected_networks_keep_their_links_in_order(saved, text):
    plain = "from,to,weight\n" + "".join("{},{},{}\n".format(*link) for link in LINKS)
    expected = read_routing(saved(plain), True)
    for both_ways in (False, True):
        routing = read_routing(saved(text), both_ways)
        assert routing.nodes == ["a", "b", "c"]
        assert_array_equal(routing.shares.toarray(), expected.shares.toarray())


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("ts,tagId,anchorId,distanceCm\n1,t,a,5\n2,t,b,7\n", "cm"),
        ("Ranges in feet\nnode1,node2,measured range\nt,a,5\nt,b,7\n", "ft"),
        ("from,to,range,unit\nt,a,5,mm\nt,b,0.7,cm\n", "mm"),
        ("t a 5\nt b 7\n", None),
        ("range (m),t,a,b\nt,0,5,7\na,,0,\nb,-1,0,0\n", "m"),
        ("tag,a,b\nt,5,7\n", None),
    ],
)
def test_ranges(saved, text, unit):
    found = load_ranges(saved(text), ColumnChoice())
    assert (list(found.names), found.pairs.tolist()) == (["t", "a", "b"], [[0, 1], [0, 2]])
    assert (found.values, found.unit) == (pytest.approx([5, 7]), unit)
