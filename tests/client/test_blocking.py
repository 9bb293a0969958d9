import asyncio
import inspect
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ncsd import InputError, NcsdError
from ncsd.client import BlockingClient, Client, Unavailable, UnknownHost
from tests.fleets import free_port, live_fleet
from tests.records import register
from tests.support import NCSD


def test_both_clients_have_the_same_methods():
    public = [name for name in vars(Client) if not name.startswith("_")]
    for name in public:
        ours, theirs = getattr(BlockingClient, name), getattr(Client, name)
        if name != "close" and inspect.iscoroutinefunction(theirs):
            assert inspect.signature(ours) == inspect.signature(theirs)


async def test_it_fails_over_serves_threads_and_raises_the_same_errors():
    def use(url):
        with (
            BlockingClient([f"127.0.0.1:{free_port()}", url]) as client,
            ThreadPoolExecutor(4) as pool,
        ):
            answers = pool.map(lambda _: client.distance("a", "b").rtt_ms, range(20))
            assert set(answers) == {3.5}
            with pytest.raises(UnknownHost):
                client.host("nobody")
        with pytest.raises(NcsdError, match="closed"):
            client.status()

    async with live_fleet() as fleet:
        await register(fleet.url, "a", 0, {"b": 3.5})
        await register(fleet.url, "b", 1)
        await asyncio.to_thread(use, fleet.url)


async def test_it_works_inside_a_running_loop():
    with BlockingClient(f"127.0.0.1:{free_port()}") as client:
        with pytest.raises(Unavailable, match="connection refused"):
            client.status()
        with pytest.raises(InputError, match="'to'"):
            client.distance("a", "")


def test_a_program_that_never_closes_it_ends_quietly():
    program = (
        "import contextlib, ncsd.client as c\n"
        f"client = c.BlockingClient('127.0.0.1:{free_port()}')\n"
        "with contextlib.suppress(c.Unavailable): client.status()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.fixture
def mute_server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        yield server, f"127.0.0.1:{server.getsockname()[1]}"


def test_closing_it_ends_the_calls_of_other_threads(mute_server):
    server, address = mute_server
    with ThreadPoolExecutor(1) as pool, BlockingClient(address) as client:
        waiting = pool.submit(client.status)
        with server.accept()[0]:
            client.close()
            with pytest.raises(NcsdError, match="closed"):
                waiting.result(60)


def test_ctrl_c_during_a_call_ends_a_command_quietly(mute_server):
    server, address = mute_server
    with (
        subprocess.Popen([*NCSD, "status", "--url", address], stderr=subprocess.PIPE) as process,
        server.accept()[0],
    ):
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == 130
