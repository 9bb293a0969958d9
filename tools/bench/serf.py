"""ncsd beside real Serf agents, Consul's Vivaldi, on one network of really delayed links."""

import itertools
import socket
import time
from contextlib import ExitStack

import msgpack
import numpy as np

from tests.networks.lab import Lab
from tests.processes import running
from tests.support import NCSD, program
from tools.bench._harness import benchmark, report
from tools.bench._live import cpu_s, get, megabytes, ping_ms, server

# Three sites in a line, and each host's access delay, all in ms each way.
_TRUNKS_MS = 8, 30
_ACCESS_MS = (0, 0, 1, 4), (0, 0, 2, 7), (0, 1, 3, 0)
_RUN_S = 150
_WINDOW_S = 60
_GOOD_ERROR = 0.10


def _network(lab):
    sites = [lab.site() for _ in _ACCESS_MS]
    for (one, other), delay_ms in zip(itertools.pairwise(sites), _TRUNKS_MS, strict=True):
        lab.join(one, other, delay_ms)
    return [lab.host(s, ms) for s, delays in zip(sites, _ACCESS_MS, strict=True) for ms in delays]


def _pings(hosts):
    true_ms = np.zeros((len(hosts),) * 2)
    for a, b in itertools.combinations(range(len(hosts)), 2):
        with hosts[a].inside():
            true_ms[a, b] = true_ms[b, a] = ping_ms(hosts[b].address, 9, 0.1)
    return true_ms


class Serf:
    def start(self, stack, hosts):
        for index, host in enumerate(hosts):
            flags = f"-node=h{index}", f"-bind={host.address}", "-retry-interval=1s"
            join = [f"-retry-join={hosts[0].address}"] * (index > 0)
            with host.inside():
                yield stack.enter_context(running(program("serf"), "agent", *flags, *join))

    def answers(self, hosts):
        """What ``serf rtt`` prints, from the coordinates that the first agent's RPC gives."""
        with socket.create_connection(("127.0.0.1", 7373)) as rpc:
            replies = msgpack.Unpacker(rpc.makefile("rb", buffering=0))
            calls = [("handshake", {"Version": 1})]
            calls += [("get-coordinate", {"Node": f"h{index}"}) for index in range(len(hosts))]
            found = []
            for turn, (command, body) in enumerate(calls):
                rpc.sendall(msgpack.packb({"Command": command, "Seq": turn}) + msgpack.packb(body))
                next(replies)
                found += [next(replies)] if turn else []
        if not all(each["Ok"] for each in found):
            raise OSError("the agent lacks some coordinates")
        vectors, height, adjustment = (
            np.array([each["Coord"][key] for each in found])
            for key in ("Vec", "Height", "Adjustment")
        )
        raw = np.linalg.norm(vectors[:, None] - vectors, axis=2) + height[:, None] + height
        adjusted = raw + adjustment[:, None] + adjustment
        return 1000 * np.where(adjusted > 0, adjusted, raw)


class Ncsd:
    def start(self, stack, hosts):
        _, self._url = stack.enter_context(server("--insecure", host=hosts[0].address))
        for index, host in enumerate(hosts):
            flags = "--name", f"h{index}", "--listen", host.address, "--insecure"
            with host.inside():
                yield stack.enter_context(running(*NCSD, "node", "--server", self._url, *flags))

    def answers(self, hosts):
        found = get(f"{self._url}/v1/matrix", {"hosts": [f"h{i}" for i in range(len(hosts))]})
        return np.array(found["rtt_ms"], float)


def _run(label, system, hosts, true_ms):
    with ExitStack() as stack:
        started, good_s = time.monotonic(), float("inf")
        pairs = ~np.eye(len(hosts), dtype=bool)
        processes = list(system.start(stack, hosts))

        def errors():
            return np.abs(system.answers(hosts)[pairs] / true_ms[pairs] - 1)

        while good_s == float("inf") and time.monotonic() - started < _RUN_S:
            time.sleep(0.5)
            try:
                if np.median(errors()) <= _GOOD_ERROR:
                    good_s = time.monotonic() - started
            except OSError:
                continue
        time.sleep(max(0, started + _RUN_S - _WINDOW_S - time.monotonic()))
        # The first host is left out: it also carries the server and the queries.
        before = [(cpu_s(p), h.traffic()[1]) for p, h in zip(processes, hosts, strict=True)][1:]
        time.sleep(_WINDOW_S)
        after = [(cpu_s(p), h.traffic()[1]) for p, h in zip(processes, hosts, strict=True)][1:]
        used_s, sent = np.subtract(after, before).mean(axis=0) / _WINDOW_S
        median, p90 = np.quantile(errors(), [0.5, 0.9])
        report(f"{label}: median error under 10% after", good_s, "s")
        report(f"{label}: median error against ping", 100 * median, "%")
        report(f"{label}: 90th percentile", 100 * p90, "%")
        report(f"{label}: sent by each host", float(sent), "B/s")
        report(f"{label}: CPU of each host", 100 * used_s, "%")
        memory_mb = float(np.mean(list(map(megabytes, processes))))
        report(f"{label}: memory of each host", memory_mb, "MB")


@benchmark
def live():
    """12 hosts at three sites, each system with its defaults, for 150 s."""
    program("serf")
    with Lab() as lab, (hosts := _network(lab))[0].inside():
        true_ms = _pings(hosts)
        _run("Serf", Serf(), hosts, true_ms)
        _run("ncsd", Ncsd(), hosts, true_ms)
