"""A node vouches for its published links only as far as its probes have confirmed them."""

import time

import pytest

from ncsd.node import daemon
from ncsd.node.fleet.publisher import Publisher
from ncsd.service.records import Record
from tests.fleets import eventually, live_fleet


@pytest.fixture
async def node(monkeypatch):
    """The publisher, positioner and records of a running node that has a link to ``host-1``."""
    made = []

    def spy(settings, bound, positioner, known, uplink):
        made.append((Publisher(settings, bound, positioner, known, uplink), positioner, known))
        return made[-1][0]

    monkeypatch.setattr(daemon, "Publisher", spy)
    async with live_fleet(4, landmark_count=3, lease_s=8):
        publisher, positioner, known = made[-1]
        await eventually(lambda: "host-1" in publisher.record.links.names)
        await known.refresh(["host-1"])
        yield publisher, positioner, known


async def test_a_link_to_a_reference_that_was_let_go_is_withdrawn_first(node, monkeypatch):
    publisher, positioner, _ = node
    take_stock, unprobed = positioner.take_stock, []

    def spy():
        unprobed.append(set(publisher.record.links.names).difference(positioner.peers))
        take_stock()

    monkeypatch.setattr(positioner, "take_stock", spy)
    # Else it might take the same host again, or publish for another reason.
    monkeypatch.setattr(positioner, "offer", lambda *_: None)
    monkeypatch.setattr(positioner, "should_publish", lambda: False)
    await eventually(lambda: unprobed)
    positioner.forget("host-1")
    unprobed.clear()
    assert (await eventually(lambda: unprobed))[0] == set()


async def test_a_new_reference_that_has_moved_is_not_taken_to_be_queueing(node):
    """With few samples a higher one is no sign of a change, but a move is."""
    publisher, positioner, known = node
    rtts_ms = {link.name: link.rtt_ms for link in positioner.links()}
    for name, rtt_ms in rtts_ms.items():
        positioner.reference(name).doubt()
        positioner.probed(name, rtt_ms, None)
    publisher.revise()

    old = known.directory.records["host-1"].to_message()
    before = time.monotonic()
    known.put(Record(old.model_copy(update={"incarnation": old.incarnation + 1})))
    rtts_ms["host-1"] += 200
    for name, rtt_ms in rtts_ms.items():
        positioner.probed(name, rtt_ms, None)
    positioner.take_stock()
    assert positioner.links_at < before
    assert positioner.reference("host-1").rtt_ms == rtts_ms["host-1"]
