"""What only a SQLite file can meet."""

import resource
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from ncsd import NcsdError
from ncsd.client import Client
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import register
from tests.store.sharing import holds, told
from tests.support import ROOT, program

NETWORKS = ("127.0.0.0/8",)


async def targets(client):
    return [(each.name, each.address, each.tags) for each in await client.targets()]


async def problems(client):
    return {each.code: each.message for each in (await client.status()).problems}


@pytest.mark.parametrize("damage", ["garbage", "cut", "one byte", "empty", "overwritten"])
async def test_a_damaged_file_is_a_problem_and_the_targets_come_back(tmp_path, damage):
    async with live_fleet(state_dir=tmp_path, target_networks=NETWORKS) as fleet:
        for place in range(20):
            await register(fleet.url, f"h{place}", place)
        await fleet.client.add_target("db", "127.0.0.2:5432", tags=["role=db"])
        await fleet.client.add_target("old", "127.0.0.3")
        await fleet.client.remove_target("old")
        await fleet.server.stop()
        data = (path := tmp_path / "server.sqlite").read_bytes()
        data = {
            "garbage": b"not a database" * 99,
            "cut": data[: len(data) // 2 + 7],
            "one byte": data[:1],
            "empty": b"",
            "overwritten": data[:4096] + b"\x55" * 8192 + data[12288:],
        }[damage]
        path.write_bytes(data)
        await fleet.start_server()
        await register(fleet.url, "new", 0)
        await holds(fleet.client, "new")
        await fleet.server.stop()

        await fleet.start_server()
        (aside,) = tmp_path.glob("*.damaged-*[0-9]")
        assert aside.read_bytes() == data
        assert await targets(fleet.client) == [("db", "127.0.0.2:5432", ["role=db"])]
        assert aside.name in (await problems(fleet.client))["state-damaged"]
        aside.unlink()
        assert "state-damaged" not in await problems(fleet.client)


@pytest.mark.parametrize(
    "harm",
    [
        "DROP TABLE targets",
        "UPDATE targets SET entry = substr(entry, 1, 30)",
        "UPDATE targets SET entry = CAST(replace(CAST(entry AS TEXT), '.0.0.', '.0:0:') AS BLOB)",
    ],
)
async def test_each_copy_of_a_releases_targets_mends_the_other(tmp_path, harm):
    folder = shutil.copytree(ROOT / "tests/stored/targets1", tmp_path / "state")
    async with live_fleet(state_dir=folder) as fleet:
        before = await targets(fleet.client)
        assert before
        await fleet.server.stop()
        (folder / "targets.json").write_text("{")
        await fleet.start_server()
        assert "targets.json" in (await problems(fleet.client))["state-damaged"]
        await fleet.server.stop()
        with closing(sqlite3.connect(folder / "server.sqlite")) as database, database:
            database.execute(harm)
        await fleet.start_server()
        assert await targets(fleet.client) == before
        assert "server.sqlite" in (await problems(fleet.client))["state-damaged"]


async def test_a_log_that_has_lost_its_file_is_kept_and_is_a_problem(tmp_path):
    (tmp_path / "server.sqlite-wal").write_bytes(b"the last commits")
    async with live_fleet(state_dir=tmp_path) as fleet:
        (aside,) = tmp_path.glob("*.damaged-*")
        assert aside.read_bytes() == b"the last commits"
        assert aside.name in (await problems(fleet.client))["state-damaged"]


def dump_and_restore(source, copy):
    copy.parent.mkdir()
    dump = subprocess.check_output([program("sqlite3"), source, ".dump"])
    subprocess.run([program("sqlite3"), copy], input=dump, check=True)


async def test_a_state_that_is_restored_from_a_dump_opens_whole(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    async with live_fleet(state_dir=first, target_networks=NETWORKS) as fleet:
        await register(fleet.url, "a", 0)
        await fleet.client.add_target("db", "127.0.0.2")
        await fleet.server.stop()
        dump_and_restore(first / "server.sqlite", second / "server.sqlite")
        await fleet.start_server(state_dir=second, lease_s=3)
        await holds(fleet.client, "a")
        assert await targets(fleet.client) == [("db", "127.0.0.2", [])]
        assert "state-damaged" not in await problems(fleet.client)
        await told(fleet.client, {"a": ["host-joined", "host-silent"], "db": ["target-added"]})


async def test_a_first_start_on_a_full_disk_leaves_nothing_that_seems_damaged(tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))

    url = f"http://127.0.0.1:{(port := free_port())}"
    flags = "--listen", f"127.0.0.1:{port}", "--state-dir", tmp_path
    with ncsd_process("server", *flags, preexec_fn=fill) as server:
        await eventually(lambda: register(url, "a"))
        async with Client(url) as client:
            assert list(await problems(client)) == ["store-failing"]
        server.end(signal.SIGKILL)
    async with live_fleet(state_dir=tmp_path) as fleet:
        assert await problems(fleet.client) == {}


async def test_a_copy_of_the_targets_that_cannot_be_written_is_a_problem_until_it_can(tmp_path):
    async with live_fleet(state_dir=tmp_path, target_networks=NETWORKS) as fleet:
        (tmp_path / "targets.new").mkdir()
        await fleet.client.add_target("db", "127.0.0.2")
        assert "targets.json" in (await problems(fleet.client))["store-failing"]
        (tmp_path / "targets.new").rmdir()
        await eventually(lambda: (tmp_path / "targets.json").exists())
        await fleet.server.stop()
        (tmp_path / "server.sqlite").unlink()
        await fleet.start_server()
        assert await targets(fleet.client) == [("db", "127.0.0.2", [])]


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
