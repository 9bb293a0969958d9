"""The three objectives: choosing replicas by one, and what any given replicas achieve by it.

``rtt_ms`` is [host, candidate], infinite for a pair that cannot be used. The first hosts are the
candidates themselves, in order. ``weights`` is zero for a host that is no client.

Serving one more client comes before any gain in time. Costs are over the clients that are served.
"""

from typing import NamedTuple

import numpy as np

from ncsd.errors import InputError
from ncsd.limits import Objective
from ncsd.planning.placement.centre import least_radius
from ncsd.planning.placement.median import greedy, least_sum
from ncsd.planning.placement.quorum import majority_ms, quickest_write
from ncsd.planning.placement.rules import Rules
from ncsd.solvers.arrays import Bools, Floats, Ints


class Assessment(NamedTuple):
    """``nearest`` is each ``served`` host's nearest replica, and ``cost_ms`` NaN if none is served.

    The clients' mean time is the sum of ``parts_ms``, which come from the RTTs at ``pairs``.
    """

    cost_ms: float
    served: Ints
    nearest: Ints
    leader: int | None
    pairs: tuple[Ints, Ints]
    parts_ms: Floats

    def share_of(self, marked: Bools) -> float:
        """How much of the clients' time lies on the marked pairs."""
        return float(self.parts_ms[marked[self.pairs]].sum() / (self.parts_ms.sum() or 1))


def choose(objective: Objective, rtt_ms: Floats, weights: Floats, rules: Rules) -> list[int]:
    """The same input gives the same choice."""
    clients = np.flatnonzero(weights)
    to_ms, shares = rtt_ms[clients], _shares(weights[clients])
    between_ms = rtt_ms[: rtt_ms.shape[1]]
    costs = _costs(to_ms, shares, between_ms if objective == "quorum" else None)
    if objective == "mean":
        return least_sum(costs, rules)
    if objective == "quorum":
        if (chosen := quickest_write(costs.sum(axis=0), between_ms, rules)) is None:
            raise InputError(f"no candidate reaches a majority of {rules.k} replicas")
        return chosen
    if np.isinf(to_ms[:, (chosen := greedy(costs, rules))].min(axis=1)).any():
        chosen = least_sum(costs, rules, chosen)
        served = np.isfinite(to_ms[:, chosen].min(axis=1))
        to_ms, shares = to_ms[served], shares[served]
    if not len(to_ms):
        return chosen
    chosen = least_radius(to_ms, rules, chosen)
    # One client sets the radius. Within it, the others may as well be served as well as can be.
    within_ms = np.where(to_ms <= to_ms[:, chosen].min(axis=1).max(), to_ms, np.inf)
    return least_sum(_costs(within_ms, shares), rules, chosen)


def assess(objective: Objective, rtt_ms: Floats, weights: Floats, chosen: list[int]) -> Assessment:
    replicas, clients, leader = np.array(chosen), np.flatnonzero(weights), None
    to_ms = rtt_ms[np.ix_(clients, replicas)]
    nearest = used = replicas[to_ms.argmin(axis=1)]
    commit_ms = 0.0
    if objective == "quorum":
        between_ms = rtt_ms[np.ix_(replicas, replicas)]
        commits_ms = majority_ms(between_ms, len(chosen))
        costs = _costs(to_ms, _shares(weights[clients]), between_ms)
        place = int((costs.sum(axis=0) + commits_ms).argmin())
        leader, commit_ms = chosen[place], commits_ms[place]
        used = np.full(len(clients), leader)
    times_ms = rtt_ms[clients, used] + commit_ms
    served = np.isfinite(times_ms)
    clients, nearest, used = clients[served], nearest[served], used[served]
    if not len(clients):
        return Assessment(np.nan, clients, nearest, None, (clients, used), np.zeros(0))
    pairs, parts_ms = (clients, used), _shares(weights[clients]) * rtt_ms[clients, used]
    if leader is not None:
        follower = replicas[rtt_ms[leader, replicas] == commit_ms][0]
        pairs = np.append(clients, leader), np.append(used, follower)
        parts_ms = np.append(parts_ms, commit_ms)
    cost_ms = times_ms[served].max() if objective == "worst" else parts_ms.sum()
    return Assessment(float(cost_ms), clients, nearest, leader, pairs, parts_ms)


def _shares(weights: Floats) -> Floats:
    shares: Floats = weights / weights.sum()
    return shares


def _costs(to_ms: Floats, shares: Floats, between_ms: Floats | None = None) -> Floats:
    """Each client's part of the mean. An unusable pair costs more than any mean can come to."""
    beyond_ms = 1.0 + sum(
        2 * float(times_ms.max(where=np.isfinite(times_ms), initial=0))
        for times_ms in (to_ms, between_ms)
        if times_ms is not None
    )
    costs = to_ms * shares[:, None]
    costs[np.isinf(to_ms)] = beyond_ms
    return costs
