"""The placement with the quickest majority write, found exactly.

A write goes from a client to the leader, and returns once a majority of the replicas, the leader
among them, have it. For any one leader the nearest followers are best, so each leader is tried.
"""

import numpy as np

from ncsd.planning.placement.rules import Rules
from ncsd.solvers.arrays import Floats


def quickest_write(to_leader_ms: Floats, between_ms: Floats, rules: Rules) -> list[int] | None:
    """``to_leader_ms`` is the clients' mean to each candidate, and ``between_ms`` [from, to].

    Gives None if no leader reaches a majority.
    """
    eligible = rules.additions(rules.pinned)
    eligible[rules.pinned] = True
    # No rule can make a leader quicker than it is with a free choice of followers.
    bounds_ms = np.where(eligible, to_leader_ms + majority_ms(between_ms, rules.k), np.inf)
    best, best_ms = None, np.inf
    for leader in bounds_ms.argsort(kind="stable").tolist():
        if bounds_ms[leader] >= best_ms:
            break
        chosen = list(dict.fromkeys([*rules.pinned, leader]))
        while len(chosen) < rules.k:
            options = np.flatnonzero(rules.additions(chosen))
            chosen.append(int(options[between_ms[leader, options].argmin()]))
        write_ms = to_leader_ms[leader] + majority_ms(between_ms[[leader]][:, chosen], rules.k)[0]
        if write_ms < best_ms:
            best, best_ms = chosen, write_ms
    return best


def majority_ms(between_ms: Floats, k: int) -> Floats:
    """For each row's leader, the RTT to the follower that completes a majority of ``k``."""
    return np.partition(between_ms, k // 2, axis=1)[:, k // 2]
