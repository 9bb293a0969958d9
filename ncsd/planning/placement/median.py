"""The k-median: minimise the sum, over clients, of the least cost at a chosen candidate.

``costs`` is [client, candidate] and finite. A greedy start is improved by the best swap of one
replica, all swaps being priced in one pass. Random swaps then shake it out of each local optimum.
"""

from collections.abc import Iterator

import numpy as np

from ncsd.planning.placement.rules import Rules
from ncsd.solvers.arrays import Floats, Ints

# The search ends after reading so many costs, or after so many passes over a small matrix.
_WORK = 80_000_000
_MOST_PASSES = 600
_SHAKEN = 3
# Costs that are worked on at once: few enough to stay in the processor's cache.
_BLOCK = 32_768


def least_sum(costs: Floats, rules: Rules, start: list[int] | None = None) -> list[int]:
    """The result costs no more than ``start``."""
    rng = np.random.default_rng(0)
    best, best_sum, passes = _descend(costs, rules, start or greedy(costs, rules))
    while passes < min(_WORK // costs.size, _MOST_PASSES):
        found, found_sum, taken = _descend(costs, rules, _shaken(best, rules, rng))
        passes += taken
        if found_sum < best_sum:
            best, best_sum = found, found_sum
    return best


def greedy(costs: Floats, rules: Rules) -> list[int]:
    chosen = rules.pinned.copy()
    while len(chosen) < rules.k:
        least = costs[:, chosen].min(axis=1, initial=np.inf)
        sums = sum(
            np.minimum(costs[rows], least[rows, None]).sum(axis=0)
            for rows in _blocks(np.arange(len(costs)), costs)
        )
        chosen.append(int(np.where(rules.additions(chosen), sums, np.inf).argmin()))
    return chosen


def _descend(costs: Floats, rules: Rules, start: list[int]) -> tuple[list[int], float, int]:
    """The local optimum below ``start``, its sum, and the passes that it took."""
    chosen, passes = start.copy(), 0
    while True:
        passes += 1
        present = float(costs[:, chosen].min(axis=1).sum())
        sums = np.where(rules.swaps(chosen), _sums_after_swaps(costs, chosen), np.inf)
        place, candidate = divmod(int(sums.argmin()), sums.shape[1])
        if sums[place, candidate] >= present * (1 - 1e-12):  # less than that is rounding
            return chosen, present, passes
        chosen[place] = candidate


def _sums_after_swaps(costs: Floats, chosen: list[int]) -> Floats:
    """As [place, candidate]. A client falls back on its second best if its own replica goes."""
    held = np.column_stack([costs[:, chosen], np.full(len(costs), np.inf)])
    own = held.argmin(axis=1)
    first, second = np.partition(held, 1, axis=1)[:, :2].T
    kept, lost = np.zeros((2, len(chosen), costs.shape[1]))
    for place in range(len(chosen)):
        for rows in _blocks(np.flatnonzero(own == place), costs):
            block = costs[rows]
            lost[place] += np.minimum(block, second[rows, None], out=block).sum(axis=0)
            kept[place] += np.minimum(block, first[rows, None], out=block).sum(axis=0)
    sums: Floats = kept.sum(axis=0) - kept + lost
    return sums


def _shaken(start: list[int], rules: Rules, rng: np.random.Generator) -> list[int]:
    chosen = start.copy()
    for _ in range(_SHAKEN):
        if len(swaps := np.argwhere(rules.swaps(chosen))):
            place, candidate = rng.choice(swaps).tolist()
            chosen[place] = candidate
    return chosen


def _blocks(rows: Ints, costs: Floats) -> Iterator[Ints]:
    step = max(1, _BLOCK // costs.shape[1])
    return (rows[start : start + step] for start in range(0, len(rows), step))
