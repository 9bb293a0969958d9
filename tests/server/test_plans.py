"""Placements and detours, from real servers and nodes."""

import asyncio
import json
import time
from functools import partial

import numpy as np
import pytest

from ncsd.client import ApiError, NotPositioned, Unavailable, UnknownHost
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.planning.detours import gains, prospects
from ncsd.server.plans import detours, routes
from ncsd.service import on_demand
from ncsd.service.directory import Directory
from ncsd.service.memory import Memory
from ncsd.service.records import Record
from ncsd.simulation.worlds import World
from ncsd.wire.plans import DetourQuery
from tests.fleets import free_port, http, live_fleet
from tests.planning.optima import cost_of
from tests.records import record, register, rows_of
from tests.support import run_ncsd

NAMES = ["a", "b", "near", "hub", "far", "cut"]
# The direct path from a to b is slow, and only the hub reaches the last host.
RTT_MS = np.array(
    [
        [0, 150, 20, 40, 120, np.nan],
        [150, 0, 30, 50, 120, np.nan],
        [20, 30, 0, 30, 110, np.nan],
        [40, 50, 30, 0, 100, 25],
        [120, 120, 110, 100, 0, np.nan],
        [np.nan, np.nan, np.nan, 25, np.nan, 0],
    ]
)


def routes_among(links, rtt_ms):
    """The routes with no server. A pair that is measured has its link's RTT, or else this one."""

    async def measure(name, asked):
        own = {other: links[other][name] for other in links if name in links[other]} | links[name]
        found = {other: own.get(other.name, rtt_ms) for other in asked.hosts}
        await asyncio.sleep(Timing.burst_gap_s)  # rows are dated only to a 64th of a second
        memory.take(directory.records[name], rows_of(found, time.monotonic()))

    memory = Memory(Table(0), directory := Directory(), time.monotonic)
    measuring = on_demand.OnDemand(memory, None)
    for place, (name, own) in enumerate(links.items()):
        directory.put(host := Record(record(name, place), time.monotonic()))
        memory.take(host, rows_of(own, time.monotonic() - 1))
        measuring.local[name] = partial(measure, name)
    return routes.PlanRoutes(directory, memory, measuring, "auto")


def test_a_gain_must_exceed_the_doubt_and_a_cut_prefers_known_relays():
    rtt_ms = np.array([[49, 10, 5, np.nan, np.inf, 40], [49, 20, 5, 5, 5, 90]])
    legs, direct = np.array([rtt_ms, 0.95 * rtt_ms, 1.05 * rtt_ms]), np.array([100, 95, 105.0])
    measured, cut = np.array([[1, 1, 0, 0, 1, 1]] * 2, bool), np.full(3, np.inf)
    assert gains(direct, legs).tolist() == [2, 1]
    assert gains(cut, legs).tolist() == [2, 1, 0, 5]
    assert prospects(direct, legs, measured, 100).tolist() == [2, 1, 0, 3]
    assert prospects(cut, legs, measured, np.inf).tolist() == [1, 0, 5, 2, 3]


@pytest.mark.slow
async def test_a_live_fleet_finds_detours_and_places_replicas(monkeypatch):
    options = {"timing": Timing(timeout_s=1.5)}
    tags = [("role=hub",) * (name == "hub") for name in NAMES]
    async with live_fleet(5, world=World(RTT_MS, tags), names=NAMES, node_options=options) as fleet:
        await fleet.add("cut")
        node = fleet.ask("a")
        found = await node.detour(None, "b", max_age_s=0)
        assert [relay.via for relay in found.relays] == ["near", "hub"]
        assert [relay.gain_ms for relay in found.relays] == pytest.approx([100, 60], abs=15)
        claims = [found.direct, *(leg for relay in found.relays for leg in relay.legs)]
        assert {each.source for each in claims} == {"measured"}
        assert [(leg.from_, leg.to) for leg in claims[1:3]] == [("a", "near"), ("near", "b")]
        assert not (await fleet.client.detour("a", "near")).relays
        tagged = await fleet.client.detour("a", "b", tags="role=hub")
        assert ([relay.via for relay in tagged.relays], tagged.considered) == (["hub"], 1)
        assert "did you mean 'role=hub'" in (await node.detour("a", "b", tags="role=hb")).hint

        shown = await asyncio.to_thread(run_ncsd, "detour", "a", "cut", "--url", fleet.url)
        lines = shown.stdout.splitlines()
        assert (lines[0], len(lines)) == ("a -> cut: unreachable directly", 4)
        assert lines[2].split()[::2][:2] == ["hub", "-"]

        flags = "-k", 2, "--among", "a,far,near", "--json", "--url", fleet.nodes["b"].url
        placed = json.loads((await asyncio.to_thread(run_ncsd, "place", *flags)).stdout)
        assert placed["hosts"] == ["near", "far"]

        monkeypatch.setattr(detours, "MEASURING_S", 0.01)
        hurried = await fleet.client.detour("a", "b", max_age_s=0)
        assert (hurried.relays, "a better relay may exist" in hurried.hint) == ([], True)

        await fleet.server.stop()
        for asking in node.place(1), node.detour(None, "b"):
            with pytest.raises(Unavailable, match="without a server"):
                await asking


