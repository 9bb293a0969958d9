"""What a fleet could do instead with the same probes, if each host may probe every other."""

import numpy as np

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
    """It answers with a pair's last sample, from the other end if this one has none."""

    def __init__(self, hosts: int, rng: np.random.Generator) -> None:
        super().__init__(hosts, rng)
        self._rtt_ms = np.full((hosts, hosts), np.nan)

    def answers(self, hosts: Ints) -> Floats:
        rtt_ms = self._rtt_ms[np.ix_(hosts, hosts)]
        return np.where(np.isnan(rtt_ms), rtt_ms.T, rtt_ms)

    def _learn(self, who: Ints, peers: Ints, rtt_ms: Floats) -> None:
        self._rtt_ms[who, peers] = rtt_ms


ROAMERS: dict[str, type[Roamer]] = {"vivaldi": FreeVivaldi, "mesh": Mesh}
