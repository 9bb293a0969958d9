"""A Docker engine whose data, socket and settings are all in one folder."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

_START_S = 60
_EXIT_S = 10


@contextmanager
def running(folder):
    """Point this process's `docker` at a new engine. Call it only in new namespaces."""
    if os.getpid() != 1:
        sys.exit("the engine must have namespaces of its own")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # containerd and dockerd write to these whatever their settings say.
    for shared in filter(os.path.isdir, ("/run", "/etc/docker")):
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", shared], check=True)
    address = f"unix://{folder}/docker.sock"
    os.environ.pop("DOCKER_CONTEXT", None)
    os.environ.update(DOCKER_HOST=address, DOCKER_CONFIG=str(folder / "client"))
    (folder / "containerd.toml").write_text(
        f'version = 2\nroot = "{folder}/containerd"\n'
        'disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n'
    )
    settings = {
        "hosts": [address],
        "containerd": "/run/containerd/containerd.sock",
        "data-root": str(folder / "data"),
        # A relative name keeps the containers within the caller's own resource limits.
        "cgroup-parent": folder.name,
        "exec-opts": ["native.cgroupdriver=cgroupfs"],
    }
    (folder / "daemon.json").write_text(json.dumps(settings))
    with (folder / "engine.log").open("w") as log:
        daemons = [
            subprocess.Popen(command, stdout=log, stderr=log)
            for command in (
                ["containerd", "--config", folder / "containerd.toml"],
                ["dockerd", "--config-file", folder / "daemon.json"],
            )
        ]
        try:
            _await_start(daemons, Path(log.name))
            yield
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


def _await_start(daemons, log):
    deadline = time.monotonic() + _START_S
    while subprocess.run(["docker", "version"], capture_output=True, check=False).returncode:
        if time.monotonic() > deadline or any(each.poll() is not None for each in daemons):
            sys.exit(f"dockerd did not start:\n{log.read_text()[-3000:]}")
        time.sleep(0.5)


def remove_cgroups(folder):
    """They are all that outlives the namespaces. One can go only once its processes have."""
    deadline = time.monotonic() + _EXIT_S
    while parents := list(Path("/sys/fs/cgroup").rglob(folder.name)):
        if time.monotonic() > deadline:
            sys.exit(f"cannot remove {parents[0]}")
        for parent in parents:
            for group, _, _ in os.walk(parent, topdown=False):
                with suppress(OSError):
                    Path(group).rmdir()
        time.sleep(0.2)
