import asyncio
import csv
import json

import numpy as np
import pytest

from ncsd import InputError
from ncsd.cli.analysis import locate_inputs as inputs
from ncsd.client import BlockingClient, Client
from tests.fleets import eventually, free_port, ncsd_process
from tests.solvers.locate_cases import great_circle_km
from tests.support import call_ncsd, run_ncsd

ANCHORS = "name,x,y\na,0,0\nb,6,0\nc,0,8\n"
RANGES = "from,to,range\n=1+1,a,5\nb,=1+1,5\n=1+1,c,5\nm,a,5\nm,b,5\nu,v,1\nu,a,\n"


@pytest.fixture
def files(tmp_path):
    def write(ranges=RANGES, anchors=ANCHORS):
        (tmp_path / "ranges.csv").write_text(ranges)
        (tmp_path / "anchors.csv").write_text(anchors)
        return tmp_path / "ranges.csv", tmp_path / "anchors.csv"

    return write


def rows_of(path):
    with path.open() as file:
        return list(csv.reader(file))


def test_it_writes_places_trust_and_what_has_no_anchor(files, tmp_path):
    (ranges, anchors), out, plot = files(), tmp_path / "out.csv", tmp_path / "out.png"
    flags = ["--ranges", ranges, "--anchors", anchors, "--out", out]
    done = call_ncsd("locate", *flags, "--plot", plot, "--json")
    header, fixed, mirrored, *lost = rows_of(out)
    assert header == ["name", "x", "y", "trace", "trusted"]
    assert fixed[0] == "'=1+1"
    assert [*map(float, fixed[1:])] == pytest.approx([3, 4, 0, 1], abs=1e-5)
    assert np.abs([*map(float, mirrored[1:3])]) == pytest.approx([3, 4])
    assert (float(mirrored[3]) > 1, mirrored[4]) == (True, "0")
    assert lost == [["u", "", "", "", "0"], ["v", "", "", "", "0"]]
    assert json.loads(done.stdout)["unanchored"] == ["u", "v"]
    assert "no anchor is in the component of u, v" in done.stderr
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "did not converge" in call_ncsd("locate", *flags, "--max-iterations", 1).stderr


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"ranges": RANGES.replace("c,5", "c,-5")}, r"ranges.csv, line 4, column 3.*negative"),
        ({"ranges": RANGES + "m,m,2\n"}, "ranges.csv, line 9.*itself"),
        ({"ranges": RANGES + "m,,2\n"}, "ranges.csv, line 9, column 2.*blank"),
        ({"anchors": ANCHORS.replace("c,", "C,")}, "anchors.csv, line 4.*did you mean 'c'"),
        ({"anchors": ANCHORS + "a,1,1\n"}, "anchors.csv, line 5.*'a' stands twice"),
        ({"anchors": ANCHORS.replace("6,0", "6,")}, "anchors.csv, line 3, column 3.*blank"),
        ({"anchors": "name,latitude,longitude\na,91,0\n"}, "line 2.*-90 to 90"),
        ({"anchors": "name,x,y,z\na,0,0,1\nb,1,0,\n"}, "line 3.*needs its z"),
        ({"anchors": "name,x,lon\na,0,0\n"}, "name,x,y or name,lat,lon"),
    ],
)
def test_errors_name_the_file_and_the_place(files, texts, message):
    ranges, anchors = files(**texts)
    with pytest.raises(InputError, match=message):
        inputs.known_places(inputs.read_anchors(anchors), inputs.read_ranges(ranges))


@pytest.mark.parametrize(
    "text",
    [
        "from,to,range\na,b,7\n",
        "from,to,range (us)\na,b,7000\n",
        "src,dst,rtt_s\na,b,0.007\n",
        ",a,b\na,0,9\nb,7,0\n",
    ],
)
def test_rtts_come_in_any_latency_layout(files, text):
    measured = inputs.read_rtts(files(ranges=text)[0], None)
    assert (list(measured.names), measured.values) == (["a", "b"], pytest.approx([7]))


