"""Leases, names, landmarks and draws."""

from collections import Counter

import pytest

from ncsd.client import UnknownHost
from ncsd.limits import landmarks_for
from ncsd.server import ServerSettings
from ncsd.server.registry import Member, Registry
from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.worlds import synthetic_world
from ncsd.store.base import Store
from ncsd.wire.fleet import Credentials, Draw, Heartbeat, Lease, Records
from ncsd.wire.problems import BadRequest, NameTaken, TooMany
from ncsd.wire.status import Health
from tests.fleets import eventually, live_fleet
from tests.records import POSITIONS, key_of, positions, post, record, register, renew


async def names(fleet):
    return [host.name for host in await fleet.client.hosts()]


async def test_a_silent_host_is_dropped_and_a_renewing_one_is_not():
    async with live_fleet(lease_s=2) as fleet:
        await register(fleet.url, "silent", 0)
        await register(fleet.url, "alive", 1)

        async def only_alive():
            assert not (await renew(fleet.url, "alive")).resend
            return await names(fleet) == ["alive"]

        await eventually(only_alive)
        assert (await renew(fleet.url, "silent")).resend
        lease = await renew(fleet.url, "alive", doubts=("silent", "alive"))
        assert (lease.gone, [each.name for each in lease.present]) == (("silent",), ["alive"])


async def test_a_host_cannot_touch_anothers_record():
    async with live_fleet() as fleet:
        await register(fleet.url, "a", 0)
        thief = Credentials(name="a", key=key_of("thief"))
        with pytest.raises(NameTaken, match="--take-over") as refusal:
            await register(fleet.url, "a", 1, key=thief.key)
        assert refusal.value.status == 409
        with pytest.raises(NameTaken):
            await post(fleet.url, "leave", thief, Health)
        beat = Heartbeat(name="thief", key=thief.key, record=record("a", 1))
        with pytest.raises(BadRequest, match="own name"):
            await post(fleet.url, "heartbeat", beat, Lease)
        assert (await fleet.client.host("a")).position == positions()[0].to_bytes()


async def test_the_keys_holder_may_move_and_leave():
    async with live_fleet() as fleet:
        await register(fleet.url, "a", 0)
        await register(fleet.url, "a", 0, address="[::1]:8000", revision=2)
        assert (await fleet.client.host("a")).address == "[::1]:8000"
        assert (await renew(fleet.url, "a", revision=1)).resend
        await post(fleet.url, "leave", Credentials(name="a", key=key_of("a")), Health)
        with pytest.raises(UnknownHost):
            await fleet.client.host("a")


@pytest.mark.parametrize("poison", [b"\xff\xff\xff\x7f", b"\xff\xff\x7f\x7f"], ids=["nan", "huge"])
async def test_a_poisoned_position_is_refused(poison):
    data = positions()[0].to_bytes()
    async with live_fleet() as fleet:
        with pytest.raises(BadRequest, match="out of bounds"):
            await register(fleet.url, "a", position=data[:11] + poison + data[15:])
        assert (await fleet.client.status()).fleet.registered == 0


async def test_the_fleets_size_and_a_hosts_rate_are_limited():
    async with live_fleet(max_hosts=1) as fleet:
        await register(fleet.url, "a")
        with pytest.raises(TooMany, match="--max-hosts"):
            await register(fleet.url, "b")

        async def hammer():
            for _ in range(3000):
                await renew(fleet.url, "a")

        with pytest.raises(TooMany, match="100 times a second"):
            await hammer()


def test_heartbeats_are_paced_by_the_fleets_size():
    registry = Registry(ServerSettings(), Store())
    assert registry.lease_s == 20
    registry.members = dict.fromkeys(range(100_000), Member(b"", 0))
    assert registry.lease_s == 800


async def test_the_first_32_are_landmarks_and_a_named_host_always_is():
    async with live_fleet(landmarks=("late",), lease_s=600) as fleet:
        for index in range(34):
            await register(fleet.url, f"h{index}")

        async def chosen():
            lease = await renew(fleet.url, "h0")
            return {each.name for each in lease.landmarks} if len(lease.landmarks) == 31 else None

        assert await eventually(chosen) == {f"h{index}" for index in range(1, 32)}
        await register(fleet.url, "late")

        async def late_is_chosen():
            return "late" in (await chosen() or ())

        await eventually(late_is_chosen)
        assert not (await renew(fleet.url, "h33")).landmark

        seating = (await renew(fleet.url, "h0")).seating
        assert (await renew(fleet.url, "h0", seating=seating)).landmarks == ()
        await register(fleet.url, "h1", address="127.0.0.1:10", revision=2)
        assert len((await renew(fleet.url, "h0", seating=seating)).landmarks) == 31


@pytest.mark.parametrize("references", [4, 16, 31, 48])
async def test_a_server_can_have_the_landmarks_that_the_evaluator_scores(references):
    probed = evaluate(synthetic_world(60, seed=1).rtt_ms, references=references).probed
    assert probed.sum(axis=1).max() == references
    count = landmarks_for(references)
    async with live_fleet(landmark_count=count, lease_s=600) as fleet:
        for index in range(count + 2):
            await register(fleet.url, f"h{index}")

        async def others():
            return len((await renew(fleet.url, "h0")).landmarks) == min(references, 31)

        await eventually(others)
        assert not (await renew(fleet.url, f"h{count}")).landmark


async def test_a_landmark_that_reaches_nobody_is_replaced():
    async with live_fleet(lease_s=3) as fleet:
        hosts = [f"h{index}" for index in range(33)]
        for name in hosts:
            await register(fleet.url, name, links={"h1": None if name == "h0" else 5.0})

        async def replaced():
            leases = {name: await renew(fleet.url, name) for name in hosts}
            return leases["h32"].landmark and not leases["h0"].landmark

        await eventually(replaced)


async def test_draws_spread_the_load_and_find_the_near():
    async with live_fleet(lease_s=600) as fleet:
        hosts = [f"h{place}" for place in range(POSITIONS)]
        for name in hosts[:32]:
            place = hosts.index(name)
            links = {other: 10.0 + abs(place - at) for at, other in enumerate(hosts[:32])}
            await register(fleet.url, name, place, links, landmark=True)
        for place in range(32, POSITIONS):
            await register(fleet.url, hosts[place], place)

        async def draw(asker, kind="random", count=8, **fields):
            body = Draw(name=asker, key=key_of(asker), kind=kind, count=count, **fields)
            return [each.name for each in (await post(fleet.url, "draw", body, Records)).records]

        await eventually(lambda: draw("h0"))
        load = Counter()
        for asker in hosts * 3:
            drawn = await draw(asker, exclude=("h5",))
            assert len(set(drawn) - {asker, "h5"}) == 8
            load.update(drawn)
        assert len(load) == POSITIONS - 1
        assert max(load.values()) - min(load.values()) <= 6  # by chance alone, about 20

        near = await draw("h39", "near", 3, position=positions()[39].to_bytes())
        expected = await fleet.client.nearest("h39", k=3)
        assert near == [each.to for each in expected]
