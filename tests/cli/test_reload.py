"""SIGHUP, and certificates that are renewed under running daemons."""

import asyncio
import os
import signal
import ssl

import pytest

from ncsd.client import Client, Unavailable
from tests.certificates import issued
from tests.fleets import eventually, free_port, live_fleet, ncsd_process
from tests.support import ROOT


async def shows(url, folder):
    """Whether a new connection gets the folder's certificate."""
    address = "127.0.0.1", int(url.rpartition(":")[2])
    shown = await asyncio.to_thread(ssl.get_server_certificate, address)
    return shown == (folder / "cert").read_text()


@pytest.mark.slow
async def test_a_fleet_moves_to_a_new_authority_as_it_runs(tmp_path, caplog):
    old, new = issued(tmp_path / "old"), issued(tmp_path / "new", kind="rsa:2048")
    files = {name: tmp_path / name for name in ("cert", "key", "ca")}

    def install(folder, *names):
        for name in names:
            files[name].write_bytes((folder / name).read_bytes())

    install(old, *files)
    async with live_fleet(1, **{f"tls_{name}": path for name, path in files.items()}) as fleet:
        urls = fleet.url, fleet.nodes["host-0"].url
        install(new, "cert")
        assert [await shows(url, old) for url in urls * 2] == [True] * 4
        assert caplog.text.count("its own unencrypted key") == 2
        install(new, "key", "ca")
        assert [await shows(url, new) for url in urls] == [True] * 2

        await fleet.server.stop()  # so that the node has to connect again
        await fleet.start_server()
        await fleet.add("late")
        await fleet.filled(2)

        async with Client(fleet.url, tls_ca=files["ca"]) as client:
            install(old, "ca")
            with pytest.raises(Unavailable, match="certificate is refused"):
                await client.status()


async def hang_up(process, expected):
    before = len(process.log())
    process.popen.send_signal(signal.SIGHUP)
    await eventually(lambda: expected in process.log()[before:] or process.popen.poll())
    assert process.popen.poll() is None
    return process.log()[before:]


async def test_a_node_reloads_its_tags_and_keeps_them_if_the_file_is_bad(tmp_path):
    (config := tmp_path / "ncsd.toml").write_text('tag = ["old"]')
    address = f"127.0.0.1:{free_port()}"
    async with live_fleet(1) as fleet, Client(address) as own:

        async def tagged(tag):
            return [host.name for host in await fleet.client.hosts(tags=[tag])]

        flags = "--server", fleet.url, "--name", "a", "--listen", address, "--config", config
        with ncsd_process("node", *flags, "--emulate-world", 1) as node:
            await eventually(lambda: tagged("old"))
            config.write_text('tag = ["new"]\nname = "overruled"\nreferences = 8')
            assert "only at a restart: --references\n" in await hang_up(node, "reloaded")
            await eventually(lambda: tagged("new"))
            assert (await tagged("old"), await tagged("world=synthetic")) == ([], ["a"])

            for text, cause in [
                ("tag = [", "not valid TOML"),
                ('tag = [" x"]\nlog-level = "error"', "--tag ' x' must have"),
                ('tag = ["x"]\nlog-level = "loud"', "'loud' is not one of"),
            ]:
                config.write_text(text)
                assert cause in await hang_up(node, "keeping the settings")
            assert (await own.status()).node.tags[0] == "new"
            assert await asyncio.to_thread(node.end) == 0


async def test_a_server_reloads_its_log_level_even_if_asked_as_it_starts(tmp_path):
    os.mkfifo(token := tmp_path / "token")  # holds the start until it is written to
    (config := tmp_path / "ncsd.toml").write_text('log-level = "error"')
    flags = "--listen", "127.0.0.1:0", "--config", config, "--token-file", token
    with ncsd_process("server", *flags) as server:
        with await asyncio.to_thread(token.open, "w") as pipe:
            config.write_text('log-level = "info"')
            server.popen.send_signal(signal.SIGHUP)
            pipe.write("the-fleet-token")
        await eventually(lambda: "reloaded" in server.log() or server.popen.poll())
        assert "is serving" not in server.log()
        assert server.end() == 0


HANG_UP_AT_EACH_IMPORT = """
import os, signal, sys

def hang_up(event, arguments):
    if event == "import" and arguments[0] in ("ncsd.cli.app", "typer", "numpy", "aiohttp"):
        os.kill(os.getpid(), signal.SIGHUP)

sys.addaudithook(hang_up)
"""


@pytest.mark.parametrize("role", ["server", "node"])
async def test_a_daemon_outlives_a_sighup_during_its_imports(role, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HANG_UP_AT_EACH_IMPORT)
    flags = ["--server", f"127.0.0.1:{free_port()}"] if role == "node" else []
    env = {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    with ncsd_process(role, "--listen", "127.0.0.1:0", *flags, env=env) as daemon:
        await eventually(lambda: "reloaded" in daemon.log() or daemon.popen.poll())
        assert await asyncio.to_thread(daemon.end) == 0
