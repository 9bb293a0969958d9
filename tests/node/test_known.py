"""The records that a node holds."""

import asyncio
import time
from contextlib import aclosing
from functools import wraps

import pytest

from ncsd.client.transport import Transport
from ncsd.node import daemon
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.records import Record
from tests.fleets import eventually, live_fleet
from tests.records import record, register


@pytest.fixture
async def fleet():
    """Its ``known`` holds the record of the host ``peer``."""
    async with live_fleet(lease_s=600) as fleet:
        await register(fleet.url, "peer", 0, address="127.0.2.1:9")
        transport = Transport([fleet.url], token=lambda: None, tls=True, timeout_s=60)
        async with aclosing(transport):
            fleet.known = KnownHosts("node", uplink := Uplink(transport), lambda _: None)
            uplink.trouble = None
            await fleet.known.refresh(["peer"])
            yield fleet


async def test_a_reference_that_is_let_go_while_it_is_looked_up_is_not_taken_to_have_left(fleet):
    looking = asyncio.create_task(fleet.known.look_up(["peer"]))
    await asyncio.sleep(0)
    fleet.known.keep_only(())
    await looking
    assert list(fleet.known.directory.records) == ["peer"]


@pytest.mark.parametrize(("address", "moved"), [("127.0.2.1:9", False), ("127.0.2.2:9", True)])
async def test_a_host_is_seen_to_have_moved_though_its_record_was_let_go(fleet, address, moved):
    fleet.known.keep_only(())
    before = time.monotonic()
    await register(fleet.url, "peer", 0, address=address, revision=2)
    await fleet.known.look_up(["peer"])
    assert (fleet.known.directory.records["peer"].moved_at >= before) == moved


@pytest.mark.parametrize("let_go", [False, True])
@pytest.mark.parametrize(
    ("change", "moved"),
    [({}, False), ({"incarnation": 6}, True), ({"address": "127.0.2.2:9"}, True)],
)
async def test_a_move_is_seen_in_a_record_from_the_host_itself(fleet, let_go, change, moved):
    """That has no identity, and the server then only says that its revision stands."""
    fields = {"address": "127.0.2.1:9", "incarnation": 5}
    await register(fleet.url, "peer", 0, revision=2, **fields)
    await fleet.known.refresh(["peer"])
    old = fleet.known.directory.records["peer"]
    if let_go:
        fleet.known.keep_only(())
    before = time.monotonic()
    await register(fleet.url, "peer", 0, revision=3, **fields | change)
    fleet.known.put(Record(record("peer", 0, revision=3, **fields | change)))
    await fleet.known.refresh(["peer"])
    new = fleet.known.directory.records["peer"]
    assert (new.moved_at >= before, new.identity != old.identity) == (moved, moved)


@pytest.mark.parametrize(
    ("incarnations", "moved"), [((5, 0, 5), False), ((0, 5, 0), False), ((5, 0, 6), True)]
)
def test_a_record_that_a_server_of_release_0_1_passed_on_is_no_move(incarnations, moved):
    """Such a server leaves the incarnation out."""
    moves = []
    known = KnownHosts("node", uplink=None, moved=moves.append)
    for incarnation in incarnations:
        known.put(Record(record("peer", incarnation=incarnation)))
    assert moves == ["peer"] * moved


async def test_a_host_that_has_not_found_its_address_yet_has_not_moved(monkeypatch):
    """After a restart, one that listens on every address names the wildcard until it registers."""
    made = []

    def spy(*parts):
        made.append((Fetcher(*parts), parts[-1]))
        return made[-1][0]

    async def own_record(publisher):
        return publisher.record.model_copy(update={"address": "[::]:7700"})

    monkeypatch.setattr(daemon, "Fetcher", spy)
    monkeypatch.setattr(Publisher, "own_record", wraps(Publisher.own_record)(own_record))
    async with live_fleet(3, landmark_count=3) as fleet:
        fetcher, known = made[0]
        await known.look_up(["host-2"])
        before = known.directory.records["host-2"]
        await eventually(lambda: fetcher.fetch("host-2"))
        after = known.directory.records["host-2"]
        assert after.address == f"127.0.0.1:{fleet.nodes['host-2'].port}"
        assert after.moved_at == before.moved_at
