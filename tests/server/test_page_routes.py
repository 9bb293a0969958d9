"""What the server works out for the page, and how it serves it."""

import json
from itertools import groupby

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ncsd.mesh.sample import read_report
from ncsd.mesh.table import Table
from ncsd.server.page import layout, overview
from ncsd.server.page.loss import lossy_pairs
from ncsd.server.page.overview import overview_of
from ncsd.server.watch.log import ProbeLog
from ncsd.service.directory import Directory
from ncsd.service.memory import Memory
from ncsd.service.records import Record
from tests.fleets import eventually, http, live_fleet
from tests.records import POSITIONS, positions, record, register, samples_of


def sites(seed, sizes=(30, 20, 6)):
    """Points at a few sites on a plane that lies askew in five dimensions."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    flat = np.array([[0, 0], [100, 0], [30, 80]])[site] + rng.normal(0, 2, (len(site), 2))
    return flat @ np.linalg.qr(rng.normal(size=(5, 2)))[0].T, site


def records(count):
    return [Record(record(f"host-{k}", k % POSITIONS), 0) for k in range(count)]


def unmeasured():
    return Memory(Table(0), Directory(), float)


@pytest.mark.parametrize("seed", range(3))
def test_the_map_keeps_distances_even_beside_a_wild_point(seed):
    points, _ = sites(seed)
    guides = np.vstack([points[10:], np.full(5, 1e5)])
    spots, _ = layout.place(points, guides, layout.flatten(guides))
    assert np.median(np.abs(pdist(spots) / pdist(points) - 1)) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_sites_are_the_clusters_and_stand_together(seed):
    points, site = sites(seed)
    groups, order = layout.cluster(points, np.full(len(site), 0.5), points[:, 0])
    assert len(set(zip(groups, site, strict=True))) == len(set(groups)) == 3
    assert sorted(order) == list(range(len(site)))
    assert len(list(groupby(site[order]))) == 3


def test_one_lan_is_one_cluster():
    points = np.random.default_rng(0).normal(0, 0.02, (50, 5))
    assert len(set(layout.cluster(points, np.full(50, 0.1), points[:, 0])[0])) == 1


@pytest.mark.parametrize("places", [[0], [0, 1], [0, 0, 0]])
def test_a_tiny_fleet(places):
    found, _ = overview_of(
        [Record(record(f"h{k}", at), 0) for k, at in enumerate(places)], unmeasured(), "auto", None
    )
    assert len(found.spots) == len(found.rtt_ms) == len(places)


def test_a_cluster_is_named_by_the_tag_that_fits_it():
    far = max(range(POSITIONS), key=lambda k: pdist([positions()[j].point_ms for j in (0, k)])[0])
    here = [record(f"a{k}", 0, tags=("env=prod", f"rack={k}", "site=oslo")) for k in range(5)]
    there = [record(f"b{k}", far, tags=("env=prod",)) for k in range(4)]
    found, _ = overview_of([Record(each, 0) for each in here + there], unmeasured(), "auto", None)
    oslo, untagged = (cluster.label for cluster in found.clusters)
    assert oslo == "site=oslo"
    assert untagged.startswith("near b")


def test_spots_and_colours_stay_put_as_hosts_come_and_go():
    fleet = records(120)
    before, chart = overview_of(fleet[:110], unmeasured(), "auto", None)
    after, _ = overview_of(fleet[10:], unmeasured(), "auto", chart)
    now = {spot.name: spot for spot in after.spots}
    pairs = [(spot, now[spot.name]) for spot in before.spots if spot.name in now]
    moves = [np.hypot(a.x_ms - b.x_ms, a.y_ms - b.y_ms) for a, b in pairs]
    assert np.median(moves) < 0.03 * np.ptp([spot.x_ms for spot in before.spots])
    assert np.mean([a.cluster == b.cluster for a, b in pairs]) > 0.9


def test_a_large_fleets_overview_is_bounded():
    fleet = records(overview.MAX_MAP_HOSTS + 100)
    found, chart = overview_of(fleet, unmeasured(), "auto", None)
    assert (found.hosts, len(found.spots)) == (len(fleet), overview.MAX_MAP_HOSTS)
    assert np.shape(found.rtt_ms) == (overview.MAX_HEAT_HOSTS,) * 2
    assert len(chart.spots(fleet)) == len(fleet)


async def test_the_heat_map_agrees_with_the_api_and_is_sent_only_when_it_changes():
    async with live_fleet() as fleet:
        for place, name in enumerate("abcde"):
            await register(fleet.url, name, place, {"b": None, "c": 7.0} if name == "a" else {})
        url = f"{fleet.url}/page/overview"
        reply = await http("GET", url)
        found = json.loads(reply.body)
        matrix = await fleet.client.matrix([spot["name"] for spot in found["spots"]])
        shown, asked = np.array(found["rtt_ms"], float), np.array(matrix.rtt_ms, float)
        np.testing.assert_allclose(shown, asked, rtol=0.006)
        assert np.isnan(shown).sum() == 2

        held = {"If-None-Match": reply.headers["ETag"]}
        assert (await http("GET", url, headers=held)).status == 304
        await register(fleet.url, "f", 6)

        async def changed():
            return (await http("GET", url, headers=held)).status == 200

        await eventually(changed)


async def test_only_the_static_files_need_no_token(tmp_path):
    (tmp_path / "token").write_text("a-fleet-token")
    async with live_fleet(token_file=tmp_path / "token") as fleet:
        page = await http("GET", f"{fleet.url}/")
        policy = page.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        assert (await http("GET", f"{fleet.url}/page/static/main.js")).status == 200
        assert (await http("GET", f"{fleet.url}/page/static/..%2Froutes.py")).status == 404
        assert (await http("GET", f"{fleet.url}/page/overview")).status == 401
        assert (await http("POST", f"{fleet.url}/page/spots", json={"hosts": []})).status == 401


def test_a_pair_is_lossy_by_its_own_last_minute_or_by_a_loss_that_it_lies_in():
    log, names = ProbeLog(), list("abcde")
    fleet = [Record(record(name), 101) for name in names]
    for at, peer, lost in (0, "b", 8), (100, "b", 0), (100, "c", 8), (100, "d", 1):
        outcomes = [(peer, 1), (peer, 0)] * lost + [(peer, 0)] * (12 - lost)
        samples = read_report(samples_of(outcomes)["samples"], at)
        log.add("a", samples, {each.identity: each for each in fleet}, at)
    probes = log.snapshot(fleet, 101).probes()
    assert lossy_pairs(names[::-1], probes, []) == [[2, 4, 8, 20]]
    assert lossy_pairs(list("ade"), probes, [{"a": 0, "d": 1}]) == [[0, 1, 1, 13]]
