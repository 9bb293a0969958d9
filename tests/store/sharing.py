"""What the tests of the stores ask of servers."""

from contextlib import asynccontextmanager
from dataclasses import replace

from ncsd.server import ServerSettings, run_server
from ncsd.server.registry import Registry
from ncsd.server.replica import RegistryReplica
from ncsd.wire.fleet import Credentials
from ncsd.wire.status import Health
from tests.fleets import eventually, http
from tests.records import key_of, post, register

# A fault that only the end of a lease would mend outlasts any test.
LONG_LEASE_S = 3600


@asynccontextmanager
async def opened(store):
    """A store with no server, and so no loop that exchanges."""
    store.replica = RegistryReplica(Registry(ServerSettings(), store), store)
    await store.open(store.replica)
    try:
        yield store
    finally:
        await store.close()


async def holds(client, *names):
    async def check():
        assert [host.name for host in await client.hosts()] == list(names)
        return True

    await eventually(check)


async def told(client, expected):
    """Waits until the events are just these: for each host, their kinds in order."""

    async def check():
        found = {}
        for event in (await client.events()).events:
            for name in event.hosts:
                found.setdefault(name, []).append(event.kind)
        assert found == expected
        return True

    await eventually(check, 30)


async def leaders(*servers):
    pages = [(await http("GET", f"{server.url}/metrics")).body for server in servers]
    return [s for s, page in zip(servers, pages, strict=True) if b"\nncsd_server_leader 1" in page]


async def second_server(fleet, **changes):
    settings = replace(fleet.settings, **{"listen": "127.0.0.1:0"} | changes)
    return await fleet.start(run_server(settings))


def through(relay):
    return f"redis://127.0.0.1:{relay.port}/0"


async def leave(url, name):
    await post(url, "leave", Credentials(name=name, key=key_of(name)), Health)


async def publish(url, name, place=None, **fields):
    """Register, and try again as a node does."""
    return await eventually(lambda: register(url, name, place, **fields))


async def readiness(server, status):
    async def check():
        reply = await http("GET", f"{server.url}/readyz")
        return reply.status == status and reply.body.decode()

    return await eventually(check)


async def store_problem(client):
    problems = (await client.status()).problems
    return "".join(problem.message for problem in problems if problem.code == "store-failing")
