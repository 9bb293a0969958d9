"""Targets in a live fleet. Each is a listener of the test's own, on loopback."""

import asyncio
import socket
import time

import pytest

from ncsd.client import ApiError, Client
from ncsd.jobs.completions import calling
from ncsd.mesh.sample import Status
from ncsd.server.targets import keeper, tracked
from ncsd.wire import duties
from ncsd.wire.duties import MAX_DEMANDS
from ncsd.wire.problems import BadRequest, Conflict, Forbidden, NameTaken, TooMany, UnknownHost
from tests.fleets import eventually, free_port, http, live_fleet
from tests.listeners import Listener
from tests.resolvers import values

NETWORK = {"target_networks": ("127.0.0.0/30",), "lease_s": 2}


async def in_state(client, name, state, probers=0):
    async def check():
        found = {each.name: each for each in await client.targets()}[name]
        assert (found.state, found.probers >= probers) == (state, True), found
        return found

    return await eventually(check, 30)


async def kinds(client):
    return [e.kind for e in (await client.events()).events if not e.kind.startswith("host-")]


@pytest.mark.slow
async def test_a_target_is_in_every_answer_and_never_serves_the_fleet(monkeypatch):
    monkeypatch.setattr(tracked, "SILENT_LOSSES", 3)
    for limit in "MAX_HOSTS", "MAX_PAGE":
        monkeypatch.setattr(calling, limit, 3)
    async with live_fleet(3, landmarks=("db",), **NETWORK) as fleet:
        client, node = fleet.client, fleet.ask("host-0")
        with Listener() as db:
            await node.add_target("db", db.address, tags=["role=db", "port=5432"])
            await in_state(client, "db", "positioned", 3)
            for asked in client, node:
                there, back = (
                    await asked.distance("host-0", "db"),
                    await asked.distance("db", "host-0"),
                )
                assert (there.source, there.targets, back.source) == (
                    "measured",
                    ["db"],
                    "measured",
                )
                assert [d.to for d in await asked.nearest("host-1", tags="role=db")] == ["db"]
                assert len(await asked.nearest("db", max_age_s=60)) == 3
                assert [h.name for h in await asked.hosts() if h.target] == ["db"]
                assert len((await asked.host("db")).references) == 3
                matrix = await asked.matrix(["host-0", "db"])
                assert (matrix.targets, matrix.source[0][1]) == (["db"], "measured")
            assert (await client.distance("host-0", "db", source="predicted")).source == "predicted"
            assert (await client.place(1, tags="role=db")).hosts == ["db"]
            placed = await client.place(1, for_="role=db")
            assert (placed.candidates, placed.targets) == (3, ["db"])
            assert (await client.detour("host-0", "host-1")).considered == 1
            assert (await client.detour("host-0", "db")).considered == 2
            (group,) = (await client.summary()).groups
            assert (group.pairs, group.targets) == (12, 1)
            status = await client.status()
            assert (status.fleet.positioned, status.fleet.landmarks) == (3, 3)
            assert status.fleet.targets == {"positioned": 1}
            own = (await node.status()).node
            assert (own.targets, [r.name for r in own.references if r.name == "db"]) == (1, [])
            assert (
                b'ncsd_target_up{target="db"} 1' in (await http("GET", f"{fleet.url}/metrics")).body
            )
            job = await node.start_fleet_completion("job", rank=1, max_iterations=2)
            assert job.started == ["host-0", "host-1", "host-2"]
            with pytest.raises(NameTaken):
                await client.add_target("host-1", db.address)

        problem = (await in_state(client, "db", "silent")).problem
        assert "stopped answering" in problem
        assert "nothing listens there" in problem
        assert [(p.code, p.host) for p in (await client.status()).problems] == [
            ("target-silent", "db")
        ]
        assert (await client.nearest("host-0"))[-1].to == "db"
        await eventually(lambda: told(client, "target-added", "target-silent"), 10)
        with db:
            await eventually(
                lambda: told(client, "target-added", "target-silent", "target-answering"), 20
            )
            await client.remove_target("db")
            with pytest.raises(UnknownHost):
                await client.distance("host-0", "db")

            async def released():
                return (await node.status()).node.targets == 0

            await eventually(released, 10)


