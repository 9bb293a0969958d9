import json

import numpy as np
import pytest

from ncsd import InputError
from ncsd.cli.analysis.plots import plot_traffic
from ncsd.cli.analysis.traffic_inputs import read_loads, read_routing, read_zeros
from ncsd.files import ColumnChoice, read_table
from tests.solvers.traffic_cases import backbone
from tests.support import call_ncsd

LINKS = "from,to,weight\nb,a,1\na,b,1\nb,$c^$,2\n$c^$,b,2\n"
LOADS = "time,a->b,B->$C^$,b-a,$c^$ -> b\n09:00,7,5,1,0\n09:10,14,10,2,0\n"
ZEROS = ",b,a,$c^$\na,0,1,0\nb,1,0,1\n$c^$,1,1,1\n"


@pytest.fixture
def files(tmp_path):
    def write(**texts):
        for name, text in ({"links": LINKS, "loads": LOADS, "zeros": ZEROS} | texts).items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [tmp_path / f"{name}.csv" for name in ("links", "loads", "zeros")]

    return write


def test_names_are_matched_in_any_order_and_kept(files, tmp_path):
    links, loads, zeros = files()
    out, plot = tmp_path / "out.csv", tmp_path / "out.svg"
    done = call_ncsd(
        "traffic",
        "--routing",
        links,
        "--loads",
        loads,
        "--zeros",
        zeros,
        "--out",
        out,
        "--plot",
        plot,
    )
    table = read_table(out)
    sent = dict(zip(table.column_names, table.values[1], strict=True))
    assert {name: round(value, 3) for name, value in sent.items() if value} == {
        "a->b": 4,
        "a->$c^$": 10,
        "b->a": 2,
    }
    assert table.row_names == ("09:00", "09:10")
    assert "a → $c^$" in plot.read_text()
    assert "warning" not in done.stderr
    assert "not its accuracy" in done.stdout


def test_plain_arrays_and_a_run_cut_short(tmp_path):
    routing, truth, silent = backbone(intervals=3)
    data, out = tmp_path / "in.npz", tmp_path / "out.npy"
    np.savez(data, routing=routing.toarray(), loads=truth @ routing.T, zeros=silent)
    flags = ["--routing", data, "--loads", data, "--zeros", data, "--out", out, "--json"]
    done = call_ncsd("traffic", *flags, "--method", "slrr", "--max-iterations", 2)
    assert json.loads(done.stdout)["converged"] is False
    assert "3 of 3 intervals did not converge" in done.stderr
    assert np.load(out).shape == truth.shape


def test_a_matrix_may_list_named_pairs_in_any_order(files):
    links, loads, _ = files(links="link,y-x,x-y\nup,0,1\ndown,1,0\n", loads="down,up\n3,4\n")
    routing = read_routing(links, False)
    assert read_loads(loads, routing)[0].tolist() == [[4, 3]]
    assert routing.shares[:, routing.columns].toarray().tolist() == [[0, 1], [1, 0]]


