"""A node vouches for what it has measured only as far as its probes have confirmed it."""

import asyncio
import time

import numpy as np
import pytest

from ncsd.node import daemon
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.peer import SHIFT_AFTER
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.records import Record
from ncsd.simulation.worlds import World, synthetic_world
from tests.fleets import eventually, live_fleet


@pytest.fixture
async def fleet():
    world = World(synthetic_world(5, seed=1).rtt_ms)
    async with live_fleet(4, world=world, landmark_count=3, lease_s=8) as fleet:
        yield fleet


@pytest.fixture
async def node(fleet, monkeypatch):
    """The publisher, positioner and records of a running node that has a link to ``host-3``."""
    made = []

    def spy(settings, bound, positioner, known, uplink):
        made.append((Publisher(settings, bound, positioner, known, uplink), positioner, known))
        return made[0][0]

    monkeypatch.setattr(daemon, "Publisher", spy)
    await fleet.add("host-4")
    publisher, _, known = made[0]
    await eventually(lambda: "host-3" in publisher.record.links.names)
    await known.refresh(["host-3"])
    return made[0]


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
    positioner.forget("host-3")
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

    old = known.directory.records["host-3"].to_message()
    before = time.monotonic()
    known.put(Record(old.model_copy(update={"incarnation": old.incarnation + 1})))
    rtts_ms["host-3"] += 200
    for name, rtt_ms in rtts_ms.items():
        positioner.probed(name, rtt_ms, None)
    positioner.take_stock()
    assert positioner.links_at < before
    assert positioner.reference("host-3").rtt_ms == rtts_ms["host-3"]


async def test_the_first_sample_of_a_moved_host_is_no_change_of_route(node):
    _, positioner, _ = node
    rtt_ms, sweep = positioner.reference("host-3").rtt_ms, positioner.sweep
    for _ in range(10):
        positioner.probed("host-3", rtt_ms, None)
    shifts = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep.logbook, "answered", lambda *_, shifted: shifts.append(shifted))
        positioner.doubt("host-3")
        for sample_ms in [3 * rtt_ms] * 10 + [9 * rtt_ms] * SHIFT_AFTER:
            positioner.probed("host-3", sample_ms, None)
    assert shifts == [False] * (9 + SHIFT_AFTER) + [True]


async def test_a_reference_that_has_left_is_seen_to_come_back_elsewhere(fleet, node):
    _, positioner, known = node
    old = known.directory.records["host-3"].to_message()
    await fleet.nodes["host-3"].stop()
    await eventually(lambda: "host-3" not in {*positioner.peers, *known.directory.records})
    before = time.monotonic()
    known.put(Record(old.model_copy(update={"address": "127.0.2.2:9"})))
    assert known.directory.records["host-3"].moved_at >= before


def restarted_with(pairs):
    """A host in incarnation 7 that measured each of its pairs at 20 ms a minute ago."""
    positioner = Positioner("own", rng=np.random.default_rng(0), sweep=0.5)
    stored = [(Assignment(f"host-{n}", n + 1, "near", None), 20.0, 60.0) for n in range(pairs)]
    positioner.sweep.restore(7, stored)
    return positioner


@pytest.mark.parametrize("answered", [True, False])
async def test_a_restarted_node_waits_for_its_checks_while_they_are_answered(answered):
    positioner = restarted_with(pairs=8)
    waiting = asyncio.create_task(SweepSync(positioner).until_proven())
    for n in [0, 1, 2, 3] * 2:
        positioner.probed(f"host-{n}", 220.0 if answered else None, None)
        for _ in range(8):  # counted in the node's own steps, which a busy machine stretches too
            await asyncio.sleep(0.05)
    assert waiting.done() != answered
    for _ in range(2):
        positioner.probed("host-4", 220.0, None)
    await waiting
    assert (positioner.sweep.incarnation != 7) == answered


