"""Looking names up with a resolver that answers only when the test lets it."""

import asyncio
import socket
import subprocess
import sys
import threading

import pytest

from ncsd.client import Client, names
from ncsd.wire.problems import Unavailable
from ncsd.wire.targets import TargetRequest
from tests.fleets import eventually, live_fleet


class SlowResolver:
    def __init__(self):
        self.zone, self.asked, self.open = {"a.test": "127.0.0.1"}, [], threading.Event()
        self._real = socket.getaddrinfo

    def __call__(self, host, *rest, **options):
        if host.endswith(".test"):
            self.asked.append(host)
            self.open.wait(60)
            if host not in self.zone:
                raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return self._real(self.zone.get(host, host), *rest, **options)


@pytest.fixture
def resolver(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", made := SlowResolver())
    yield made
    made.open.set()


async def test_a_look_up_outlasts_those_who_gave_up_and_serves_the_next(resolver):
    for _ in range(3):
        with pytest.raises(Unavailable, match="still being looked up"):
            await names.look_up("a.test", 0.05)
    waiting = asyncio.create_task(names.look_up("a.test"))
    await asyncio.sleep(0)
    resolver.open.set()
    assert (await waiting, resolver.asked) == (["127.0.0.1"], ["a.test"])


async def test_the_last_answer_stands_while_the_resolver_is_slow_or_fails(resolver):
    resolver.open.set()
    await names.look_up("a.test")
    resolver.open.clear()
    resolver.zone["a.test"] = "127.0.0.2"
    assert await names.look_up("a.test") == ["127.0.0.1"]
    resolver.open.set()
    assert await names.look_up_afresh("a.test") == ["127.0.0.2"]
    resolver.zone.clear()
    with pytest.raises(Unavailable, match="does not resolve"):
        await names.look_up_afresh("a.test")
    assert await names.look_up("a.test") == ["127.0.0.2"]


async def test_look_ups_that_hang_are_limited_and_hold_up_no_other_work(resolver):
    hanging = [
        asyncio.create_task(names.look_up_afresh(f"{n}.test")) for n in range(names.MAX_AT_ONCE)
    ]
    await eventually(lambda: len(resolver.asked) == names.MAX_AT_ONCE)
    with pytest.raises(Unavailable, match="must wait"):
        await names.look_up_afresh("a.test")
    await asyncio.to_thread(resolver.open.set)
    await asyncio.gather(*hanging, return_exceptions=True)
    assert await names.look_up_afresh("a.test") == ["127.0.0.1"]


async def test_a_client_says_that_it_was_the_look_up_that_took_too_long(resolver):
    async with Client("a.test:1", timeout_s=0.1) as client:
        with pytest.raises(Unavailable, match=r"was not looked up within 0\.1 s"):
            await client.status()


async def test_a_slow_name_does_not_hold_up_other_targets(resolver):
    targets = {name: TargetRequest(address=f"{name}:9") for name in ("a.test", "localhost")}
    async with live_fleet(target_networks=("127.0.0.0/30",), targets=targets) as fleet:

        async def resolved_to(*ips):
            return tuple(each.resolved for each in await fleet.client.targets()) == ips

        await eventually(lambda: resolved_to(None, "127.0.0.1"))
        await asyncio.sleep(3.2)  # longer than a healthy resolver ever takes
        resolver.open.set()
        await eventually(lambda: resolved_to("127.0.0.1", "127.0.0.1"))
        assert resolver.asked == ["a.test"]


def test_a_look_up_that_hangs_does_not_keep_a_program_from_ending():
    code = """
import asyncio, socket, threading
from ncsd.client import Client
socket.getaddrinfo = lambda *_, **__: threading.Event().wait()
async def main():
    async with Client("a.test:1", timeout_s=0.1) as client:
        await asyncio.gather(client.status(), return_exceptions=True)
asyncio.run(main())
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
