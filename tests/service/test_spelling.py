"""A mistyped host or tag is answered with the closest one."""

import asyncio

import pytest

from ncsd.client import UnknownHost
from tests.fleets import live_fleet
from tests.records import register
from tests.support import run_ncsd


async def test_an_unknown_host_suggests_the_closest():
    async with live_fleet(1, lease_s=600) as fleet:
        await register(fleet.url, "db-primary", 1)
        for client in fleet.client, fleet.ask("host-0"):
            with pytest.raises(UnknownHost, match=r"did you mean 'db-primary'\?"):
                await client.distance("host-0", "DB-primray")
            with pytest.raises(UnknownHost, match=r"did you mean 'db-primary'\?"):
                await client.nearest("bd-primary")
            with pytest.raises(UnknownHost, match=r"did you mean 'db-primary'\?"):
                await client.nearest("host-0", among=["bd-primary", "db-primray"])
            with pytest.raises(UnknownHost, match="lists the names"):
                await client.distance("host-0", "zzz")


async def test_the_commands_warn_of_a_tag_or_name_that_no_host_has():
    async with live_fleet(lease_s=600) as fleet:
        await register(fleet.url, "web", 0, tags=("role=web",))
        await register(fleet.url, "cache", 1, tags=("role=cache",))

        async def warning(*arguments):
            return (await asyncio.to_thread(run_ncsd, *arguments, "--url", fleet.url)).stderr

        assert "did you mean 'role=cache'?" in await warning("hosts", "--tag", "role=cahce")
        assert "did you mean 'web'?" in await warning("nearest", "cache", "--among", "wbe,cache")
        assert await warning("nearest", "web", "--tag", "role=cache") == ""
