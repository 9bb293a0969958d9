"""Copying a server's state while it runs."""

import asyncio
import json
import resource
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from ncsd.client import Client
from ncsd.wire.problems import NameTaken
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import key_of, register
from tests.store.sharing import holds, store_problem
from tests.support import ROOT, run_ncsd


@pytest.mark.slow
async def test_a_backup_of_a_busy_server_restores_every_host_that_it_had(tmp_path):
    url, acknowledged = f"http://127.0.0.1:{(port := free_port())}", []
    (restored := tmp_path / "restored").mkdir()
    home = {"XDG_STATE_HOME": str(tmp_path)}
    with ncsd_process("server", "--listen", f"127.0.0.1:{port}", env=home) as server:
        await eventually(lambda: register(url, "first", 0))
        flags = "--state-dir", tmp_path / f"ncsd/server-{port}", "--out", restored / "server.sqlite"
        backup = asyncio.create_task(asyncio.to_thread(run_ncsd, "backup", *flags, "--json"))
        while not backup.done() and len(acknowledged) < 5000:
            await register(url, name := f"h{len(acknowledged):04}", 0)
            acknowledged.append(name)
        count = json.loads((await backup).stdout)["hosts"]
        assert "cannot write" not in server.log()
    assert [(p.name, p.stat().st_mode & 0o77) for p in restored.iterdir()] == [("server.sqlite", 0)]
    async with live_fleet(state_dir=restored) as fleet:
        await holds(fleet.client, "first", *acknowledged[: count - 1])
        with pytest.raises(NameTaken):
            await register(fleet.url, "first", key=key_of("thief"))


async def test_sqlites_own_tools_can_read_the_file_and_hold_up_no_write(tmp_path):
    url = f"http://127.0.0.1:{(port := free_port())}"
    with ncsd_process("server", "--listen", f"127.0.0.1:{port}", "--state-dir", tmp_path):
        await eventually(lambda: register(url, "a", 0))
        with closing(sqlite3.connect(tmp_path / "server.sqlite", timeout=1)) as reader:
            reader.execute("BEGIN")
            assert reader.execute("SELECT name FROM hosts").fetchall() == [("a",)]
            await register(url, "b", 1)
            async with Client(url) as client:
                assert not await store_problem(client)


async def test_the_state_still_opens_on_a_full_disk(tmp_path):
    async with live_fleet(state_dir=tmp_path) as fleet:
        await register(fleet.url, "a", 0)

    def fill_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2048, resource.RLIM_INFINITY))

    flags = "--listen", f"127.0.0.1:{fleet.server.port}", "--state-dir", tmp_path
    with ncsd_process("server", *flags, preexec_fn=fill_disk):
        await eventually(lambda: http("GET", f"{fleet.url}/healthz"))
        async with Client(fleet.url) as client:
            await holds(client, "a")


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("absent", "has no server.sqlite"),
        ("damaged", "not a database"),
        ("onto itself", "the state itself"),
        ("no folder", "there is no folder"),
    ],
)
def test_a_failed_backup_names_its_cause_and_spares_the_last(tmp_path, fault, said):
    folder = shutil.copytree(ROOT / "tests/stored/v1/server", tmp_path / "state")
    state, out = folder / "server.sqlite", tmp_path / "copy.sqlite"
    run_ncsd("backup", "--state-dir", folder, "--out", out)
    before = out.read_bytes()
    if fault == "absent":
        state.unlink()
    elif fault == "damaged":
        state.write_bytes(b"not a database" * 99)
    target = {"onto itself": state, "no folder": tmp_path / "no/copy.sqlite"}.get(fault, out)
    assert said in run_ncsd("backup", "--state-dir", folder, "--out", target, code=1).stderr
    assert out.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy.sqlite", "state"]
