"""What a node makes of a target's samples. They are given to it, and nothing is sent."""

import time

import numpy as np
import pytest

from ncsd.agent.agent import Agent
from ncsd.mesh.identity import Identity
from ncsd.mesh.sample import SHIFTED, Sample, Status, states_of
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.node.core import Core
from ncsd.node.measuring.duties import Duties
from ncsd.wire import duties as wire
from ncsd.wire.fleet import Credentials
from ncsd.wire.problems import TooMany
from tests.records import key_of, record

DUTY = wire.Duty(name="db", identity=1, probe="tcp", ip="127.0.0.2", port=9, gap_s=2)
ORDERS = wire.DutyOrders(networks=("127.0.0.0/24",), duties=(DUTY,))


class Node:
    def __init__(self, lease_s=20):
        self.now, self.table, key = time.monotonic(), Table(0), key_of("a")
        identity, rng = Identity("a", key, 0), np.random.default_rng(0)
        self.agent = Agent(identity, self.table, Timing(), rng=rng, now=self.now)
        self.core = Core(self.agent, Credentials(name="a", key=key), record("a"), lambda: self.now)
        self.core.locate(["127.0.0.1:9"])
        self.duties = Duties(self.core, "udp")
        self.duties.follow(ORDERS, lease_s)

    def answer(self, rtt_ms):
        """Gives the RTT that the node then states."""
        self.now += DUTY.gap_s
        self.core.take(Sample(DUTY.name, self.now, Status.ANSWERED, rtt_ms))
        return self.table.read(self.agent.identity.value, DUTY.identity).rtt_ms


@pytest.mark.parametrize(
    ("samples_ms", "reported_ms", "shifts"),
    [
        pytest.param([11.5, 12, 11.5, 10], [10, 10, 10, 10], 0, id="jitter"),
        pytest.param([10.9] * 5, [10, 10, 10, 10.9, 10.9], 0, id="a slight rise"),
        pytest.param([11.5] * 5, [10, 10, 10, 11.5, 11.5], 1, id="a small rise"),
        pytest.param([20] * 5, [10, 10, 10, 20, 20], 1, id="a large rise"),
        pytest.param([8.5] * 2, [8.5, 8.5], 1, id="a fall"),
    ],
)
def test_a_targets_rtt_follows_changes_and_not_jitter(samples_ms, reported_ms, shifts):
    node = Node()
    found_ms = [node.answer(rtt_ms) for rtt_ms in [10] * 4 + samples_ms]
    assert found_ms[4:] == pytest.approx(reported_ms, rel=1e-5)
    _, _, effects = states_of(node.agent.measurer.log.recent(node.now))
    assert (effects == SHIFTED).sum() == shifts


@pytest.mark.parametrize(
    ("lease_s", "silent_s", "probes"),
    [(20, 290, True), (20, 310, False), (2000, 600, True), (2000, 2010, False)],
)
def test_a_node_without_orders_stops_after_five_minutes_or_a_longer_lease(
    lease_s, silent_s, probes
):
    node = Node(lease_s)
    node.now += silent_s
    assert bool(node.core.step().probe) == probes


def test_a_node_counts_every_spelling_of_an_address_as_one():
    duties = Node().duties
    for _ in range(wire.MAX_DEMANDS):
        duties.on_demand(DUTY)
    duties._refusal = lambda _duty: None
    with pytest.raises(TooMany):
        duties.on_demand(DUTY.model_copy(update={"ip": "::ffff:7f00:2"}))
