"""What the benchmarks of running daemons share: their processes, and plain HTTP."""

import json
import re
import statistics
import subprocess
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.fleets import free_port
from tests.processes import running, until
from tests.support import NCSD, program

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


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


def megabytes(process):
    return process.memory_info().rss / 1e6


def ping_ms(address, count=30, interval_s=0.2, window=1, rank=0):
    """The median RTT that ping sees, of `count` windows of samples that each give one.

    A link's own delay varies, so a node that keeps a window's least (rank 0) or its second least
    (1) is compared with ping filtered alike. The least of all is luck: a packet may go 1 ms early.
    """
    command = program("ping"), "-n", "-c", str(count * window), "-i", str(interval_s), address
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rtt_ms = [float(each) for each in re.findall(r"time=([\d.]+)", output)]
    starts = range(0, len(rtt_ms) - window + 1, window)
    return statistics.median(sorted(rtt_ms[start : start + window])[rank] for start in starts)
