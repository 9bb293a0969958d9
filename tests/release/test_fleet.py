"""Released daemons and clients work with today's in one fleet."""

import asyncio
from contextlib import AsyncExitStack

import numpy as np
import pytest

from ncsd.client import Client
from tests.fleets import eventually, free_port
from tests.redis_server import RedisServer
from tests.release.trees import TODAY

TOKEN = "the-token-of-a-mixed-fleet"
# Of each version. Together they are the 32 landmarks, so later hosts join the ordinary way.
EARLY = 16
# More than either version has hosts, and too few to measure every pair.
REFERENCES = 20


class MixedFleet:
    """``versions`` is what each host should run, and ``urls`` each daemon that is a command."""

    def __init__(self, stack, token_file):
        self._stack, self._token_file = stack, token_file
        self.versions, self.urls = {}, {}

    def daemon(self, tree, *arguments):
        listen = f"127.0.0.1:{free_port()}"
        flags = "--listen", listen, "--token-file", self._token_file
        self._stack.enter_context(tree.command(*arguments, *flags))
        self.urls[f"http://{listen}"] = tree.version
        return f"http://{listen}"

    def add_early(self, tree, age, server):
        names = [f"{index:02}-{age}" for index in range(EARLY)]
        self._stack.enter_context(tree.start("nodes", server, self._token_file, *names))
        self.versions |= dict.fromkeys(names, tree.version)

    def add_late(self, tree, age, server):
        flags = "--references", REFERENCES, "--probe-interval", 0.1
        self.daemon(tree, "node", "--server", server, "--name", f"late-{age}", *flags)
        self.versions[f"late-{age}"] = tree.version

    async def positioned(self):
        for url in self.urls:
            async with Client(url, token=TOKEN) as client:
                epoch = (fleet := (await client.status()).fleet) and fleet.epoch
                epochs = {host.name: host.coordinates.epoch for host in await client.hosts()}
                assert epochs == dict.fromkeys(self.versions, epoch)
        return True

    async def measuring_each_other(self, server):
        async with Client(server, token=TOKEN) as client:
            hosts = await client.hosts()
        for host in hosts:
            async with Client(host.address, token=TOKEN) as client:
                status = await client.status()
            assert status.version == self.versions[host.name]
            assert host.landmark != host.name.startswith("late-")
            answering = {self.versions[r.name] for r in status.node.references if r.rtt_ms}
            assert answering == set(self.versions.values()), host.name
        return True


def check_answers(told, fleet):
    names = sorted(fleet.versions)
    assert [answers["version"] for answers in told["queries"]] == list(fleet.urls.values())
    for answers in told["queries"]:
        assert answers["matrix"]["hosts"] == names
        pairs = ~np.eye(len(names), dtype=bool)
        assert (np.array(answers["matrix"]["rtt_ms"], float)[pairs] > 0).all()
        assert set(np.array(answers["matrix"]["source"])[pairs]) == {"measured", "predicted"}
        assert answers["distance_ms"] > 0
        assert answers["predicted_ms"] > 0
        assert len(set(answers["nearest"]) & set(names[1:])) == 3
        assert answers["refusals"] == ["Unauthorized", "UnknownHost"]
    assert told["streams"] == dict.fromkeys(names[:4], 2)
    ends = {host: (job["state"], job["dropped"]) for host, job in told["jobs"].items()}
    assert ends == dict.fromkeys(["00-released", "01-today"], ("done", {}))


async def check_what_would_need_the_token(server):
    async with Client(server, token=TOKEN) as client:
        addresses = {host.name: host.address for host in await client.hosts()}
    async with Client(addresses["00-today"], token=TOKEN) as node:
        started = await node.start_fleet_completion("mixed", hosts=["00-today", "01-released"])
        assert "upgrade its ncsd" in started.refused["01-released"]
        assert "upgrade its ncsd" in (await node.completion("mixed", wait=True)).reason


@pytest.mark.parametrize("servers", ["today", "released", "both"])
async def test_a_mixed_fleet_positions_every_host_and_answers_both_clients(
    servers, release, tmp_path
):
    trees = {"released": release, "today": TODAY}
    (tmp_path / "token").write_text(TOKEN)
    async with AsyncExitStack() as stack:
        fleet = MixedFleet(stack, tmp_path / "token")
        if servers == "both":
            store = "--store", stack.enter_context(RedisServer()).url
            server_of = {
                "released": fleet.daemon(TODAY, "server", *store),
                "today": fleet.daemon(release, "server", *store),
            }
        else:
            server_of = dict.fromkeys(trees, fleet.daemon(trees[servers], "server"))
        for add in (fleet.add_early, fleet.add_late):
            for age, tree in trees.items():
                add(tree, age, server_of[age])
            await eventually(fleet.positioned)
        await eventually(lambda: fleet.measuring_each_other(server_of["today"]))
        users = [
            asyncio.to_thread(tree.run, "user", TOKEN, age, *fleet.urls)
            for age, tree in trees.items()
        ]
        for told in await asyncio.gather(*users):
            check_answers(told, fleet)
        await check_what_would_need_the_token(server_of["today"])
