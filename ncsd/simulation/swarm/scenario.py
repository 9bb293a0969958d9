"""What a swarm is to be: its world, its faults, and how it is fitted to this machine."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncsd.errors import InputError
from ncsd.service.process import raise_open_file_limit
from ncsd.service.settings import check_range
from ncsd.simulation.swarm.link_faults import LinkFault
from ncsd.simulation.worlds import World

MAX_NODES = 2000
# Two sockets to listen on, one to the server, and some for its peers.
_FILES_PER_NODE = 6
_SPARE_FILES = 100
_NODES_PER_WORKER = 250
# What one core handles with room to spare.
_PROBES_PER_CORE_S = 1250
_LEAST_INTERVAL_S = 0.1


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Shares: of probes lost, of hosts that crash each minute, and of hosts that lie."""

    loss: float = 0.0
    churn: float = 0.0
    liars: float = 0.0
    links: tuple[LinkFault, ...] = ()

    def __post_init__(self) -> None:
        check_range("--loss", self.loss, 0, 1)
        check_range("--churn", self.churn, 0, 10)
        check_range("--liars", self.liars, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    world: World
    names: Sequence[str]
    seed: int
    faults: Faults
    targets: frozenset[int] = frozenset()  # the rows that run no node

    def order(self, purpose: int) -> list[int]:
        """A random order of the hosts, which every process finds alike."""
        rng = np.random.default_rng([self.seed, purpose])
        return [int(row) for row in rng.permutation(len(self.names))]

    @property
    def start_order(self) -> list[int]:
        """Random, since the first become landmarks and files are often sorted by place."""
        return [row for row in self.order(1) if row not in self.targets]

    @property
    def liars(self) -> frozenset[int]:
        nodes = [row for row in self.order(2) if row not in self.targets]
        return frozenset(nodes[: round(self.faults.liars * len(nodes))])

    def partitioned(self, start_s: float, end_s: float) -> "Scenario":
        one = np.isin(range(len(self.names)), self.order(3)[::2])
        cut = LinkFault("cut", "two random halves", one, ~one, start_s, end_s, 1.0, 0.0)
        return replace(self, faults=replace(self.faults, links=(*self.faults.links, cut)))


def parse_partition(text: str) -> tuple[float, float]:
    times = re.fullmatch(r"([0-9]+\.?[0-9]*)-([0-9]+\.?[0-9]*)", text)
    if not times or float(times[1]) >= float(times[2]):
        raise InputError(f"--partition is a start and a later end in seconds, like 30-60: {text!r}")
    return float(times[1]), float(times[2])


def worker_count(nodes: int) -> int:
    """How many processes share the nodes. It raises the open-file limit, or works within it."""
    check_range("--nodes", nodes, 1, MAX_NODES)
    allowed = raise_open_file_limit()
    if (needed := nodes + _SPARE_FILES + _FILES_PER_NODE) > allowed:
        raise InputError(
            f"the server needs {needed} open files for {nodes} nodes, and the hard limit here is "
            f"{allowed}: raise it (ulimit -Hn), or give fewer --nodes"
        )
    for_files = math.ceil(nodes / ((allowed - _SPARE_FILES) // _FILES_PER_NODE))
    return max(for_files, min(_cores(), math.ceil(nodes / _NODES_PER_WORKER)))


def probe_interval_s(nodes: int) -> float:
    cores = min(_cores(), worker_count(nodes))
    return max(_LEAST_INTERVAL_S, nodes / (cores * _PROBES_PER_CORE_S))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
