"""Two servers go through seeded random faults, and then agree with each other and the hosts."""

import asyncio
import random
from contextlib import AsyncExitStack, suppress

import pytest

from ncsd.server import ServerSettings
from ncsd.server.registry import Registry
from ncsd.server.replica import RegistryReplica
from ncsd.store.changes import decode_change
from ncsd.store.redis import RedisStore
from ncsd.wire.fleet import Credentials, Records, RecordsRequest, Report
from ncsd.wire.problems import ApiError
from tests.fleets import eventually, free_port, live_fleet
from tests.records import key_of, post, record
from tests.relay import Relay
from tests.store.sharing import LONG_LEASE_S, leaders, readiness, second_server, through

NAMES = "abcde"


def harm(redis_server, rng):
    match rng.choice(["save", "save", "restart", "flush", "evict", "trim"]):
        case "save":
            redis_server.client.save()
        case "restart":  # with the data of the last save
            redis_server.restart()
        case "flush":
            redis_server.client.flushall()
        case "evict":
            parts = rng.sample(["hosts", "keys", "changes", "life", "plan", "leader"], 2)
            redis_server.client.delete(*(f"ncsd:{part}" for part in parts))
        case "trim":
            redis_server.client.xtrim("ncsd:changes", 1, approximate=False)


def stored(redis_server):
    hosts = map(decode_change, redis_server.client.hvals("ncsd:hosts"))
    return {host.record.name: host.record.tags for host in hosts}


class SteppedServer:
    """A server's registry and store with no loop of their own, so that the seed sets the order."""

    def __init__(self, line):
        self.line = line

    async def start(self):
        self.store = RedisStore(through(self.line))
        self.registry = Registry(ServerSettings(lease_s=LONG_LEASE_S), self.store)
        self.replica = RegistryReplica(self.registry, self.store)
        await self.store.open(self.replica)

    async def beat(self, credentials, published):
        with suppress(ApiError):
            held = self.registry.holds(credentials) and self.registry.record_of(credentials)
            if not held or held.revision != published.revision:
                await self.registry.publish(credentials, published)
            self.registry.renew(credentials.name, Report())

    def leave(self, credentials):
        with suppress(ApiError):
            if self.registry.holds(credentials):
                self.registry.remove(credentials.name)

    def expire(self, alive):
        for name in list(self.registry.members) if self.store.leading else ():
            with suppress(ApiError):
                if name in alive and self.registry.holds(alive[name][0]):
                    continue
            self.registry.remove(name)

    def tags(self):
        return {name: held.tags for name, held in self.registry.directory.records.items()}


@pytest.mark.parametrize("seed", range(8))
async def test_any_order_of_steps_ends_in_agreement(redis_server, seed):
    rng, alive, revision = random.Random(seed), {}, 0
    async with Relay(redis_server.port) as one, Relay(redis_server.port) as other:
        servers = SteppedServer(one), SteppedServer(other)
        for server in servers:
            await server.start()
        for _ in range(10):
            for _ in range(30):
                server, name = rng.choice(servers), rng.choice(NAMES)
                steps = "publish", "leave", "exchange", "cut", "mend", "expire", "restart", "harm"
                match rng.choices(steps, (8, 4, 8, 2, 3, 1, 0.5, 1))[0]:
                    case "publish":
                        revision += 1
                        new = Credentials(name=name, key=key_of(rng.choice("kkl")))
                        published = record(name, revision=revision, tags=(f"r={revision}",))
                        alive[name] = alive.get(name, [new])[0], published
                        await server.beat(*alive[name])
                    case "leave" if name in alive:
                        server.leave(alive.pop(name)[0])
                    case "exchange":
                        await server.store.exchange(server.replica)
                    case "cut":
                        server.line.reset()
                    case "mend":
                        server.line.mend()
                    case "expire":  # even of live hosts, as when their server is cut off
                        server.expire({})
                    case "restart":
                        await server.store.close()
                        await server.start()
                    case "harm":
                        harm(redis_server, rng)

            # Each host now keeps to one server, and only the leader ends leases.
            one.mend()
            other.mend()
            homes = {name: rng.choice(servers) for name in alive}
            for _ in range(6):
                redis_server.client.delete("ncsd:leader")
                for server in servers:
                    await server.store.exchange(server.replica)
                    server.expire(alive)
                for name, home in homes.items():
                    await home.beat(*alive[name])
            expected = {name: published.tags for name, (_, published) in alive.items()}
            assert [*(s.tags() for s in servers), stored(redis_server)] == [expected] * 3
        for server in servers:
            await server.store.close()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
async def test_real_daemons_end_in_agreement(redis_server, tmp_path, seed):
    rng, alive = random.Random(seed), {}
    async with AsyncExitStack() as stack:
        lines = [await stack.enter_async_context(Relay(redis_server.port)) for _ in range(2)]
        places = [{"store": through(line), "listen": f"127.0.0.1:{free_port()}"} for line in lines]
        fleet = await stack.enter_async_context(live_fleet(lease_s=2, **places[0]))
        servers = [fleet.server, await second_server(fleet, **places[1])]
        urls = tuple(server.url for server in servers)

        for step in range(40):
            side, name = rng.randrange(2), rng.choice(NAMES)
            match rng.choices(["node", "cut", "mend", "restart", "harm"], (8, 3, 4, 1, 2))[0]:
                case "node" if alive.pop(name, None):
                    await fleet.nodes[name].stop()
                case "node":
                    alive[name] = (f"step={step}",)
                    folder = rng.choice([tmp_path / name, None])  # without one, it has a new key
                    options = {"state_dir": folder, "take_over": True, "tags": alive[name]}
                    await fleet.add(name, servers=urls, crashes=rng.random() < 0.3, **options)
                case "cut":
                    rng.choice([lines[side].reset, lines[side].stall])()
                case "mend":
                    lines[side].mend()
                case "restart":
                    await servers[side].stop()
                    servers[side] = await second_server(fleet, **places[side])
                case "harm":
                    harm(redis_server, rng)
            await asyncio.sleep(rng.uniform(0, 0.4))
        for line in lines:
            line.mend()

        async def agree():
            asked = RecordsRequest(held=dict.fromkeys(NAMES))
            for url in urls:
                records = (await post(url, "records", asked, Records)).records
                assert {held.name: held.tags for held in records} == alive
            assert stored(redis_server) == alive
            epochs = {(await fleet.connect(url).status()).fleet.epoch for url in urls}
            for name in alive:
                epochs.add((await fleet.ask(name).host(name)).coordinates.epoch)
            assert len(epochs) == 1
            return len(await leaders(*servers)) == 1

        await eventually(agree)
        for server in servers:
            await readiness(server, 200)
