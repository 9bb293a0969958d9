"""The daemons and the commands that ask them, as separate processes."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from ncsd.cli.app import build
from ncsd.cli.settings import leaves
from ncsd.client import Client
from ncsd.files import read_latency
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import POSITIONS, register
from tests.support import run_ncsd


async def ask(*arguments, **options):
    return await asyncio.to_thread(run_ncsd, *arguments, **options)


@pytest.mark.slow
async def test_a_fleet_of_processes_from_start_to_sigterm(tmp_path):
    ports = [free_port() for _ in range(3)]
    url, a_url, _ = (f"http://127.0.0.1:{port}" for port in ports)
    (config := tmp_path / "ncsd.toml").write_text(
        f'server = ["{url}"]\n[node]\nname = "São Paulo"\ntag = ["db", "zone=1"]\n'
        f'listen = "127.0.0.1:{ports[2]}"\nlog_format = "json"\n'
    )
    with ExitStack() as stack:
        flags = "--server", url, "--name", "a", "--listen", f"127.0.0.1:{ports[1]}"
        a = stack.enter_context(ncsd_process("node", *flags))
        b = stack.enter_context(ncsd_process("node", "--config", config))
        await eventually(lambda: "server is down" in a.log())
        server = stack.enter_context(ncsd_process("server", env={"NCSD_LISTEN": url[7:]}))
        async with Client(url) as client:
            await eventually(lambda: client.matrix(["a", "São Paulo"]))

            answer = json.loads((await ask("rtt", "a", "São Paulo", "--url", url, "--json")).stdout)
            assert (answer["from"], answer["source"]) == ("a", "measured")
            assert "a -> São Paulo: 0." in (await ask("rtt", "São Paulo", "--url", a_url)).stdout
            table = (await ask("nearest", "a", "--tag", "db", env={"NCSD_URL": url})).stdout
            assert table.splitlines()[1].startswith("São Paulo")
            assert "db zone=1" in (await ask("hosts", "--url", a_url)).stdout
            assert "2 of 2 hosts positioned" in (await ask("status", "--url", url)).stdout
            assert "no host 'c'" in (await ask("rtt", "a", "c", "--url", url, code=1)).stderr

            twin = "node", "--server", url, "--name", "a", "--listen", "127.0.0.1:0"
            assert "--take-over" in (await ask(*twin, "--state-dir", tmp_path, code=1)).stderr

            assert await asyncio.to_thread(b.end) == 0
            assert [host.name for host in await client.hosts()] == ["a"]
        assert (server.end(), a.end()) == (0, 0)
        assert "connection refused" in (await ask("hosts", "--url", url, code=1)).stderr
        assert {json.loads(line)["level"] for line in b.log().splitlines()} <= {"info", "warning"}
        assert len(server.log().splitlines()) == 1


async def test_a_server_keeps_its_state_by_default(tmp_path):
    url = f"http://127.0.0.1:{free_port()}"
    with ncsd_process("server", "--listen", url[7:], env={"XDG_STATE_HOME": str(tmp_path)}):
        await eventually(lambda: http("GET", f"{url}/healthz"))
    assert [path.parent.name for path in tmp_path.rglob("*.sqlite")] == [f"server-{url[17:]}"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["server", "--listen", "0.0.0.0:0"], "--token-file"),
        (["server", "--listen", "127.0.0.1:99999"], "needs a port"),
        (["server", "--listen", "127.0.0.1:0", "--state-dir", "/dev/null/x"], "state folder"),
        (["server", "--listen", "127.0.0.1:0", "--lease", "nan"], "--lease must be"),
        (["server", "--store", "postgres://a"], "Redis URL"),
        (["node", "--server", "ftp://a"], "not a daemon's URL"),
        (["node", "--server", "127.0.0.1:9", "--name", "a\x1b[2J"], r"'a\x1b[2J' must have"),
        (["node", "--server", "127.0.0.1:9", "--token-file", "absent"], "No such file"),
    ],
)
def test_bad_settings_get_one_clear_line(arguments, cause, tmp_path):
    shown = run_ncsd(*arguments, code=1, env={"XDG_STATE_HOME": str(tmp_path)}).stderr
    assert cause in shown
    assert len(shown.splitlines()) == 1


def test_a_port_in_use(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port := free_port()))
        flags = "--server", "127.0.0.1:9", "--listen", f"127.0.0.1:{port}", "--state-dir", tmp_path
        assert "(UDP): Address already in use" in run_ncsd("node", *flags, code=1).stderr


def test_every_flag_has_its_variable():
    options = [p for c in leaves(build()).values() for p in c.params if p.opts[0][0] == "-"]
    assert len(options) > 100
    for option in options:
        assert option.envvar == "NCSD_" + max(option.opts, key=len)[2:].upper().replace("-", "_")


@pytest.mark.slow
async def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path):
    async with live_fleet(lease_s=600) as fleet:
        for place in range(6):
            await register(fleet.url, f"h{place}", place)
        (config := tmp_path / "c.toml").write_text(
            f'url = "{fleet.url}"\n[nearest]\nk = 1\njson = true'
        )

        async def count(*flags, **env):
            shown = await ask("nearest", "h0", "--config", config, *flags, env=env)
            return len(json.loads(shown.stdout)["hosts"])

        assert [await count(), await count(NCSD_K="2"), await count("-k", 3, NCSD_K="2")] == [
            1,
            2,
            3,
        ]
        config.write_text("[nearest]\nulr = 1")
        assert (
            "did you mean 'url'" in (await ask("nearest", "a", "--config", config, code=1)).stderr
        )


async def test_an_export_is_safe_in_a_spreadsheet_and_reads_back(tmp_path):
    names = ["=1+1", "Zürich, Nord", "plain"]
    async with live_fleet(lease_s=600) as fleet:
        for place, name in enumerate(names):
            await register(fleet.url, name, place, {"plain": None} if place == 0 else {})
        await ask("export", "--url", fleet.url, "--out", out := tmp_path / "fleet.csv")
        expected = np.array((await fleet.client.matrix(names)).rtt_ms, float)
    assert "\n=" not in out.read_text()
    assert ",=" not in out.read_text()
    assert read_latency(out).names == tuple(names)
    np.testing.assert_array_equal(read_latency(out).rtt_ms, expected)


@pytest.mark.slow
async def test_a_fleet_too_large_for_one_request_is_exported_whole(tmp_path):
    async with live_fleet(lease_s=600) as fleet:
        for host in range(1010):
            await register(fleet.url, f"h{host:04}", host % POSITIONS)
        await ask("export", "--url", fleet.url, "--out", tmp_path / "fleet.npy")
        expected = np.array((await fleet.client.matrix(["h0001", "h0702", "h1009"])).rtt_ms)
    corners = np.load(tmp_path / "fleet.npy")[np.ix_([1, 702, 1009], [1, 702, 1009])]
    np.testing.assert_allclose(corners, expected, atol=2e-4)


@pytest.mark.parametrize("arguments", [["--help"], ["rtt", "a", "b", "--url", "127.0.0.1:9"]])
def test_help_and_rtt_load_no_solver(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "ncsd", *arguments]
    imported = subprocess.run(command, capture_output=True, text=True).stderr
    assert "ncsd.cli.app" in imported
    for heavy in ("numpy", "scipy", "ncsd.solvers", "ncsd.positioning"):
        assert heavy not in imported


def test_a_plain_node_imports_no_extra():
    program = "import sys, ncsd.node, ncsd.files; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"redis", "clarabel", "matplotlib", "openpyxl"} & set(modules)
