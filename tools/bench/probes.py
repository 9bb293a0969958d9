"""Measured RTTs beside ping's."""

import sys
import time
from contextlib import ExitStack

from ncsd.mesh.row import WINDOW
from tests.fleets import free_port
from tests.networks.lab import Lab
from tests.processes import running, until
from tests.support import NCSD
from tools.bench._harness import benchmark, report
from tools.bench._live import get, ping_ms, server

# A node whose event loop is blocked for 50 ms out of every 51.
_BUSY_NODE = """
import asyncio, sys, time, uvloop
from ncsd.node import NodeSettings, run_node

async def main():
    async with run_node(NodeSettings(servers=(sys.argv[1],), name="busy", listen="127.0.0.1:0")):
        while True:
            await asyncio.sleep(0.001)
            until = time.monotonic() + 0.05
            while time.monotonic() < until:
                pass

uvloop.run(main())
"""


def _measured_ms(node_url, target):
    """What the node holds for the target once its samples are all from after the start-up."""

    def rtt_ms():
        references = get(f"{node_url}/v1/status")["node"]["references"]
        return next((each["rtt_ms"] for each in references if each["name"] == target), None)

    until(rtt_ms)
    time.sleep(8)
    return rtt_ms()


@benchmark
def loopback():
    """Separate processes on loopback, with the reflector's loop idle and busy."""
    with server() as (_, url), ExitStack() as stack:
        nodes = {}
        for probe in ("udp", "tcp"):
            nodes[probe] = f"127.0.0.1:{free_port()}"
            flags = "--name", probe, "--probe", probe, "--listen", nodes[probe]
            stack.enter_context(running(*NCSD, "node", "--server", url, *flags))
        for state in ("idle", "busy"):
            if state == "busy":
                stack.enter_context(running(sys.executable, "-c", _BUSY_NODE, url))
            for probe, other in (("udp", "tcp"), ("tcp", "udp")):
                ours = _measured_ms(f"http://{nodes[probe]}", other if state == "idle" else state)
                theirs = ping_ms("127.0.0.1", 15)
                label = f"{probe}, {state} reflector: {ours:.3f} ms, ping {theirs:.3f}; difference"
                report(label, abs(ours - theirs), "ms")


@benchmark
def delayed_link():
    """Network namespaces joined by a link that vde's wirefilter delays."""
    # While another packet passes, wirefilter may let one go a millisecond early. That is rare on
    # the first link once the joins are over, and a small share on the others. At 10 ms each way
    # it would be neither.
    for delay_ms, settle_s in (2, 45), (20, 0), (50, 0):
        with Lab() as lab:
            site = lab.site()
            near, far = lab.host(site), lab.host(site, delay_ms)
            flags = "node", "--server", f"http://{near.address}:7400", "--insecure"
            with far.inside():
                lab.enter_context(running(*NCSD, *flags, "--name", "far", "--listen", "0.0.0.0"))
            with near.inside(), server("--insecure", host=near.address, port=7400):
                ports = {"udp": 7401, "tcp": 7402}
                for probe, port in ports.items():
                    own = "--name", probe, "--probe", probe, "--listen", f"0.0.0.0:{port}"
                    lab.enter_context(running(*NCSD, *flags, *own))
                time.sleep(settle_s)
                for probe, port in ports.items():
                    ours = _measured_ms(f"http://127.0.0.1:{port}", "far")
                    theirs = ping_ms(far.address, 5, 0.1, window=WINDOW)
                    label = f"{probe}: {ours:.2f} ms, ping {theirs:.2f}; difference"
                    report(label, 100 * abs(ours / theirs - 1), "%")
