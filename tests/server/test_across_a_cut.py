"""DNS, placements and detours while the server itself infers a cut, in virtual time."""

from contextlib import aclosing
from ipaddress import ip_address

import numpy as np
import pytest

from ncsd.dns.names import Subject
from ncsd.dns.view import Asker
from ncsd.mesh.table import UNREACHABLE
from ncsd.server.dns import ServerView
from ncsd.service.queries import QueryRoutes
from ncsd.simulation.worlds import World
from ncsd.wire.plans import DetourQuery, PlaceRequest
from tests.faults import between, cut, flagged, started
from tests.virtual_plans import routes_of

HOSTS = 36
ROWS, HUB = np.arange(HOSTS), HOSTS - 1
# The hosts stand on a line, and the cut parts the even from the odd. It spares only the last.
ACROSS = between(ROWS % 2 == 0, (ROWS % 2 == 1) & (ROWS < HUB))
WEBS = [*range(1, HUB, 2), 30]
WORLD = World(
    8.0 * abs(ROWS[:, None] - ROWS) + 2 * (1 - np.eye(HOSTS)),
    [("role=web",) * (row in WEBS) for row in ROWS],
)


async def webs_for_the_first_host(fleet):
    registry = fleet.server.registry
    queries = QueryRoutes(registry.directory, registry.memory, None, "auto")
    async with aclosing(ServerView(registry, queries, lambda: None)) as view:
        found = await view.look_up(Subject("nearest", "role=web"), Asker(ip_address("127.0.0.1")))
    return [int(record.name) for record in found]


@pytest.mark.slow
async def test_no_answer_leads_across_a_cut():
    fleet, rng = started(WORLD, 50, references=8, tags=True), np.random.default_rng(0)
    assert (await webs_for_the_first_host(fleet))[0] == 1
    fleet.world = cut(WORLD, ACROSS)

    # The cut is not known yet, and many relays have legs that were measured just before it.
    memory, records = fleet.server.registry.memory, fleet.server.records
    a, b = records["0"].identity, records["9"].identity
    memory.table.put(a, b, UNREACHABLE, memory.clock())  # as `rtt --max-age 0` does
    early = await routes_of(fleet, rng).detour(DetourQuery(from_="0", to="9"))
    assert early.direct.source == "unreachable"
    assert {int(relay.via) for relay in early.relays} <= {HUB}

    while not np.array_equal(flagged(fleet), ACROSS):
        assert fleet.now_s() < 200
        fleet.run(2)
    answers = fleet.answers(ROWS)
    assert answers.suspect[0, WEBS].any(), "every pair was measured, and none only inferred"
    assert await webs_for_the_first_host(fleet) == [30]
    a, b = map(str, np.argwhere(answers.suspect & answers.measured)[0])
    found = await routes_of(fleet, rng).detour(DetourQuery(from_=a, to=b, max_age_s=1000))
    assert (found.direct.source, [int(r.via) for r in found.relays]) == ("unreachable", [HUB])
    placed = await routes_of(fleet, rng).place(PlaceRequest(k=1, among=("1",)))
    assert sorted(map(int, placed.unserved)) == ROWS[::2].tolist()
