"""Finding the groups of hosts that a fault lies between.

Each host is on one side of the fault, or on none (``OUTSIDE``), and a pair suffers if its hosts are
on different sides. Two sites that are cut apart are two sides, and so are a site and the rest of
its fleet. Spokes are a side each, and their hub is on none.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ncsd.solvers.arrays import Bools, Floats, Ints

OUTSIDE = -1
_ROUNDS = 6
# The smaller sides are taken to suffer with everyone if this many of their pairs do, and so many
# for each that is well.
_WITH_EVERYONE = 12, 10


class PairEvidence(NamedTuple):
    """For some pairs: positive if the pair suffers, and negative if it is well."""

    a: Ints
    b: Ints
    weight: Floats

    def among(self, which: Bools) -> "PairEvidence":
        return PairEvidence(self.a[which], self.b[which], self.weight[which])

    def graph(self, hosts: int) -> csr_array:
        a, b, weight = self.among(self.weight != 0)
        return csr_array((np.tile(weight, 2), (np.r_[a, b], np.r_[b, a])), shape=(hosts, hosts))


def across(sides: Ints, a: Ints, b: Ints) -> Bools:
    """Which of these pairs suffer."""
    ours, theirs = sides[a], sides[b]
    found: Bools = (ours != theirs) & (ours != OUTSIDE) & (theirs != OUTSIDE)
    return found


def seeded(host: int, evidence: PairEvidence, hosts: int) -> Ints:
    """One host against all that it suffers with."""
    sides, suffers = np.full(hosts, OUTSIDE), evidence.weight > 0
    sides[evidence.a[suffers & (evidence.b == host)]] = 0
    sides[evidence.b[suffers & (evidence.a == host)]] = 0
    sides[host] = 1
    return sides


def fit(sides: Ints, evidence: PairEvidence, *, cost: float = 0.0, many: bool = False) -> Ints:
    """Move hosts until the sum of the evidence across the sides stops growing.

    A host joins for a gain of over ``cost``, and leaves for a loss of over that. Only with ``many``
    are there ever more than two sides. The result has the largest side as 0.
    """
    graph, sides = evidence.graph(len(sides)), sides.copy()
    for _ in range(_ROUNDS):
        before, sizes = sides.copy(), np.bincount(sides[sides != OUTSIDE], minlength=2).tolist()
        for host in _unsettled(sides, evidence).tolist():
            row = slice(*graph.indptr[host : host + 2])
            by_side = np.bincount(sides[graph.indices[row]] + 1, graph.data[row], len(sizes) + 1)
            _move(host, sides, sizes, by_side[1:].astype(float), cost, many)
        if many:
            _split(sides, evidence)
            _merge(sides, evidence)
        if np.array_equal(sides, before):
            break
    return _by_size(sides)


def support(sides: Ints, evidence: PairEvidence) -> Floats:
    """For each host, the sum of its evidence across the sides."""
    a, b, weight = evidence.among(across(sides, evidence.a, evidence.b))
    return np.bincount(np.r_[a, b], np.tile(weight, 2), len(sides)).astype(float)


def pruned(sides: Ints, evidence: PairEvidence, cost: float = 0.0) -> Ints:
    """Without the hosts that are on a side for no reason."""
    return _by_size(np.where(support(sides, evidence) > cost, sides, OUTSIDE))


def widened(sides: Ints, evidence: PairEvidence) -> Ints:
    """If the smaller sides suffer with everyone, the largest gains the hosts not yet tried."""
    a, b, weight = evidence
    leaving = ((sides[a] > 0) | (sides[b] > 0)) & (sides[a] != sides[b])
    well, (least, ratio) = leaving & (weight < 0), _WITH_EVERYONE
    if np.count_nonzero(leaving & (weight > 0)) < max(least, ratio * int(well.sum())):
        return sides
    untried = sides == OUTSIDE
    untried[a[well]] = untried[b[well]] = False
    return np.where(untried, 0, sides)


def _unsettled(sides: Ints, evidence: PairEvidence) -> Ints:
    """The hosts with evidence that the sides do not explain. No other gains by moving."""
    a, b, weight = evidence
    touching = (sides[a] != OUTSIDE) | (sides[b] != OUTSIDE)
    odd = np.where(across(sides, a, b), weight < 0, touching & (weight > 0))
    counts = np.bincount(np.r_[a[odd], b[odd]], minlength=len(sides))
    # Once the worst placed has moved, those that it disagreed with need not.
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _move(
    host: int, sides: Ints, sizes: list[int], by_side: Floats, cost: float, many: bool
) -> None:
    """``by_side`` is the sum of the host's evidence with each side."""
    own, alone = int(sides[host]), float(by_side.sum())
    gains = alone - by_side
    # Of equal sides the largest claims the fewest pairs that there is no evidence for.
    best = max(np.flatnonzero(gains == gains.max()).tolist(), key=sizes.__getitem__)
    gain, now = gains[best], cost if own == OUTSIDE else gains[own]
    if many and alone >= gain + min(2, sizes[best]) and alone > max(now, gain):
        best, gain = len(sizes), alone
        sizes.append(0)
    if own != OUTSIDE and now < -cost and gain <= cost:
        best = OUTSIDE
    elif gain <= now:
        return
    sides[host] = best
    for side, change in (own, -1), (best, 1):
        if side != OUTSIDE:
            sizes[side] += change


def _split(sides: Ints, evidence: PairEvidence) -> None:
    """Part the groups of a side that suffer with each other, which no one host's move can do."""
    a, b, weight = evidence
    within = (sides[a] == sides[b]) & (sides[a] != OUTSIDE)
    if np.count_nonzero(within & (weight > 0)) < 2:
        return
    well = within & (weight < 0)
    joined = coo_array((-weight[well], (a[well], b[well])), shape=(len(sides),) * 2)
    groups = connected_components(joined, directed=False)[1]
    apart = within & (weight > 0) & (groups[a] != groups[b])
    sizes, ends = np.bincount(groups), np.array([a[apart], b[apart]])
    for group in sorted(set(groups[ends].ravel().tolist()), key=sizes.__getitem__):
        ours = (groups[ends] == group).any(axis=0)
        if np.count_nonzero(ours & (sides[ends[0]] == sides[ends[1]])) >= 2:
            sides[groups == group] = sides.max() + 1


def _merge(sides: Ints, evidence: PairEvidence) -> None:
    """Join the sides that are well with each other."""
    a, b, weight = evidence.among(across(sides, evidence.a, evidence.b))
    between = PairEvidence(sides[a], sides[b], weight).graph(max(sides.max(), 0) + 1).tocoo()
    merged: set[int] = set()
    for at in between.data.argsort()[: np.count_nonzero(between.data < 0)]:
        if merged.isdisjoint(both := (int(between.row[at]), int(between.col[at]))):
            merged.update(both)
            sides[sides == both[1]] = both[0]


def _by_size(sides: Ints) -> Ints:
    """One side alone is no fault, and gives none."""
    sizes = np.bincount(sides[sides != OUTSIDE])
    if np.count_nonzero(sizes) < 2:
        return np.full(len(sides), OUTSIDE)
    return np.append(np.argsort(-sizes, kind="stable").argsort(), OUTSIDE)[sides]
