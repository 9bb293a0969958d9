"""What only a SQLite file can meet."""

import resource
import signal

import pytest

from ncsd import NcsdError
from ncsd.client import Client
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import register
from tests.server.stores.sharing import holds


@pytest.mark.parametrize("damage", ["garbage", "cut", "overwritten"])
async def test_a_damaged_file_is_set_aside(tmp_path, caplog, damage):
    async with live_fleet(state_dir=tmp_path) as fleet:
        for place in range(20):
            await register(fleet.url, f"h{place}", place)
        await fleet.server.stop()
        data = (path := tmp_path / "server.sqlite").read_bytes()
        data = {
            "garbage": b"not a database" * 99,
            "cut": data[: len(data) // 2 + 7],
            "overwritten": data[:4096] + b"\x55" * 8192 + data[12288:],
        }[damage]
        path.write_bytes(data)
        await fleet.start_server()
        await register(fleet.url, "new", 0)
        await holds(fleet.client, "new")
    assert [aside.read_bytes() for aside in tmp_path.glob("*.damaged-*[0-9]")] == [data]
    assert "set aside" in caplog.text


async def test_two_servers_cannot_share_a_folder(tmp_path):
    async with live_fleet(state_dir=tmp_path) as fleet:
        with pytest.raises(NcsdError, match="another ncsd is running"):
            await fleet.start_server(listen="127.0.0.1:0")


async def test_a_full_disk_stops_no_answers_and_the_writes_catch_up(tmp_path):
    url = f"http://127.0.0.1:{(port := free_port())}"
    with ncsd_process("server", "--listen", f"127.0.0.1:{port}", "--state-dir", tmp_path) as server:
        await eventually(lambda: http("GET", f"{url}/readyz"))
        # A limit on the size of files makes writes fail as they do on a full disk.
        resource.prlimit(server.popen.pid, resource.RLIMIT_FSIZE, (8192, resource.RLIM_INFINITY))
        await register(url, "a", 0)
        await register(url, "b", 1)
        async with Client(url) as client:
            assert (await client.distance("a", "b")).rtt_ms > 0
            assert [p.code for p in (await client.status()).problems] == ["store-failing"]
            resource.prlimit(server.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

            async def is_well():
                return not (await client.status()).problems

            await eventually(is_well)
        server.end(signal.SIGKILL)
        assert server.log().count("cannot write") == 1
    async with live_fleet(state_dir=tmp_path) as fleet:
        await holds(fleet.client, "a", "b")
