"""What the benchmarks of running daemons share: their processes, and plain HTTP."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.fleets import free_port

NCSD = [sys.executable, "-m", "ncsd"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def running(*command, **options):
    """A process that is killed when the block ends. Its default state folder is its own."""
    with tempfile.TemporaryDirectory() as home:
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        process = psutil.Popen(
            list(map(str, command)), env=os.environ | {"XDG_STATE_HOME": home}, **options
        )
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


@contextmanager
def server(*flags, host="127.0.0.1", port=None):
    """A server that is ready: its process, and its URL."""
    port = port or free_port()
    with running(*NCSD, "server", "--listen", f"{host}:{port}", *flags) as process:
        url = f"http://{host.replace('0.0.0.0', '127.0.0.1')}:{port}"
        until(lambda: get(f"{url}/healthz"))
        yield process, url


def get(url, body=None, parse=json.loads):
    data = None if body is None else json.dumps(body).encode()
    with _DIRECT.open(url, data, timeout=20) as response:
        return parse(response.read())


def until(check, within_s=240):
    """Call ``check`` until it gives something true, and give that."""
    deadline = time.monotonic() + within_s
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := check():
                return result
        time.sleep(0.25)
    raise TimeoutError(f"still waiting after {within_s} s")


def positioned(url):
    return get(f"{url}/v1/status")["fleet"]["positioned"]


def metric(url, series):
    """The value of one of a daemon's series, named with its labels as /metrics prints it."""
    lines = get(f"{url}/metrics", parse=bytes.decode).splitlines()
    return float(dict(line.rsplit(" ", 1) for line in lines)[series])


def cpu_s(process):
    """From the scheduler, which counts in nanoseconds and not in ticks."""
    total_ns = 0
    for thread in process.threads():
        with suppress(OSError):
            total_ns += int(
                Path(f"/proc/{process.pid}/task/{thread.id}/schedstat").read_text().split()[0]
            )
    return total_ns / 1e9


def keep_to_one_core():
    """Where the system allows it. Threads and processes that start later inherit the core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [random.choice([*os.sched_getaffinity(0)])])


def megabytes(process):
    return process.memory_info().rss / 1e6
