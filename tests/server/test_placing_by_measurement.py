"""A placement is given only once the pairs that it rests on have been measured."""

import asyncio
import time
from collections import Counter
from functools import partial

import pytest

from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.server.plans.routes import PlanRoutes
from ncsd.service.directory import Directory
from ncsd.service.memory import Memory
from ncsd.service.on_demand import MAX_PER_HOST, OnDemand
from ncsd.service.records import Record
from ncsd.wire.plans import PlaceRequest
from ncsd.wire.problems import TooMany, Unavailable
from tests.records import record, rows_of

# From the client to the near replica is far slower than the way back, which is all that is known.
TRUE_MS = {("client", "near"): 300, ("client", "far"): 40}
LINKS = {"client": {}, "near": {"client": 10, "far": 35}, "far": {"client": 40, "near": 35}}
ASKED = {"k": 1, "among": ("near", "far"), "weights": {"client": 1}}


def routes_among(links, rtt_of):
    """``rtt_of`` gives the RTT that measuring a pair of names finds."""

    async def measure(name, asked):
        found = {other: rtt_of(name, other.name) for other in asked.hosts}
        await asyncio.sleep(Timing.burst_gap_s)  # rows are dated only to a 64th of a second
        memory.take(directory.records[name], rows_of(found, time.monotonic()))

    memory = Memory(Table(0), directory := Directory(), time.monotonic)
    on_demand = OnDemand(memory, None)
    for place, (name, own) in enumerate(links.items()):
        directory.put(host := Record(record(name, place % 40), time.monotonic()))
        memory.take(host, rows_of(own, time.monotonic() - 1))
        on_demand.local[name] = partial(measure, name)
    return PlanRoutes(directory, memory, on_demand, "auto"), on_demand


@pytest.mark.parametrize("objective", ["worst", "mean", "quorum"])
async def test_an_rtt_that_is_known_only_backwards_does_not_decide(objective):
    routes, on_demand = routes_among(LINKS, lambda *pair: TRUE_MS[pair])
    for _ in range(2):
        found = await routes.place(PlaceRequest(objective=objective, present=("near",), **ASKED))
        assert found.hosts == ["far"]
        assert (found.cost_ms, found.present.cost_ms) == pytest.approx((40, 300), rel=1e-5)
        assert on_demand.measured == 2


@pytest.mark.parametrize("failure", [Unavailable, TooMany])
async def test_hosts_that_cannot_measure_leave_the_answer_as_it_was(failure):
    def refuse(*_):
        raise failure("not now")

    routes, _ = routes_among(LINKS, refuse)
    found = await routes.place(PlaceRequest(objective="worst", **ASKED))
    assert (found.hosts, found.cost_ms) == (["near"], pytest.approx(10, rel=1e-5))


async def test_it_leaves_half_of_each_hosts_allowance_for_other_questions():
    ends = Counter()

    def measure(*pair):
        ends.update(pair)
        return 50

    routes, _ = routes_among({str(n): {} for n in range(100)}, measure)
    found = await routes.place(PlaceRequest(k=1, objective="worst", among=("0",)))
    assert max(ends.values()) == ends["0"] == MAX_PER_HOST // 2
    assert 0 < found.predicted_share < 1
