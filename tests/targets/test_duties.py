"""What a node makes of a target's samples. They are given to it, and nothing is sent."""

import asyncio

import numpy as np
import pytest

from ncsd.node.measuring.duties import Duties
from ncsd.positioning.host import logbook
from ncsd.positioning.host.sweep import Sweep
from ncsd.wire import duties as wire

DUTY = wire.Duty(name="db", identity=1, probe="tcp", ip="127.0.0.1", port=9, gap_s=2)
ORDERS = wire.DutyOrders(networks=("127.0.0.1/32",), duties=(DUTY,))


@pytest.mark.parametrize(
    ("samples_ms", "reported_ms", "shifts"),
    [
        pytest.param([11.5, 12, 11.5, 10], [10, 10, 10, 10], 0, id="jitter"),
        pytest.param([11.5] * 5, [10, 10, 10, 11.5, 11.5], 1, id="a small rise"),
        pytest.param([20] * 3, [10, 20, 20], 1, id="a large rise"),
        pytest.param([8.5] * 2, [8.5, 8.5], 1, id="a fall"),
    ],
)
async def test_a_targets_rtt_follows_changes_and_not_jitter(samples_ms, reported_ms, shifts):
    waiting = [10] * 4 + samples_ms

    async def send(_duty):
        return waiting.pop(0)

    sweep, found_ms = Sweep(None, np.random.default_rng(0), float), []
    duties = Duties(sweep, "udp", asyncio.Event(), send)
    duties.follow(ORDERS)
    while waiting:
        await duties._probe(duties._charges[DUTY.identity])
        found_ms.append(wire.OUTCOME.unpack(duties.report().outcomes)[1])
    assert found_ms[4:] == reported_ms
    known = np.frombuffer(sweep.logbook.take(), logbook.LAYOUT)["known"]
    assert (known >= logbook.SHIFTED).sum() == shifts


@pytest.mark.parametrize(
    ("lease_s", "silent_s", "probes"),
    [(20, 290, True), (20, 310, False), (2000, 600, True), (2000, 2010, False)],
)
async def test_a_node_without_orders_stops_after_five_minutes_or_a_longer_lease(
    lease_s, silent_s, probes
):
    async def send(_duty):
        return 10.0

    duties = Duties(Sweep(None, np.random.default_rng(0), float), "udp", asyncio.Event(), send)
    duties.follow(ORDERS, lease_s)
    duties._ordered_at -= silent_s
    async with asyncio.TaskGroup() as tasks:
        assert duties.take_turn(tasks) == probes
