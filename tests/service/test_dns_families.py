"""A and AAAA answers are chosen among the hosts that have that IP version."""

from tests.fleets import eventually, free_port, http, live_fleet
from tests.records import POSITIONS, register
from tests.resolvers import values
from tests.service.dns_cases import served

MIXED = "mixed.nearest.ncsd"


async def test_every_asker_gets_the_replica_of_its_family():
    async with served() as (fleet, port):
        await register(fleet.url, "four", 10, {"west": 5}, address="127.0.8.1:9", tags=("mixed",))
        await register(fleet.url, "six", 11, {"west": 5}, address="[::1]:9", tags=("mixed",))
        beside_west = [f"127.0.1.{n}/32" for n in range(1, 17)]
        unknown = [f"127.77.{n}.0/24" for n in range(16)]
        for asker in *beside_west, *unknown, "127.0.8.1/32", "::1/128":
            assert await values(port, MIXED, "A", subnet=asker) == ["127.0.8.1"], asker
            assert await values(port, MIXED, "AAAA", subnet=asker) == ["::1"], asker
        assert len(await values(port, MIXED, "SRV", subnet=beside_west[0])) == 2
        assert await values(port, "x.nearest.ncsd", "AAAA") == []


async def test_one_replica_of_a_family_is_found_behind_any_number_of_the_other():
    async with served() as (fleet, port):
        for n in range(260):  # they stand where the asker does
            await register(fleet.url, f"a{n}", 0, address="[::1]:9", tags=("mixed",))
        await register(fleet.url, "z", POSITIONS - 1, address="127.0.8.1:9", tags=("mixed",))
        for asker in "127.0.1.1/32", "127.77.0.0/24":
            assert await values(port, MIXED, subnet=asker) == ["127.0.8.1"]
        found = await http("GET", f"{fleet.url}/v1/nearest?from=west&tag=mixed&ip_version=4")
        assert found.body.count(b'"to"') == found.body.count(b'"to":"z"') == 1


async def test_a_host_that_goes_by_a_name_is_passed_over_if_that_lacks_the_family():
    async with served() as (fleet, port):
        await register(fleet.url, "named", 10, {"west": 1}, address="localhost:9", tags=("mixed",))
        await register(fleet.url, "six", 11, {"west": 50}, address="[::1]:9", tags=("mixed",))
        assert await values(port, MIXED, "A", subnet="127.0.1.1/32") == ["127.0.0.1"]
        assert await values(port, MIXED, "AAAA", subnet="127.0.1.1/32") == ["::1"]


async def test_a_node_chooses_by_family_with_and_without_its_server():
    port = free_port()

    async def answers():
        found = [await values(port, MIXED, kind) for kind in ("A", "AAAA")]
        assert found == [["127.0.1.1"], ["::1"]]
        return True

    async def is_alone():
        return "server-down" in [each.code for each in (await fleet.ask("four").status()).problems]

    async with live_fleet(lease_s=10) as fleet:
        own = {"listen": "127.0.1.1:0", "dns_listen": f"127.0.0.1:{port}"}
        await fleet.add("four", tags=("mixed",), **own)
        await register(fleet.url, "six", None, {"four": 5}, address="[::1]:9", tags=("mixed",))
        await eventually(answers, 10)
        await fleet.server.stop()
        await eventually(is_alone, 30)
        await answers()
