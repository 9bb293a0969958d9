"""Each deployment file against its own validator."""

import asyncio
import errno
import math
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from ncsd.client import Client
from ncsd.server import ServerSettings
from ncsd.service.listener import listen_address
from tests.fleets import eventually, free_port, live_fleet, ncsd_process
from tests.support import ROOT, program

DEPLOY = ROOT / "deploy"
OVERRIDES = sorted((DEPLOY / "compose").glob("*.yml"))
SCRIPTS = sorted((DEPLOY / "image").iterdir())


def installed(name):
    """A program that came with a Python package."""
    return Path(sys.executable).with_name(name)


def check(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_dockerfile_and_its_scripts():
    check(installed("hadolint"), ROOT / "Dockerfile")
    check(program("shellcheck"), *SCRIPTS)


def test_the_compose_files_meet_the_specification():
    files = ROOT / "docker-compose.yml", *OVERRIDES
    check(installed("check-jsonschema"), "--builtin-schema=vendor.compose-spec", *files)


def test_with_every_override_all_daemons_are_guarded_and_published_only_on_loopback():
    files = [f"--file={path}" for path in (ROOT / "docker-compose.yml", *OVERRIDES)]
    variables = f"--env-file={DEPLOY / 'compose/read-token.env'}"
    merged = check(program("docker-compose"), *files, variables, "config", cwd=ROOT)
    services = yaml.safe_load(merged)["services"]
    for name in "server", "server2", "node":
        assert services[name]["environment"]["NCSD_OPEN_READS"] == "false"
        assert services[name]["environment"]["NCSD_READ_TOKEN_FILE"]
    # A fixed subnet could be taken, and Compose 1.29 refuses to change that of a running project.
    assert "subnet" not in merged
    for name in "server", "server2":
        assert "gateway" in services[name]["depends_on"]
    ports = [str(port) for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 2
    assert all("127.0.0.1" in port for port in ports)


def test_the_systemd_units(tmp_path):
    for unit in (DEPLOY / "systemd").glob("*.service"):
        text = unit.read_text().replace("/opt/ncsd/bin/ncsd", str(installed("ncsd")))
        (tmp_path / unit.name).write_text(text)
        # It only warns of a key that it does not know.
        assert unit.name not in check(program("systemd-analyze"), "verify", tmp_path / unit.name)


def test_the_kubernetes_manifests():
    folder = DEPLOY / "kubernetes"
    listed = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    assert {*listed, "kustomization.yaml"} == {path.name for path in folder.iterdir()}
    report = check(installed("kubernetes-validate"), "--strict", *listed, cwd=folder)
    assert report.count(" passed ") == 4


def workload(role):
    return list(yaml.safe_load_all((DEPLOY / f"kubernetes/{role}.yaml").read_text()))[-1]["spec"]


@pytest.mark.parametrize("role", ["node", "server"])
def test_pods_land_only_on_linux(role):
    assert workload(role)["template"]["spec"]["nodeSelector"] == {"kubernetes.io/os": "linux"}


@pytest.mark.parametrize("hosts", [5, 1000])
def test_one_sick_host_leaves_a_rollout_room_to_go_on(hosts):
    share = workload("node")["updateStrategy"]["rollingUpdate"]["maxUnavailable"]
    assert 1 < math.ceil(hosts * int(share.removesuffix("%")) / 100) < hosts / 2


def test_the_prometheus_configuration_and_every_alert(tmp_path):
    folder = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus")
    (folder / "read.token").write_text("a-read-token")
    check(program("promtool"), "check", "config", folder / "prometheus.yml")
    check(program("promtool"), "test", "rules", folder / "alerts.test.yml")
    alerts = set(re.findall(r"alert: (\w+)", (folder / "alerts.yml").read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (folder / "alerts.test.yml").read_text()))


def systemd_arguments(role):
    unit = (DEPLOY / f"systemd/ncsd-{role}.service").read_text()
    return shlex.split(re.search("ExecStart=(.*)", unit)[1])[1:]


def kubernetes_arguments(role):
    return workload(role)["template"]["spec"]["containers"][0]["args"]


@pytest.mark.parametrize(("role", "port"), [("server", 7400), ("node", 7401)])
def test_daemons_listen_on_both_ip_versions(role, port):
    settings = tomllib.loads((DEPLOY / "systemd/ncsd.toml").read_text())
    assert settings[role]["listen"] == f"[::]:{port}"
    assert f"--listen=[::]:{port}" in kubernetes_arguments(role)


def test_listening_on_both_takes_ipv4_on_a_kernel_with_no_ipv6(monkeypatch):
    class WithoutIpv6(socket.socket):
        def __init__(self, family=socket.AF_INET, *others):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, os.strerror(errno.EAFNOSUPPORT))
            super().__init__(family, *others)

    settings = ServerSettings(listen="[::]", insecure=True)
    assert listen_address(settings, 7400) == ("::", 7400)
    monkeypatch.setattr(socket, "socket", WithoutIpv6)
    assert listen_address(settings, 7400) == ("0.0.0.0", 7400)


def is_healthy(listen, pid=None):
    """``pid`` stands for the container's first process."""
    command = DEPLOY / "image/ncsd-ready", str(pid or os.getpid())
    env = os.environ | {"NCSD_LISTEN": listen}
    return subprocess.run(command, env=env, capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize(
    ("bound", "given"),
    [("127.0.0.2", "127.0.0.2"), ("[::1]", "[::1]"), ("127.0.0.1", ""), ("127.0.0.1", "[::]")],
)
async def test_the_health_check_asks_the_host_that_is_listened_on(bound, given):
    port = free_port()
    async with live_fleet(listen=f"{bound}:{port}"):
        assert await asyncio.to_thread(is_healthy, f"{given}:{port}")
        assert not await asyncio.to_thread(is_healthy, f"127.0.0.3:{port}")


@pytest.mark.parametrize("flag", ["--listen {}", "--listen={}"])
async def test_the_health_check_lets_a_flag_beat_the_variable(flag):
    with ncsd_process("server", *flag.format(f"127.0.0.2:{free_port()}").split()) as server:
        await eventually(lambda: "is serving" in server.log())
        assert is_healthy(f"127.0.0.1:{free_port()}", server.popen.pid)


@pytest.mark.parametrize("arguments_of", [systemd_arguments, kubernetes_arguments])
async def test_the_command_lines_make_a_fleet_that_the_health_check_passes(arguments_of, tmp_path):
    """As they stand, but for their folders and addresses."""
    server, node = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"

    def local(text):
        text = re.sub(r"/etc/ncsd|%S", str(tmp_path), text)
        return re.sub(r"\[::]:7401", node, re.sub(r"(\[::]|[\w.-]+):7400", server, text))

    (tmp_path / "tokens").mkdir()
    for name in "fleet", "read":
        for path in f"{name}.token", f"tokens/{name}":
            (tmp_path / path).write_text(f"the-{name}-token")
    (tmp_path / "ncsd.toml").write_text(local((DEPLOY / "systemd/ncsd.toml").read_text()))

    assert not is_healthy(node)
    with ncsd_process(*map(local, arguments_of("node"))) as waiting:
        await eventually(lambda: "is serving" in waiting.log())
        assert not is_healthy(node)
        with ncsd_process(*map(local, arguments_of("server"))):
            await eventually(lambda: is_healthy(server) and is_healthy(node))
            async with Client(server, token="the-read-token") as client:
                await eventually(client.hosts)