async def test_a_relay_that_cannot_be_measured_is_never_claimed(monkeypatch):
    monkeypatch.setattr(on_demand, "MAX_PER_HOST", 3)
    nobody = f"127.0.0.1:{free_port()}"
    async with live_fleet(lease_s=3600) as fleet:
        for name, place, links in ("b", 1, {}), ("r", 2, {}), ("a", 0, {"b": 9000}):
            await register(fleet.url, name, place, links, address=nobody)
        found = await fleet.client.detour("a", "b", max_age_s=1000)
        assert (found.direct.rtt_ms, found.relays, found.considered, found.tried) == (
            pytest.approx(9000),
            [],
            1,
            0,
        )
        assert "measured on demand" in (await fleet.client.detour("a", "b", max_age_s=1000)).hint
        with pytest.raises(ApiError, match="neither end can be asked"):
            await fleet.client.detour("a", "b", max_age_s=0)
        for ends, cause in (("a", "a"), "two different hosts"), ((None, "a"), "'from' is required"):
            with pytest.raises(ApiError, match=cause):
                await fleet.client.detour(*ends)


async def test_a_large_fleet_weighs_a_shortlist_with_the_ends_references(monkeypatch):
    monkeypatch.setattr(detours, "MAX_CONSIDERED", 8)
    monkeypatch.setattr("ncsd.service.memory._CLOSE", 0)  # as if many were nearer
    links = {str(host): {} for host in range(30)} | {"0": {"1": None, "29": 900}, "1": {"29": 900}}
    plans = routes_among(links, None)
    found = await plans.detour(DetourQuery(from_="0", to="1", max_age_s=1000))
    assert [(relay.via, relay.rtt_ms, relay.gain_ms) for relay in found.relays] == [
        ("29", pytest.approx(1800), None)
    ]
    assert 1 < found.considered <= 9


@pytest.mark.parametrize(("joined", "tried"), [(False, 10), (True, 28)])
async def test_it_stops_at_the_hub_only_if_the_cut_is_wide(joined, tried):
    links = {str(host): {} for host in range(30)} | {"0": {"1": None, "2": 9000}, "1": {"2": 9000}}
    plans = routes_among(links, 5000 if joined else None)
    found = await plans.detour(DetourQuery(from_="0", to="1", k=1, max_age_s=1000))
    assert found.tried == tried
    assert found.relays[0].rtt_ms == pytest.approx(10_000 if joined else 18_000)


async def test_a_placement_costs_what_the_matrix_says(monkeypatch):
    monkeypatch.setattr("ncsd.service.distances._RECALLED_AT_ONCE", 40)
    names = [f"host-{row:02}" for row in range(30)]
    async with live_fleet(lease_s=3600) as fleet:
        for row, name in enumerate(names):
            await register(fleet.url, name, row, tags=("role=db",) * (row % 6 == 0))
        await register(fleet.url, "joining")
        rtt_ms = np.array((await fleet.client.matrix(names)).rtt_ms)
        for objective in "mean", "worst", "quorum":
            found = await fleet.client.place(3, objective=objective, tags="role=db", pin=names[1])
            chosen = [names.index(name) for name in found.hosts]
            assert sorted(row % 6 for row in chosen) == [0, 0, 1]
            assert found.cost_ms == pytest.approx(cost_of(objective, rtt_ms, chosen), rel=1e-4)
            assert (found.clients, found.predicted_share) == (30, 1)

        reply = await http("POST", f"{fleet.url}/v1/place", json={"k": 5, "for": ["role=db"]})
        assert [json.loads(reply.body)[key] for key in ("hosts", "cost_ms")] == [names[::6], 0]
        with pytest.raises(UnknownHost, match="did you mean 'host-01'"):
            await fleet.client.place(1, present="host01")
        with pytest.raises(NotPositioned):
            await fleet.client.place(1, pin="joining")
        asked = [fleet.client.place(9, objective="worst") for _ in range(6)]
        answers = await asyncio.gather(*asked, return_exceptions=True)
        assert 429 in [getattr(answer, "status", 200) for answer in answers]