@pytest.mark.slow
async def test_hosts_are_placed_from_a_file_and_from_a_live_fleet(files, tmp_path, monkeypatch):
    truth = np.array([(42, -4), (58, -2), (59, 24), (41, 25), (50, 10), (46, 3), (54, 17)])
    rtt = 1 + 0.015 * great_circle_km(truth[:, None], truth)
    matrix, anchors = files(
        "\n".join(",".join(map(str, row)) for row in rtt),
        "name,lat,lon\n" + "".join(f"host-{i},{a},{b}\n" for i, (a, b) in enumerate(truth[:5])),
    )
    address, out = f"127.0.0.1:{free_port()}", tmp_path / "out.csv"

    async def check(*source):
        await asyncio.to_thread(run_ncsd, "locate", *source, "--anchors", anchors, "--out", out)
        header, *rows = rows_of(out)
        assert header == ["name", "lat", "lon", "trace", "trusted", "radius_km"]
        assert [row[0] for row in rows] == ["host-5", "host-6"]
        assert great_circle_km(np.array(rows)[:, 1:3].astype(float), truth[5:]).max() < 200

    with ncsd_process("simulate", "--matrix", matrix, "--listen", address, "--duration", 120):
        await check("--ranges", matrix)
        async with Client(address) as client:

            async def all_measured():
                answer = await client.matrix([host.name for host in await client.hosts()])
                return (np.array(answer.source) == "measured").sum() >= 42

            await eventually(all_measured)
        await check("--url", address)
        monkeypatch.setattr(inputs, "_HOSTS_A_REQUEST", 6)
        with BlockingClient(address) as client:
            in_parts = inputs.ask_fleet(client, inputs.read_anchors(anchors))
    assert len(in_parts.pairs) == 20  # all but the two hosts that were asked apart
    assert in_parts.values == pytest.approx(rtt[tuple(in_parts.pairs.T)], rel=0.2)


def test_units_are_converted_and_heights_are_used(files, tmp_path):
    places = {"a": (0, 0, 3), "b": (9, 0, 2), "c": (0, 8, 2.5), "d": (9, 9, 4), "e": (4, -2, 0)}
    rows = "".join(f"{name},{x},{y},{100 * z}\n" for name, (x, y, z) in places.items())
    feet = {name: np.linalg.norm(np.subtract(p, (3, 4, 1))) / 0.3048 for name, p in places.items()}
    ranges, anchors = files(
        "tag,anchor,Distance [feet]\n" + "".join(f"t,{name},{r}\n" for name, r in feet.items()),
        "anchor_id,x_m,y_m,height_cm\n" + rows,
    )
    flags = ["--ranges", ranges, "--anchors", anchors, "--out", tmp_path / "out.csv", "--json"]
    done = call_ncsd("locate", *flags)
    header, row = rows_of(tmp_path / "out.csv")
    assert header == ["name", "x", "y", "trace", "trusted", "z"]
    assert [*map(float, row[1:])] == pytest.approx([3, 4, 0, 1, 1], abs=1e-3)
    assert (json.loads(done.stdout)["unit"], done.stderr.count("\n")) == ("m", 2)
    done = call_ncsd("locate", *flags, "--unit", "km", "--height", 1)
    assert json.loads(done.stdout)["trusted"] == 0
    assert "nothing is trusted" in done.stderr


@pytest.mark.parametrize(
    ("header", "given", "used", "overruled"),
    [
        ("range (ft)", "metres", "m", "ft"),
        ("range (feet)", "ft", "ft", None),
        ("range", "ft", "ft", None),
        ("range (us)", "ms", "ms", "us"),
        ("range", "ms", "ms", None),
    ],
)
def test_the_unit_that_is_used_is_the_one_reported(files, tmp_path, header, given, used, overruled):
    axes = "lat,lon" if used == "ms" else "x,y"
    ranges, anchors = files(RANGES.replace("range", header), ANCHORS.replace("x,y", axes))
    flags = ["--ranges", ranges, "--anchors", anchors, "--out", tmp_path / "out.csv"]
    lines = call_ncsd("locate", *flags, "--unit", given).stderr.splitlines()
    (read,) = [line for line in lines if f"read {ranges}" in line]
    assert read.endswith(f"; unit {used}")
    warning = f"says that it is in {overruled}, but is read in {used}, as --unit asks"
    assert [warning in line for line in lines if "--unit asks" in line] == [True] * bool(overruled)


def test_lengths_are_not_taken_for_rtts(files):
    with pytest.raises(InputError, match="is in 'km', but lat,lon anchors need RTTs"):
        inputs.read_rtts(files(ranges="from,to,range (km)\na,b,7\n")[0], None)
    with pytest.raises(InputError, match="--unit is 'km', but lat,lon anchors need RTTs"):
        inputs.read_rtts(files(ranges="from,to,range (ms)\na,b,7\n")[0], "km")


def test_the_map_names_hosts_and_the_file_gives_their_radii(files, tmp_path):
    truth = np.random.default_rng(0).uniform((40, -5), (60, 25), (45, 2))
    rtt = 1 + 0.015 * great_circle_km(truth[:, None], truth)
    matrix, anchors = files(
        "\n".join(",".join(map(str, row)) for row in rtt),
        "name,lat,lon\n" + "".join(f"host-{i},{a},{b}\n" for i, (a, b) in enumerate(truth[:12])),
    )
    out, plot = tmp_path / "out.csv", tmp_path / "map.svg"
    call_ncsd("locate", "--ranges", matrix, "--anchors", anchors, "--out", out, "--plot", plot)
    traces, radii = np.array(rows_of(out)[1:])[:, [3, 5]].astype(float).T
    assert radii**2 == pytest.approx(traces)
    assert plot.read_text().count("<!-- host-") >= 40
