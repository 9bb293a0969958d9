"""Costs and optima of placements, worked out with none of the product's code."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


def completed(rtt_ms):
    """A missing RTT is that of the other direction, or else infinite."""
    return np.nan_to_num(np.where(np.isnan(rtt_ms), rtt_ms.T, rtt_ms), nan=np.inf, posinf=np.inf)


def cost_of(objective, rtt_ms, chosen, weights=None):
    chosen = list(chosen)
    weights = np.ones(len(rtt_ms)) if weights is None else weights
    to_ms, weights = rtt_ms[:, chosen][weights > 0], weights[weights > 0]
    if objective == "quorum":
        commit_ms = np.sort(rtt_ms[np.ix_(chosen, chosen)])[:, len(chosen) // 2]
        return (weights @ to_ms / weights.sum() + commit_ms).min()
    nearest_ms = to_ms.min(axis=1)
    return nearest_ms.max() if objective == "worst" else weights @ nearest_ms / weights.sum()


def least_write(rtt_ms, k):
    """By trying every leader with every choice of the followers that make its majority.

    The other replicas can only ever stand in for a follower, which is one of those choices.
    """
    least_ms = np.inf
    for leader, row in enumerate(rtt_ms):
        followers_ms = np.array(list(combinations(np.delete(row, leader), k // 2)))
        least_ms = min(least_ms, rtt_ms[:, leader].mean() + followers_ms.max(axis=1).min())
    return least_ms


def least_mean(rtt_ms, k):
    """The variables say whether each candidate is open, then whether each pair is used."""
    count, (clients, candidates) = len(rtt_ms), np.nonzero(np.isfinite(rtt_ms))
    pairs, shape = np.arange(len(clients)), (len(clients), count + len(clients))
    ones = np.ones(len(pairs))
    used = sparse.csr_array((ones, (pairs, count + pairs)), shape)
    opened = sparse.csr_array((ones, (pairs, candidates)), shape)
    assigned = sparse.csr_array((ones, (clients, count + pairs)), (count, shape[1]))
    is_site = np.arange(shape[1]) < count
    found = milp(
        np.append(np.zeros(count), rtt_ms[clients, candidates]),
        constraints=[
            LinearConstraint(used - opened, ub=0),
            LinearConstraint(assigned, 1, 1),
            LinearConstraint(is_site, k, k),
        ],
        integrality=is_site,
        bounds=Bounds(0, 1),
    )
    assert found.success, found.message
    return found.fun / count


def least_worst(rtt_ms, k):
    """The least radius within which k candidates cover every client, by bisection."""
    radii, ones = np.unique(rtt_ms[np.isfinite(rtt_ms)]), np.ones(len(rtt_ms))
    low, high = 0, len(radii) - 1
    while low < high:
        middle = (low + high) // 2
        covers = LinearConstraint(sparse.csr_array(rtt_ms <= radii[middle], dtype=float), lb=1)
        limit = LinearConstraint(ones, ub=k)
        found = milp(0 * ones, constraints=[covers, limit], integrality=ones, bounds=Bounds(0, 1))
        assert found.status in (0, 2), found.message  # solved, or infeasible
        low, high = (low, middle) if found.success else (middle + 1, high)
    return radii[low]
