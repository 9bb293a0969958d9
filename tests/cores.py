"""One host's core with no fleet around it, on a clock of the test's own."""

import math
import time

import numpy as np

from ncsd.agent.agent import Agent
from ncsd.agent.peer import Order
from ncsd.mesh.identity import Identity, hashed
from ncsd.mesh.sample import Sample, Status
from ncsd.mesh.table import Table, rtt_of
from ncsd.mesh.timing import Timing
from ncsd.node.core import Core
from ncsd.wire.fleet import Credentials, HostRecord

KEY = bytes(32)


def agent_of(name="own", *, now=0.0, seed=0, timing=None, **options):
    rng, timing = np.random.default_rng(seed), timing or Timing()
    agent = Agent(Identity(name, KEY, 7), Table(1e9), timing, rng=rng, now=now, **options)
    agent.measurer.readdress("127.0.0.1:9", now)
    return agent


def core_of(name, clock=time.monotonic, **options):
    record = HostRecord(name=name, address="127.0.0.1:9")
    agent = agent_of(name, now=clock(), **options)
    return Core(agent, Credentials(name=name, key=KEY), record, clock)


def order(name, role="near", **fields):
    return Order(name, hashed(name), role, **fields)


class Host:
    """An agent among peers that only echo. ``rtt_ms`` gives a probe's RTT, or None to lose it."""

    def __init__(self, rtt_ms=lambda _: 10.0, **options):
        self.agent = agent_of(**{"sweep": 0.5} | options)
        self.measurer, self.rtt_ms = self.agent.measurer, rtt_ms
        self.now, self.probes, self._lost = 0.0, [], []

    def give(self, names, role="near", **fields):
        for name in names:
            self.measurer.order(order(name, role, **fields), self.now)
        return self

    def run(self, seconds):
        until, schedule = self.now + seconds, self.agent.schedule
        while (at := min(schedule.wake_at, self._lost[0][0] if self._lost else math.inf)) < until:
            self.now = max(self.now, at)
            if self._lost and self._lost[0][0] <= self.now:
                self.agent.take(self._lost.pop(0)[1], self.now)
            else:
                self.act(self.agent.step(self.now))
        self.now = until
        return self

    def act(self, step):
        if step.probe:
            self.probes.append((self.now, name := step.probe.name))
            if (rtt_ms := self.rtt_ms(name)) is None:
                timeout_s = self.measurer.timing.timeout_s
                self._lost.append((self.now + timeout_s, Sample(name, self.now, Status.LOST)))
            else:
                self.agent.take(self.answer(name, rtt_ms), self.now)
        if step.solve:
            self.agent.apply(step.solve.run())

    def answer(self, name, rtt_ms):
        return Sample(name, self.now, Status.ANSWERED, rtt_ms)

    def probed(self, since=0.0):
        return [name for at, name in self.probes if at >= since]

    def stated(self, name):
        """The RTT in its table: infinite if unreachable, and NaN if there is none."""
        return rtt_of(self.measurer.table.code(self.agent.identity.value, hashed(name)))
