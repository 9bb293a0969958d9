"""Which RTTs to measure before a placement is given.

A search is drawn to RTTs that are wrongly low: those that are predicted, and those that were
measured only from the other end. What a client has itself measured to its replica's neighbours
shows how high such an RTT could be, and so whether it could change the answer.
"""

import numpy as np

from ncsd.limits import Objective
from ncsd.planning.placement.objectives import Assessment
from ncsd.solvers.arrays import Bools, Floats

# One lucky path can hide a slow client. On the measured sets, six found no more than three.
_NEIGHBOURS = 3
# A pair is measured if it could reach this share of the worst RTT, or add that share to a mean.
_NEAR_WORST, _ADDED_TO_MEAN = 0.9, 0.005


def deciding_pairs(
    objective: Objective, found: Assessment, rtt_ms: Floats, own: Bools
) -> list[tuple[int, int]]:
    """The doubtful pairs that a placement rests on, those that could cost most first.

    ``rtt_ms`` is as for the objectives, and ``own`` is where the host has measured that itself.
    """
    doubtful = ~own[found.pairs]
    rows, columns = (part[doubtful].tolist() for part in found.pairs)
    pairs = list(zip(rows, columns, strict=True))
    thought_ms = rtt_ms[found.pairs][doubtful]
    ceilings_ms = np.array([_ceiling_ms(*pair, rtt_ms, own) for pair in pairs])
    ceilings_ms = np.where(np.isinf(ceilings_ms), thought_ms + found.cost_ms, ceilings_ms)
    if objective == "worst":
        stakes_ms = np.maximum(ceilings_ms, thought_ms) - _NEAR_WORST * found.cost_ms
    else:
        added_ms = found.parts_ms[doubtful] * (ceilings_ms / thought_ms - 1)
        stakes_ms = added_ms - _ADDED_TO_MEAN * found.cost_ms
    order = np.argsort(-stakes_ms, kind="stable")
    return list(dict.fromkeys(pairs[at] for at in order if stakes_ms[at] > 0))


def _ceiling_ms(row: int, column: int, rtt_ms: Floats, own: Bools) -> float:
    """The slowest way through one of the column's nearest candidates that the row has measured."""
    known = np.flatnonzero(own[row] & np.isfinite(rtt_ms[row]))
    if not len(known := known[known != row]):
        return np.inf
    nearest = known[np.argsort(rtt_ms[known, column], kind="stable")[:_NEIGHBOURS]]
    return float((rtt_ms[row, nearest] + rtt_ms[nearest, column]).max())
