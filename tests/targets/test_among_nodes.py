"""Where targets meet events, DNS, the sweep and measuring on demand, on a clock of the test's."""

from contextlib import aclosing
from ipaddress import ip_address

import numpy as np
import pytest

from ncsd.diagnosis.incidents import Incident
from ncsd.dns.names import Subject
from ncsd.dns.view import Asker
from ncsd.server import ServerSettings
from ncsd.server.dns import ServerView
from ncsd.server.registry import Registry
from ncsd.server.sweep.planner import SweepPlanner
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.watch.chronicle import Chronicle
from ncsd.server.watch.journal import Journal
from ncsd.service.on_demand import MAX_PER_HOST, OnDemand
from ncsd.service.queries import QueryRoutes
from ncsd.simulation.evaluator import evaluate
from ncsd.store.base import Store
from ncsd.wire.fleet import Report
from ncsd.wire.problems import TooMany
from ncsd.wire.targets import TargetRequest
from tests.records import enrol, rows_of


class Server:
    def __init__(self):
        self.now = 1000.0
        settings = ServerSettings(target_networks=("127.0.0.0/8",))
        self.registry = Registry(settings, Store(), lambda: self.now)
        self.records, self.memory = self.registry.directory.records, self.registry.memory
        self.journal = Journal(self.registry.clock)
        self.keeper = TargetKeeper(self.registry, self.registry.store, self.journal, None)

    def join(self, name, **fields):
        return enrol(self.registry, name, **fields)

    async def add(self, name, **fields):
        return await self.keeper.add(name, TargetRequest(address="127.0.0.2", **fields))


@pytest.fixture
def server():
    return Server()


async def test_a_targets_own_events_are_told_in_their_order(server):
    chronicle = Chronicle(server.registry, server.journal)
    await server.add("db")
    await server.keeper.remove("db")
    await server.add("db")
    await server.add("db", tags=("only=retagged",))
    server.now += 10
    chronicle.tell_passages(leading=True)
    kinds = [entry.event.kind for entry in server.journal.entries]
    assert kinds == ["target-added", "target-removed", "target-added"]


async def test_loss_to_a_target_that_remains_is_told_as_over(server):
    server.join("web")
    await server.add("db")
    loss = Incident(0, 0, {"db": 1, "web": 0}, ["db", "web"], "some were lost", settled=True)
    chronicle = Chronicle(server.registry, server.journal)
    for found in [loss], []:
        chronicle.tell_faults(("loss-began", "loss-ended"), found, leading=True)
    assert server.journal.entries[-1].event.message.startswith("over after")


async def test_an_unknown_asker_is_not_sent_to_a_silent_target(server):
    positions = evaluate(10 * (1 - np.eye(3))).fleet.positions
    server.join("web", position=positions[0].to_bytes(), landmark=True)
    db = await server.add("db", tags=("role=db",))
    db.site.fitted = positions[1]
    server.keeper.surveyor.publish(db)

    async def answer():
        queries = QueryRoutes(server.registry.directory, server.memory, None, "auto")
        async with aclosing(ServerView(server.registry, queries, lambda: None)) as view:
            asker = Asker(ip_address("127.9.9.9"))
            return [each.name for each in await view.look_up(Subject("nearest", "role=db"), asker)]

    assert await answer() == ["db"]
    db.site.silent_after = server.now
    assert await answer() == []


async def test_a_target_that_many_ask_about_fails_no_question_about_nodes_too(server):
    async def of_target(node, _target):
        server.memory.take(node, rows_of({db: 5.0}, server.now))

    async def of_node(asked):
        server.memory.take(web, rows_of(dict.fromkeys(asked.hosts, 7.0), server.now))

    await server.add("db")
    db, web, other = server.records["db"], server.join("web"), server.join("other")
    on_demand = OnDemand(server.memory, None)
    on_demand.of_targets, on_demand.local["web"] = of_target, of_node
    for n in range(MAX_PER_HOST):
        await on_demand.ensure(server.join(f"n{n}"), [db], 0)
    with pytest.raises(TooMany):
        await on_demand.ensure(web, [db], 0)
    await on_demand.ensure(web, [db, other], 0)
    assert server.memory.recall(web, db) is None
    assert server.memory.recall(web, other).rtt_ms == pytest.approx(7)


async def test_a_node_inherits_no_measurement_from_a_target_of_its_name(server):
    web = server.join("web")
    await server.add("db")
    server.now += 1
    server.memory.take(web, rows_of({server.records["db"]: 5.0}, server.now))
    assert server.memory.recall(web, server.records["db"])
    server.now += 1
    await server.keeper.remove("db")
    assert server.memory.recall(web, server.join("db")) is None


async def test_a_target_is_not_swept_in_place_of_a_node_of_its_name(server):
    web = server.join("web", sweeps=True)
    server.registry.renew("web", Report())
    for name in "db", "other":
        server.memory.ask(web, server.join(name))
    server.registry.remove("db")
    await server.add("db")
    orders = SweepPlanner(server.registry, np.random.default_rng(0)).orders(web, 0)
    assert [each.contact.name for each in orders.assigned] == ["other"]
