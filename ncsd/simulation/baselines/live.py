"""What a fleet could do instead with the same probes, if each host may probe every other."""

from collections import defaultdict

import numpy as np

from ncsd.agent.changes import Alarm
from ncsd.mesh.row import Row
from ncsd.simulation.baselines.vivaldi import MAX_RTT_S, LatencyFilter, VivaldiState
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Floats, Ints


class Roamer:
    """Each host goes round all the others, in a new order for every lap."""

    def __init__(self, hosts: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._strides = np.tile(np.arange(1, hosts, dtype=np.int32), (hosts, 1))
        self._turns = np.zeros(hosts, np.intp)

    def probe(self, world: World, counts: Ints) -> None:
        """Have each host send so many more probes."""
        hosts, others = self._strides.shape
        for turn in range(counts.max() if others else 0):
            who = np.flatnonzero(counts > turn)
            lapping = who[self._turns[who] % others == 0]
            self._strides[lapping] = self._rng.permuted(self._strides[lapping], axis=1)
            peers = (who + self._strides[who, self._turns[who] % others]) % hosts
            self._turns[who] += 1
            rtt_ms = world.rtt_ms[who, peers] * (1 + self._rng.exponential(world.jitter, len(who)))
            answered = (rtt_ms > 0) & (self._rng.random(len(who)) >= world.loss)
            self._learn(who[answered], peers[answered], rtt_ms[answered])

    def answers(self, hosts: Ints) -> Floats:
        """As [from, to], with NaN where there is none."""
        raise NotImplementedError

    def _learn(self, who: Ints, peers: Ints, rtt_ms: Floats) -> None:
        raise NotImplementedError


class FreeVivaldi(Roamer):
    """Serf's Vivaldi, probing as Consul does."""

    def __init__(self, hosts: int, rng: np.random.Generator) -> None:
        super().__init__(hosts, rng)
        self._state, self._filter = VivaldiState(hosts, rng), LatencyFilter(hosts, hosts)

    def answers(self, hosts: Ints) -> Floats:
        return 1000 * self._state.distances_s(hosts)

    def _learn(self, who: Ints, peers: Ints, rtt_ms: Floats) -> None:
        kept = rtt_ms <= 1000 * MAX_RTT_S
        who, peers = who[kept], peers[kept]
        self._state.observe(who, peers, self._filter.add(who, peers, rtt_ms[kept] / 1000))


class Mesh(Roamer):
    """It has ncsd's own filter for each pair, and reads the reverse where it has no RTT."""

    def __init__(self, hosts: int, rng: np.random.Generator) -> None:
        super().__init__(hosts, rng)
        self._rows: defaultdict[int, Row] = defaultdict(Row)
        self._alarms = [Alarm() for _ in range(hosts)]
        self._rtt_ms = np.full((hosts, hosts), np.nan)

    def answers(self, hosts: Ints) -> Floats:
        rtt_ms = self._rtt_ms[np.ix_(hosts, hosts)]
        return np.where(np.isnan(rtt_ms), rtt_ms.T, rtt_ms)

    def _learn(self, who: Ints, peers: Ints, rtt_ms: Floats) -> None:
        # A lap takes long enough for a rise to have lasted, so turns can stand for the time.
        samples = (each.tolist() for each in (who, peers, rtt_ms, self._turns[who]))
        for host, peer, sample_ms, turn in zip(*samples, strict=True):
            row, alarm = self._rows[host * len(self._rtt_ms) + peer], self._alarms[host]
            known = row.floor_ms is not None
            shift_ms = row.answer(sample_ms, turn, restless=alarm.restless)
            if known and (alarm.restless or not row.odd):
                alarm.learn(shifted=bool(shift_ms))
            self._rtt_ms[host, peer] = row.floor_ms


ROAMERS: dict[str, type[Roamer]] = {"vivaldi": FreeVivaldi, "mesh": Mesh}