async def told(client, *expected):
    assert await kinds(client) == list(expected)
    return True


@pytest.mark.slow
async def test_asking_cannot_flood_an_address_however_many_names_it_has(tmp_path, monkeypatch):
    monkeypatch.setattr(duties, "LEAST_GAP_S", 0.1)  # only hastens each prober's second probe
    for name in "fleet", "read":
        (tmp_path / name).write_text(f"the-{name}-token")
    tokens = {"token_file": tmp_path / "fleet", "read_token_file": tmp_path / "read"}
    async with (
        live_fleet(3, **NETWORK, **tokens) as fleet,
        Client(fleet.url, token="the-read-token") as reader,
    ):
        with Listener() as db:
            with pytest.raises(Forbidden):
                await reader.add_target("db", db.address)
            names = [f"db-{n}" for n in range(4)]
            for name in names:
                await fleet.client.add_target(name, db.address, probe="stamp")
            with pytest.raises(Forbidden):
                await reader.remove_target("db-0")
            await eventually(lambda: len(db.times) >= 2 * 3 * len(names), 30)
            # Predictions, and the pairs that they ask for, add nothing to the probes at rest.
            before, until = len(db.times), time.monotonic() + 2
            while time.monotonic() < until:
                await reader.nearest("host-0")
                await asyncio.sleep(0.05)
            assert len(db.times) - before <= 4
            with pytest.raises(Conflict, match="both are targets"):
                await reader.distance("db-0", "db-1", max_age_s=0)
            before = len(db.times)
            asked = [
                reader.distance(f"host-{n % 3}", names[n % 4], max_age_s=0) for n in range(120)
            ]
            found = await asyncio.gather(*asked, return_exceptions=True)
            assert sum(isinstance(each, TooMany) for each in found) == 120 - MAX_DEMANDS
            # Those who ask about one pair at the same time share its probes.
            await eventually(lambda: len(db.times) - before >= 3 * 3 * len(names), 10)
            await asyncio.sleep(0.2)
            assert len(db.times) - before <= 3 * MAX_DEMANDS + 12
            # A question that is not about the targets is still answered.
            found = await reader.nearest("host-0", k=6, max_age_s=0)
            assert {"host-1", "host-2"} < {each.to for each in found}
            with pytest.raises(TooMany):
                await reader.nearest("db-0", max_age_s=0)