@pytest.mark.parametrize(
    ("rtts_ms", "moved"), [((220.0, 220.0, 20.0), True), ((220.0, 20.0, 20.0), False)]
)
async def test_a_restarted_node_whose_other_peers_are_down_goes_by_those_that_answer(
    rtts_ms, moved
):
    positioner = restarted_with(pairs=5)
    for n, rtt_ms in enumerate(rtts_ms):
        for _ in range(1 if rtt_ms == 20 else 2):  # a change counts once a repeat confirms it
            positioner.probed(f"host-{n}", rtt_ms, None)
    await SweepSync(positioner).until_proven()
    assert (positioner.sweep.incarnation != 7, positioner.sweep.unproven) == (moved, not moved)


@pytest.mark.parametrize(("rtt_ms", "moved"), [(220.0, True), (20.0, False)])
def test_the_checks_end_when_the_peers_that_they_wait_for_are_unreachable(rtt_ms, moved):
    positioner = restarted_with(pairs=30)
    for _ in range(210):  # each of the 28 that are down takes six probes or more
        if name := positioner.next_peer():
            positioner.probed(name, rtt_ms if name in ("host-0", "host-1") else None, None)
    assert (positioner.sweep.incarnation != 7, positioner.sweep.unproven) == (moved, False)


def lose_all(sweep):
    """As when the network comes up after the node."""
    while sweep.ledger.measured:
        sweep.record(sweep.next_peer(), None)


@pytest.mark.parametrize("pairs", [3, 30])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("asked_ms", "others_ms"), [(20.0, 220.0), (220.0, 20.0)])
def test_a_pair_that_a_user_keeps_measuring_is_one_check(pairs, late, asked_ms, others_ms):
    sweep = restarted_with(pairs).sweep
    if late:
        lose_all(sweep)
    for _ in range(4):
        sweep.record("host-0", asked_ms)
    assert sweep.unproven
    for _ in range(12):
        sweep.record(name := sweep.next_peer(), asked_ms if name == "host-0" else others_ms)
    assert (sweep.incarnation != 7, sweep.unproven) == (others_ms != 20, False)


def test_pairs_that_are_new_since_a_restart_are_no_checks():
    sweep = restarted_with(pairs=1).sweep
    lose_all(sweep)
    sweep.assign([Assignment("new", 99, "near", None)])
    for name in ["new", "new", "host-0", "host-0"]:
        sweep.record(name, 220.0)
    assert (sweep.incarnation != 7, sweep.unproven) == (True, False)


def test_the_checks_end_when_the_peers_that_they_wait_for_have_left():
    sweep = restarted_with(pairs=3).sweep
    for _ in range(2):
        sweep.record("host-0", 220.0)
    sweep.dismiss([2, 3])
    sweep.record("host-0", 220.0)
    assert (sweep.incarnation != 7, sweep.unproven) == (True, False)


def test_a_restarted_node_whose_stored_peers_are_cut_off_still_notices_a_changed_route():
    sweep = restarted_with(pairs=1).sweep
    lose_all(sweep)
    sweep.assign([Assignment("new", 99, "near", None)])
    for rtt_ms in [20.0, 220.0, 220.0]:
        sweep.record("new", rtt_ms)
    assert sweep.hurried


@pytest.mark.parametrize(("then_ms", "moved"), [(220.0, True), (20.0, False)])
def test_stored_pairs_that_have_become_references_are_still_checks(then_ms, moved):
    positioner = restarted_with(pairs=3)
    lose_all(positioner.sweep)
    positioner.follow(1, names := ["host-0", "host-1", "host-2"], None)
    for rtts_ms in [(20.0, 220.0, 220.0), (20.0, then_ms, then_ms)]:
        for name, rtt_ms in zip(names, rtts_ms, strict=True):
            positioner.probed(name, rtt_ms, None)
    assert (positioner.sweep.incarnation != 7, positioner.sweep.unproven) == (moved, False)
    assert not positioner.sweep.ledger.pairs
