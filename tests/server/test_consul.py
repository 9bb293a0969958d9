"""Consul's coordinate routes, read by py-consul."""

import asyncio
import itertools
import math
import time
from functools import partial

import consul
import pytest

from ncsd.server import consul as routes
from tests.fleets import eventually, http, live_fleet
from tests.records import register


def reader(fleet, method, token=None):
    client = consul.Consul(host="127.0.0.1", port=fleet.server.port)
    # py-consul leaves its own `token` out of the coordinate calls.
    client.http.session.headers["X-Consul-Token"] = token
    return partial(asyncio.to_thread, getattr(client.coordinate, method))


def consul_rtt_ms(a, b):
    """What Consul's clients work out from two coordinates."""
    raw = math.dist(a["Vec"], b["Vec"]) + a["Height"] + b["Height"]
    adjusted = raw + a["Adjustment"] + b["Adjustment"]
    return 1000 * (adjusted if adjusted > 0 else raw)


async def test_its_arithmetic_gives_the_networks_rtts():
    async with live_fleet(8) as fleet:

        async def check():
            _, nodes = await reader(fleet, "nodes")(dc="dc1", consistency="stale")
            assert [node["Node"] for node in nodes] == [f"host-{row}" for row in range(8)]
            assert {(node["Segment"], len(node["Coord"]["Vec"])) for node in nodes} == {("", 8)}
            places, true_ms = [node["Coord"] for node in nodes], fleet.emulator.world.rtt_ms
            errors = sorted(
                abs(consul_rtt_ms(places[i], places[j]) / true_ms[i, j] - 1)
                for i in range(8)
                for j in range(i)
            )
            return errors[len(errors) // 2] < 0.15

        await eventually(check)


async def test_one_node_and_a_missing_one():
    async with live_fleet() as fleet:
        await register(fleet.url, "web 1", 0)
        await register(fleet.url, "waiting")
        _, everyone = await reader(fleet, "nodes")()
        assert (await reader(fleet, "node")("web 1"))[1] == everyone
        assert set(everyone[0]["Coord"]) == {"Vec", "Error", "Adjustment", "Height"}
        for name in "absent", "waiting":
            index, found = await reader(fleet, "node")(name)
            assert found is None
            assert int(index) > 0


@pytest.mark.parametrize(("method", "names"), [("nodes", ()), ("node", ("b",))])
async def test_a_blocking_query_waits_for_a_change(method, names):
    async with live_fleet() as fleet:
        read = partial(reader(fleet, method), *names)
        index, before = await read()
        assert await read(index=index, wait="50ms") == (index, before)
        waiting = asyncio.create_task(read(index=index, wait="1m30s"))
        assert not (await asyncio.wait([waiting], timeout=0.3))[0]
        await register(fleet.url, "b", 1, revision=7)
        later, nodes = await waiting
        assert int(later) > int(index)
        assert [node["Node"] for node in nodes] == ["b"]


@pytest.mark.slow
async def test_watchers_wake_at_most_every_five_seconds_and_share_one_listing():
    async with live_fleet() as fleet:
        await register(fleet.url, "a", 0)

        async def publish():
            for revision in itertools.count(2):
                await register(fleet.url, "a", revision % 40, revision=revision)
                await asyncio.sleep(0.05)

        async def watch(path):
            replies, index = [], ""
            while len(replies) < 4:
                replies.append(await http("GET", f"{fleet.url}/v1/coordinate/{path}?index={index}"))
                index = replies[-1].headers["X-Consul-Index"]
            return replies, time.monotonic() - started

        publishing, started = asyncio.create_task(publish()), time.monotonic()
        watched = await asyncio.gather(*map(watch, ["nodes"] * 20 + ["node/a"]))
        publishing.cancel()
        assert min(taken_s for _, taken_s in watched) >= 5
        listings = {(r.headers["X-Consul-Index"], r.body) for rs, _ in watched[:20] for r in rs}
        assert len(listings) == len(dict(listings))


async def test_wait_is_any_of_gos_durations():
    good = [
        ".5s",
        "5.s",
        "+5s",
        "-5s",
        "-0",
        "1.0000000001s",
        "1\u03bcs",
        "1\xb5s",
        "1h" + "1ns" * 9,
    ]
    bad = ["5", ".s", "s", "1d", "1s-1s", "1e3s", "1 s", "+", "00", "1S", "1s\n"]
    async with live_fleet() as fleet:
        url = f"{fleet.url}/v1/coordinate/nodes"
        for wait in good + bad:
            reply = await http("GET", url, params={"wait": wait})
            assert reply.status == (200 if wait in good else 400), wait


@pytest.mark.parametrize(
    ("wait", "seconds"),
    [
        (".5s", 0.5),
        ("+1.m.5s", 60.5),
        ("2ms500\u03bcs", 0.0025),
        ("-5s", 300),
        ("9" * 400 + "h", 600),
    ],
)
def test_how_long_a_wait_is(wait, seconds):
    assert routes.ConsulQuery(wait=wait).wait_s == pytest.approx(seconds)


async def test_watchers_are_limited_and_one_that_hangs_up_frees_its_place(monkeypatch):
    monkeypatch.setattr(routes, "MAX_WATCHERS", 1)
    async with live_fleet() as fleet:
        url = f"{fleet.url}/v1/coordinate/node/a?index=1"

        async def answers(status):
            return (await http("GET", f"{url}&wait=1us")).status == status

        watcher = asyncio.create_task(http("GET", url))
        await asyncio.sleep(0.2)
        await eventually(lambda: answers(429))
        watcher.cancel()
        await eventually(lambda: answers(404))


async def test_consuls_parameters():
    async with live_fleet() as fleet:
        await register(fleet.url, "a", 0)
        url = f"{fleet.url}/v1/coordinate"
        plain = await http("GET", f"{url}/nodes")
        assert plain.headers["X-Consul-LastContact"] == "0"
        for query in "segment=", "index=&wait=", "stale&pretty", f"index={2**64 - 1}&wait=0":
            assert (await http("GET", f"{url}/nodes?{query}")).body == plain.body
        assert (await http("GET", f"{url}/nodes?segment=other")).body == b"[]"
        assert (await http("GET", f"{url}/node/a?segment=other")).status == 404
        for query in "wait=soon", "wait=5", "index=-1":
            assert (await http("GET", f"{url}/nodes?{query}")).status == 400


async def test_its_token_header(tmp_path):
    (tmp_path / "token").write_text("a-fleet-token")
    async with live_fleet(token_file=tmp_path / "token") as fleet:
        assert (await reader(fleet, "nodes", "a-fleet-token")())[1] == []
        with pytest.raises(consul.ConsulException, match="token is wrong"):
            await reader(fleet, "nodes", "another-token")()
