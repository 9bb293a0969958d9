"""Released nodes and servers beside a target."""

from contextlib import ExitStack

from ncsd.client import Client
from ncsd.wire.answers import HostPage
from ncsd.wire.codec import MSGPACK, decode
from tests.fleets import eventually, free_port, http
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
        old, new = await start(release, *flags, "old"), await start(TODAY, *flags, "new")
        await eventually(lambda: ask(server, lambda c: c.add_target("db", db.address)))

        async def answered():
            sources = [await ask(old, lambda c, n=n: c.distance(n, "db")) for n in ("old", "new")]
            assert [each.source for each in sources] == ["predicted", "measured"]
            return True

        await eventually(answered)
        assert [each.name for each in (await ask(old, Client.status)).node.references] == ["new"]
        assert [each.name for each in await ask(leader, Client.hosts)] == ["new", "old"]
        assert [each.probers for each in await ask(server, Client.targets)] == [1]
        assert [each.name for each in await ask(new, Client.hosts)] == ["db", "new", "old"]
        # The release takes every host that is listed for a node.
        assert [each.name for each in await ask(old, Client.hosts)] == ["new", "old"]
        job = await ask(old, lambda c: c.start_fleet_completion("job", rank=1, max_iterations=5))
        assert (job.started, job.refused) == (["new", "old"], {})
        released = {"Accept": MSGPACK}
        for url in server, new:
            reply = await http(
                "GET", f"http://{url}/v1/hosts", headers=released, skip_auto_headers=["User-Agent"]
            )
            assert [each.name for each in decode(reply.body, HostPage).hosts] == ["new", "old"]
