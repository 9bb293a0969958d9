"""DNS from real daemons, beside dnsmasq."""

import asyncio
import random
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil

from tests.fleets import eventually, free_port
from tests.processes import running, until
from tests.resolvers import dnsmasq, output_of, values
from tests.support import NCSD, program
from tools.bench._harness import benchmark, report
from tools.bench._live import cpu_s, megabytes, positioned, server

_WEB = "web.role.nearest.ncsd"
_LOAD_S = 4


def _node(url, name, host, *flags):
    where = "--server", url, "--name", name, "--listen", f"{host}:{free_port()}"
    return running(*NCSD, "node", *where, *flags)


@benchmark
def speed():
    """Queries a second over UDP from dnsperf, and the CPU time of each."""
    dnsperf, rng = program("dnsperf"), random.Random(0)
    ports, unlimited = [free_port() for _ in range(3)], ("--rate-limit", 10_000_000)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # Queries that differ in their letter case are each parsed and answered afresh.
        cased = ("".join(rng.choice((c, c.upper())) for c in _WEB) for _ in range(100_000))
        (folder / "the same query").write_text(f"{_WEB} A\n")
        (folder / "no two alike").write_text("".join(f"{name} A\n" for name in cased))
        hub, url = stack.enter_context(server(f"--dns-listen=127.0.0.1:{ports[0]}", *unlimited))
        flags = f"--dns-listen=127.0.0.1:{ports[1]}", *unlimited
        node = stack.enter_context(_node(url, "app", "127.0.0.1", *flags))
        plain = stack.enter_context(_node(url, "web", "127.0.1.2", "--tag", "role=web"))
        until(lambda: positioned(url) == 2)

        async def load(label, process, port):
            async def answers():
                return await values(port, _WEB) == ["127.0.1.2"]

            await eventually(answers)
            for kind in "the same query", "no two alike":
                before_s = cpu_s(process)
                target = "-s", "127.0.0.1", "-p", port
                text = await output_of(
                    dnsperf, *target, "-d", folder / kind, "-l", _LOAD_S, "-q", 64
                )
                good = int(re.search(r"NOERROR (\d+)", text)[1])
                sent = int(re.search(r"Queries sent: +(\d+)", text)[1])
                report(f"{label}, {kind}: answers", round(good / _LOAD_S), "/s")
                report(f"{label}, {kind}: CPU each", 1e6 * (cpu_s(process) - before_s) / good, "us")
                report(f"{label}, {kind}: lost or failed", sent - good)

        async def run():
            report("a node's memory for DNS", megabytes(node) - megabytes(plain), "MB")
            await load("node", node, ports[1])
            await load("server", hub, ports[0])
            async with dnsmasq("127.0.0.1", ports[2], f"--host-record={_WEB},127.0.1.2") as other:
                await load("dnsmasq", psutil.Process(other.pid), ports[2])

        asyncio.run(run())