@pytest.mark.slow
async def test_a_name_is_followed_only_within_the_networks(monkeypatch):
    zone, real = {"db.test": "127.0.0.1"}, socket.getaddrinfo

    def look_up(host, *rest, **options):
        if host.endswith(".test") and host not in zone:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return real(zone.get(host, host), *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(keeper, "RESOLVED_FOR_S", 0.2)
    async with live_fleet(2, **NETWORK) as fleet:
        client = fleet.client
        with (
            Listener() as first,
            Listener("127.0.0.2", first.port) as second,
            Listener("127.0.0.9", first.port) as outside,
        ):
            await client.add_target("db", f"db.test:{first.port}", probe="stamp")
            await client.add_target("new", f"new.test:{first.port}", ttl_s=2)
            await in_state(client, "new", "unresolved")
            await in_state(client, "db", "positioned")
            zone["db.test"] = second.host
            await eventually(lambda: second.times, 10)
            zone["db.test"] = outside.host
            assert "in no --target-network" in (await in_state(client, "db", "forbidden")).problem
            with pytest.raises(Conflict):
                await client.distance("host-0", "db", max_age_s=0)
            for address in outside.address, f"db.test:{first.port}":
                with pytest.raises(BadRequest, match="in no --target-network"):
                    await client.add_target("other", address)
            # A node checks for itself what it is asked to probe.
            duty = {"name": "x", "identity": 1, "probe": "stamp", "port": first.port, "gap_s": 2}
            url = f"{fleet.nodes['host-0'].url}/v1/fleet/2/measure"
            for host, status in (outside.host, 409), (first.host, 200):
                reply = await http("POST", url, json={"hosts": [duty | {"ip": host}]})
                assert reply.status == status

            async def ended():
                return [each.name for each in await client.targets()] == ["db"]

            await eventually(ended, 10)
            assert outside.times == []


@pytest.mark.slow
async def test_dns_gives_the_address_of_a_target_that_still_answers(monkeypatch):
    real, port = socket.getaddrinfo, free_port()

    def look_up(host, *rest, **options):
        ips = ("127.0.0.1", "127.0.0.2") if host == "db.test" else [host]
        return [entry for ip in ips for entry in real(ip, *rest, **options)]

    async def gives(ip):
        return await values(port, "db.nearest.ncsd") == [ip]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(tracked, "SILENT_LOSSES", 2)
    async with live_fleet(2, dns_listen=f"127.0.0.1:{port}", **NETWORK) as fleet:
        with Listener("127.0.0.2") as second:
            with Listener("127.0.0.1", second.port) as first:
                await fleet.client.add_target("db", f"db.test:{first.port}", tags=["db"])
                await eventually(lambda: gives(first.host), 30)
            await eventually(lambda: gives(second.host), 30)


async def test_without_a_network_nothing_is_added_and_no_node_is_asked():
    async with live_fleet(1) as fleet:
        with Listener() as db:
            with pytest.raises(ApiError, match="no --target-network"):
                await fleet.client.add_target("db", db.address)
            duty = {"name": "x", "identity": 1, "probe": "stamp", "ip": db.host, "gap_s": 2}
            url = f"{fleet.nodes['host-0'].url}/v1/fleet/2/measure"
            asked = {"hosts": [duty | {"port": db.port}]}
            assert (await http("POST", url, json=asked)).status == 409
            assert db.times == []


async def test_dns_names_targets_and_a_silent_one_does_not_fail_the_askers_beside_it(monkeypatch):
    """The probes are emulated. The asker is 127.0.0.1, as is the target that falls silent."""
    monkeypatch.setattr(tracked, "SILENT_LOSSES", 1)
    monkeypatch.setattr(tracked, "SILENT_PROBERS", 1)
    ports, stopped = (free_port(), free_port()), set()

    async def send(duty):
        return Status.LOST if duty.name in stopped else 5.0

    async with live_fleet(dns_listen=f"127.0.0.1:{ports[0]}", **NETWORK) as fleet:
        for row, dns in enumerate([f"127.0.0.1:{ports[1]}", None]):
            listen = f"127.0.1.{row + 1}:0"
            await fleet.add(f"n{row}", listen=listen, dns_listen=dns, to_targets=send)
        for name, ip in ("db", "127.0.0.2"), ("mute", "127.0.0.1"):
            await fleet.client.add_target(name, f"{ip}:9", tags=["role=db", "port=5432"])
        for name in "db", "mute":
            await in_state(fleet.client, name, "positioned", 2)
        stopped.add("mute")
        await in_state(fleet.client, "mute", "silent")
        for port in ports:
            assert await values(port, "mute.host.ncsd") == ["127.0.0.1"]
            assert await values(port, "db.role.nearest.ncsd") == ["127.0.0.2"]
            assert await values(port, "db.role.nearest.ncsd", "SRV") == ["0 0 5432 db.host.ncsd."]


async def test_a_node_answers_for_the_targets_that_it_probes_while_the_server_is_down():
    async with live_fleet(2, **NETWORK) as fleet:
        with Listener() as db:
            await fleet.client.add_target("db", db.address)

            async def probed():
                return (await fleet.client.distance("host-0", "db")).source == "measured"

            await eventually(probed)
            await fleet.server.stop()
            answer = await fleet.ask("host-0").distance("host-0", "db")
            assert (answer.source, answer.targets) == ("measured", ["db"])
