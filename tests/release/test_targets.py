"""Released nodes and servers beside a target."""

from contextlib import ExitStack

from ncsd.client import Client
from tests.fleets import eventually, free_port
from tests.listeners import Listener
from tests.redis_server import RedisServer
from tests.release.trees import TODAY


async def test_a_target_works_while_a_released_server_leads_and_a_released_node_answers(release):
    with ExitStack() as stack:
        store = "--store", stack.enter_context(RedisServer()).url, "--lease", 4
        db = stack.enter_context(Listener())

        async def start(tree, *arguments):
            listen = f"127.0.0.1:{free_port()}"
            stack.enter_context(tree.command(*arguments, "--listen", listen))
            return listen

        async def ask(url, question):
            async with Client(url) as client:
                return await question(client)

        leader = await start(release, "server", *store)
        await eventually(lambda: ask(leader, Client.status))
        server = await start(TODAY, "server", *store, "--target-network", db.host)
        flags = "node", "--server", server, "--probe-interval", 0.1, "--name"
        old, _ = await start(release, *flags, "old"), await start(TODAY, *flags, "new")
        await eventually(lambda: ask(server, lambda c: c.add_target("db", db.address)))

        async def answered():
            sources = [await ask(old, lambda c, n=n: c.distance(n, "db")) for n in ("old", "new")]
            assert [each.source for each in sources] == ["predicted", "measured"]
            return True

        await eventually(answered)
        assert [each.name for each in (await ask(old, Client.status)).node.references] == ["new"]
        assert [each.name for each in await ask(leader, Client.hosts)] == ["new", "old"]
        assert [each.probers for each in await ask(server, Client.targets)] == [1]
