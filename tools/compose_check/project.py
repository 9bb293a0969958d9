"""Driving Compose and asking the fleet, as a user would."""

import json
import os
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from urllib.parse import urlencode

from tools.compose_check.stand_in import IMAGE, ROOT

PATIENCE_S = 240
_NAME = "ncsd"
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Failure(Exception):
    """The fleet is not as it should be."""


def require(condition, complaint):
    if not condition:
        raise Failure(complaint)


def eventually(check):
    """Call ``check`` until it raises no Failure."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return check()
        except Failure:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.5)


@contextmanager
def step(what):
    print(f"  {what} ...", end=" ", flush=True)
    started = time.monotonic()
    yield
    print(f"ok ({time.monotonic() - started:.0f} s)", flush=True)


def run(*command):
    images = {"BASE_IMAGE": IMAGE, "REDIS_IMAGE": IMAGE}
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | images, capture_output=True, text=True, check=False
    )
    require(not done.returncode, f"{' '.join(command)}\n{(done.stdout + done.stderr)[-4000:]}")
    return done.stdout.strip()


def request(path, *, port=7400, token=None, body=None, **query):
    """The status and the body."""
    url = f"http://127.0.0.1:{port}{path}?{urlencode(query)}"
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with _direct.open(urllib.request.Request(url, body, headers), timeout=10) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read()
    except OSError as error:
        raise Failure(f"{url}: {error}") from error


def ask(path, **options):
    status, body = request(path, **options)
    require(status == 200, f"{path}: {status} {body.decode()}")
    return json.loads(body)


class Project:
    def __init__(self, compose):
        self._command = [*compose, "-p", _NAME, "-f", "docker-compose.yml"]

    def add(self, *flags):
        self._command += flags

    def compose(self, *arguments):
        return run(*self._command, *arguments)

    def execute(self, service, *command):
        return run("docker", "exec", self.containers(service)[0], *command)

    def containers(self, service):
        """The ids of a service's running containers, by replica number."""
        label = f"--filter=label=com.docker.compose.service={service}"
        form = '--format={{.Label "com.docker.compose.container-number"}} {{.ID}}'
        rows = [line.split() for line in run("docker", "ps", label, form).splitlines()]
        return [container for _, container in sorted(rows, key=lambda row: int(row[0]))]

    @contextmanager
    def up(self):
        with step("build and up"):
            self.compose("up", "--detach")
        try:
            yield
            with step("no traceback in any log"):
                require("Traceback" not in self.compose("logs", "--no-color"), "there is one")
        except Failure as failure:
            logs = self.compose("logs", "--no-color", "--tail=15")
            raise Failure(f"{failure}\n{logs}") from failure
        with step("down leaves no container, network or volume"):
            self.compose("down", "--volumes")
            left = [
                run("docker", "ps", "--all", "--quiet"),
                run("docker", "network", "ls", "--quiet", "--filter=type=custom"),
                run("docker", "volume", "ls", "--quiet"),
            ]
            require(not any(left), f"left behind: {left}")
