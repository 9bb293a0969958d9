"""What only resembles an id, a unit or another form is still data, and the reverse."""

import numpy as np
import pytest
import scipy.io
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from ncsd import InputError
from ncsd.cli.analysis.locate_inputs import read_anchors
from ncsd.cli.analysis.regress_inputs import read_samples
from ncsd.cli.analysis.traffic_inputs import read_loads, read_routing, read_zeros
from ncsd.files import ColumnChoice, read_latency, read_table, stream_rows
from ncsd.files.entries import load_entries
from ncsd.files.ranges import load_ranges


@pytest.mark.parametrize("title", ["PING times (ms)", "Date : 2024-05-01", "graph [ms]"])
def test_a_title_is_not_taken_for_another_programs_output(saved, title):
    assert read_latency(saved(f"{title}\n,a,b\na,0,20\nb,30,0\n")).names == ("a", "b")


@pytest.mark.parametrize(
    ("header", "ms"),
    [
        ("Latency (sec.)", 2000),
        ("rtt (median, µs)", 0.002),
        ("rtt_us (avg)", 0.002),
        ("ping_time_us", 0.002),
        ("Response time [s]", 2000),
    ],
)
def test_a_time_unit_is_found_among_other_words(saved, header, ms):
    assert read_latency(saved(f"src;dst;{header}\na;b;2\n")).rtt_ms[0, 1] == pytest.approx(ms)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,range (raw) [cm]\na,c,3\n",
        "from,to,range (cm; raw)\na,c,3\n",
        "node1,node2,distanceCentimeters\na,c,3\n",
        "tag,a (cm),c (cm)\nd,3,4\ne,4,3\n",
    ],
)
def test_a_length_is_found_among_other_words(saved, text):
    found = load_ranges(saved(text), ColumnChoice())
    assert found.unit in ("cm", "centimeters")
    assert {"a", "c"} <= set(found.names)


def test_a_column_of_hardware_units_is_left_out_with_a_warning(saved, notes):
    assert read_latency(saved("from,to,rtt,unit\na,b,2,U7\nb,a,3,U9\n")).rtt_ms[1, 0] == 3
    assert read_anchors(saved("name,x,y,unit\na,0,0,U7\nb,3,0,U9\n")).unit is None
    assert notes()[1].count("'U7'") == 2


def test_anchors_in_different_units_are_brought_to_the_first(saved):
    anchors = read_anchors(saved("name,x,y,unit\na,1,2,m\nb,300,400,cm\n"))
    assert_allclose(anchors.places, [[1, 2], [3, 4]])


def test_latitudes_may_stand_beside_eastings_and_a_remark_on_height(saved):
    assert read_anchors(saved("name,lat,lon,easting,northing\na,1,2,3,4\n")).on_earth
    assert read_anchors(saved("name,lat,lon,altitude\na,1,2,35 m\n")).on_earth


def test_a_node_may_be_called_id(saved):
    """It is the code of Indonesia, and of Idaho."""
    matrix = read_routing(saved("link,sg-sg,sg-id,id-sg,id-id\nx,0,1,0,0\ny,0,0,1,0\n"), False)
    assert matrix.nodes == ["sg", "id"]
    routing = read_routing(saved("from,to\nsg,id\nsg,jp\n"), True)
    loads, _ = read_loads(saved("sg-id,sg-jp,id-sg,jp-sg\n1,2,3,4\n5,6,7,8\n"), routing)
    assert_array_equal(loads, [[1, 2, 3, 4], [5, 6, 7, 8]])
    silent, _ = read_zeros(saved(",jp,id,sg\njp,0,1,0\nid,0,0,0\nsg,0,0,0\n"), routing)
    assert np.argwhere(silent).tolist() == [[1, 0]]


def test_amounts_under_a_word_for_time_are_data(saved):
    table = read_table(saved("ts_a,faults per epoch,x\n5,7,1.5\n3,2,2.5\n4,9,0.5\n"))
    assert table.values.shape == (3, 3)


def test_the_ids_that_tell_rows_apart_name_them(saved):
    assert read_table(saved("shop_id,client_id,x\n1,7,0.5\n1,8,1.5\n")).row_names == ("7", "8")


def test_a_link_from_a_to_b_is_no_header(saved):
    with pytest.raises(InputError):
        read_routing(saved("node_a,node_z,cost\na,b,3\nb,c,4\n"), False)


@pytest.mark.parametrize("read", [read_table, lambda path: list(stream_rows(path))])
@pytest.mark.parametrize("number", [lambda row: 7 * row**2, lambda row: 10_000 + 37 * row % 101])
def test_ids_under_an_unknown_header_get_a_warning(saved, notes, read, number):
    read(saved("Kunde,age,x\n" + "".join(f"{number(i)},{i % 5},{i % 3}.5\n" for i in range(30))))
    assert "column 'Kunde' looks like ids" in notes()[1]


def test_a_stream_of_counters_gets_a_warning(saved, notes):
    counters = np.random.default_rng(0).random((200, 3)).cumsum(axis=0)
    list(stream_rows(saved("".join(f"{a},{b},{c}\n" for a, b, c in counters))))
    assert notes()[1].count("only rise") == 1


def test_a_skipped_number_is_a_column_of_the_features_alone(saved):
    paths = saved("a,b,c\n1,2,3\n", "x.csv"), saved("p,q\n4,5\n", "y.csv")
    features, targets = read_samples(*paths, ColumnChoice(skip=("2",)), None)
    assert (features.column_names, targets.column_names) == (("a", "c"), ("p", "q"))


@pytest.mark.parametrize(
    "text",
    [
        "| 2019 | 2020 |\n|--|--|\n| 3 | 4 |\n",
        "@relation r\n@attribute 2019 numeric\n@attribute 2020 numeric\n@data\n3,4\n",
    ],
)
def test_a_header_that_the_form_marks_may_be_numbers(saved, text):
    table = read_table(saved(text))
    assert (table.column_names, table.values.tolist()) == (("2019", "2020"), [[3, 4]])


def test_graphml_may_have_a_key_for_each_type_of_one_attribute(saved):
    """NetworkX writes it so when some values are whole numbers."""
    keys = "".join(f'<key id="{k}" for="edge" attr.name="latency" attr.type="{k}"/>' for k in "ld")
    edge = '<edge source="{}" target="{}"><data key="{}">{}</data></edge>'.format
    graph = f"<graph>{edge('a', 'b', 'l', 2)}{edge('b', 'a', 'd', 2.5)}</graph>"
    rtt = read_latency(saved(f"<graphml>{keys}{graph}</graphml>")).rtt_ms
    assert_array_equal(rtt, [[0, 2], [2.5, 0]])


def test_a_workspace_gives_its_one_matrix_and_its_zeros_count_beside_nan(tmp_path):
    scipy.io.savemat(tmp_path / "in.mat", {"D": [[0, nan], [3, 4]], "ids": [7, 8], "n": 2})
    assert read_table(tmp_path / "in.mat").values.shape == (2, 2)
    assert load_entries(tmp_path / "in.mat", ColumnChoice()).values.tolist() == [0, 3, 4]


def test_ratings_between_double_colons_may_have_a_header_and_names(saved):
    found = load_entries(saved("UserID::MovieID::Rating\nann::tt01::3\n"), ColumnChoice())
    assert (found.row_names, found.values.tolist()) == (("ann",), [3])
