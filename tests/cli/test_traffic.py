import json

import numpy as np
import pytest

from ncsd import InputError
from ncsd.cli.analysis.traffic_inputs import read_loads, read_routing, read_zeros
from ncsd.files import read_table
from tests.solvers.traffic_cases import backbone
from tests.support import run_ncsd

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
    done = run_ncsd(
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
    assert not done.stderr


def test_plain_arrays_and_a_run_cut_short(tmp_path):
    routing, truth, silent = backbone(intervals=3)
    data, out = tmp_path / "in.npz", tmp_path / "out.npy"
    np.savez(data, routing=routing.toarray(), loads=truth @ routing.T, zeros=silent)
    flags = ["--routing", data, "--loads", data, "--zeros", data, "--out", out, "--json"]
    done = run_ncsd("traffic", *flags, "--method", "slrr", "--max-iterations", 2)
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
    done = run_ncsd("traffic", "--routing", links, "--loads", loads, "--out", loads, code=1)
    assert "also an input" in done.stderr
    assert loads.read_text() == LOADS
