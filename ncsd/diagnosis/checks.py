"""Which pairs to probe first, to learn who is on which side of a cut."""

from collections.abc import Iterator

import numpy as np

from ncsd.diagnosis.probes import Probes
from ncsd.diagnosis.sides import OUTSIDE, PairEvidence, support
from ncsd.solvers.arrays import Bools, Floats, Ints

# After a first failure, this many of its hosts' nearest try too. Once there is a cut everyone does,
# so many at a look. No host is asked more often than this for one cut.
_NEIGHBOURS = 16
_AT_ONCE = 512
_EVERY_S = 20.0
# So many hosts go on retrying a cut whose pairs are all measured, so that its healing is seen.
_RETRYING = 4

Check = tuple[str, str]


class Checker:
    """Asks for one cut that is ``proven``, or else for all the failures that are none yet."""

    def __init__(self, rng: np.random.Generator, *, proven: bool) -> None:
        self._rng, self._proven = rng, proven
        self._asked_at: dict[str, float] = {}
        self._cleared: set[str] = set()

    def checks(
        self, sides: Ints, evidence: PairEvidence, probes: Probes, now: float
    ) -> list[Check]:
        names, reached = probes.names, _reached(sides, evidence)
        self._asked_at = {n: at for n, at in self._asked_at.items() if now - at < _EVERY_S}
        if self._proven:
            self._cleared.update(names[at] for at in np.flatnonzero(reached.all(axis=1)).tolist())
        near = _by_nearness(sides, probes)[: None if self._proven else _NEIGHBOURS]
        outside = [at for at in near if names[at] not in self._cleared]
        inside = self._rng.permutation(np.flatnonzero(sides != OUTSIDE)).tolist()
        outside, inside = (
            [at for at in hosts if names[at] not in self._asked_at][:_AT_ONCE]
            for hosts in (outside, inside)
        )
        found = [
            *self._from_inside(inside, sides, evidence),
            *self._from_outside(outside, sides, evidence, reached),
        ]
        self._asked_at.update((names[host], now) for host, _ in found)
        return [(names[host], names[other]) for host, other in found]

    def _from_outside(
        self, hosts: list[int], sides: Ints, evidence: PairEvidence, reached: Bools
    ) -> Iterator[tuple[int, int]]:
        """A host is outside the cut once it has reached both the largest side and another."""
        backing = support(sides, evidence)
        surest = [
            np.flatnonzero(part & (backing >= np.median(backing[part])))
            for part in (sides == 0, sides > 0)
        ]
        for host in hosts:
            for part in np.flatnonzero(~reached[host]):
                yield host, self._one_of(surest[part])

    def _from_inside(
        self, hosts: list[int], sides: Ints, evidence: PairEvidence
    ) -> Iterator[tuple[int, int]]:
        """Each host measures one of its suspect pairs."""
        graph, members = evidence.graph(len(sides)), np.flatnonzero(sides != OUTSIDE)
        retrying = self._proven and len(self._asked_at) < _RETRYING
        for host in hosts:
            others = members[sides[members] != sides[host]]
            tried = np.zeros(len(sides), bool)
            tried[graph.indices[slice(*graph.indptr[host : host + 2])]] = True
            if len(untried := others[~tried[others]]):
                yield host, self._one_of(untried)
            elif retrying:
                retrying = False
                yield host, self._one_of(others)

    def _one_of(self, hosts: Ints) -> int:
        return int(hosts[self._rng.integers(len(hosts))])


def _reached(sides: Ints, evidence: PairEvidence) -> Bools:
    """For each host, whether it has reached the largest side, and any other."""
    found = np.zeros((len(sides), 2), bool)
    a, b = evidence.a[evidence.weight < 0], evidence.b[evidence.weight < 0]
    for host, other in (a, b), (b, a):
        member = sides[other] != OUTSIDE
        found[host[member], np.minimum(sides[other[member]], 1)] = True
    return found


def _by_nearness(sides: Ints, probes: Probes) -> list[int]:
    """The hosts that are on no side, by their least RTT to one that is."""
    least_ms: Floats = np.full(len(sides), np.inf)
    for host, other in (probes.source, probes.target), (probes.target, probes.source):
        usable = (sides[other] != OUTSIDE) & (probes.failures == 0)
        np.minimum.at(least_ms, host[usable], probes.rtt_ms[usable])
    order = least_ms.argsort(kind="stable")
    return list(order[sides[order] == OUTSIDE].tolist())