def test_both_ways_adds_the_reverse_links_after_the_listed(files):
    routing = read_routing(files(links="src,dst\nr10,r2\nr2,r1\n")[0], True)
    assert routing.nodes == ["r1", "r2", "r10"]
    assert routing.links == ["r10->r2", "r2->r1", "r2->r10", "r1->r2"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"loads": LOADS.replace("14", "-14")}, r"loads.csv, line 3, column 2.*negative"),
        ({"loads": LOADS.replace("a->b", "a->bb")}, r"loads.csv, header, column 2.*mean 'a->b'"),
        ({"loads": LOADS.replace("b-a", "a-b")}, "column 4: 'a-b' stands twice"),
        ({"loads": "1,2,3\n"}, r"loads.csv has 3 columns, but .*links.csv has 4 links"),
        ({"links": LINKS.replace("2\n", "0\n")}, r"links.csv, line 4.*above 0"),
        ({"links": "from,to\na,b\nb,$c^$\n"}, "add --both-ways"),
        ({"links": LINKS + "a\n"}, "links.csv, line 6: this row has 1 cell"),
        ({"links": LINKS + "a,b,1\n"}, "parallel links"),
        ({"links": "1,0,1\n0,1,1\n"}, "links.csv has 3 columns"),
        ({"links": "1,0,1,0\n0,7,1,0\n"}, "links.csv, line 2, column 2.*between 0 and 1"),
        ({"zeros": ZEROS.replace("\nb,", "\nq,")}, "zeros.csv, line 3.*'q' is not a node"),
        ({"zeros": "0,1\n1,0\n"}, "must be 3 x 3"),
        ({"zeros": ZEROS.replace("1,1,1", "1,2,1")}, "zeros.csv, line 4.*this is 2"),
    ],
)
def test_errors_name_the_file_and_the_place(files, texts, message):
    links, loads, zeros = files(**texts)

    def read_all():
        routing = read_routing(links, False)
        read_loads(loads, routing)
        read_zeros(zeros, routing)

    with pytest.raises(InputError, match=message):
        read_all()


def test_an_input_is_never_overwritten(files):
    links, loads, _ = files()
    done = call_ncsd("traffic", "--routing", links, "--loads", loads, "--out", loads, code=1)
    assert "also an input" in done.stderr
    assert loads.read_text() == LOADS


@pytest.mark.parametrize("header", ["OSPF", "igpMetric", "Link Cost", "IS-IS weight"])
def test_a_weight_has_many_spellings(files, header):
    links = files(links=f"n,Source,Target,kbps,{header}\n1,a,b,9,1\n2,b,c,9,1\n3,a,c,9,5\n")[0]
    assert not read_routing(links, True).shares[[2]].sum()  # a->c is longer than the way round


def test_an_unknown_weight_is_warned_of_and_can_be_named(files, caplog):
    links = files(links="from,to,Gewicht\na,b,1\nb,c,1\na,c,5\n")[0]
    assert read_routing(links, True).shares[[2]].sum()
    assert "no weight column, so every weight is 1, and the numbers in 'Gewicht'" in caplog.text
    assert (
        not read_routing(links, True, ColumnChoice.parse("weight=gewicht", None)).shares[[2]].sum()
    )


def test_counters_are_warned_of_or_become_rates(files, capsys):
    rows = [
        (1_700_000_000 + 60 * t * t, *(600 * t * t * k for k in (1, 2, 3, 4))) for t in range(6)
    ]
    rows[5] = (*rows[5][:4], 7)
    text = "ts,a-b,b-a,b-$c^$,$c^$-b\n" + "".join(",".join(map(str, r)) + "\n" for r in rows)
    links, loads, _ = files(loads=text)
    routing = read_routing(links, False)
    read_loads(loads, routing)
    assert "add --counters" in capsys.readouterr().err
    rates, labels = read_loads(loads, routing, counters=True)
    np.testing.assert_array_equal(rates, [[20, 10, 30, 40]] * 4 + [[20, 10, 30, np.nan]])
    assert labels[0] == "1700000060"


def test_loads_have_one_unit(files):
    links, loads, _ = files(loads="a->b (Mbps),b->a_mbps\n1,2\n")
    assert read_loads(loads, read_routing(links, False))[0][0, :2].tolist() == [2, 1]
    with pytest.raises(InputError, match="mixes the units Mbps and kbit/s"):
        read_loads(files(loads="a->b (Mbps),b->a [kbit/s]\n1,2\n")[1], read_routing(links, False))


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["1714557600", "1714561200"], "10:30"),
        (["2024-05-01T10:00+02:00", "2024-05-01T09:00Z"], "10:30"),
        (["early", "late"], "late"),
    ],
)
def test_the_plot_has_the_times_of_the_file(tmp_path, labels, shown):
    plot_traffic(tmp_path / "a.svg", np.ones((2, 4)), "ab", labels)
    assert f"<!-- {shown} -->" in (tmp_path / "a.svg").read_text()
