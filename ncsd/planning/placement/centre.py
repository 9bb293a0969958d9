"""The k-centre: minimise the largest RTT from a client to its nearest chosen candidate.

Few swaps change a maximum, so swapping by it gets stuck. Instead, the search tries to cover every
client within less than the best radius so far. A client that stays uncovered grows in weight until
some swap takes it in, as in the vertex weighting of Zhang, Lü and others (IJCAI 2020).
"""

import numpy as np

from ncsd.planning.placement.rules import Rules
from ncsd.solvers.arrays import Floats

# The search ends after so many swaps with no smaller radius, or after reading so many RTTs.
_PATIENCE = 3000
_WORK = 150_000_000
# How many of the candidates that cover a client are tried for one swap.
_TRIED = 64


def least_radius(rtt_ms: Floats, rules: Rules, start: list[int]) -> list[int]:
    """``rtt_ms`` is [client, candidate], and ``start`` must reach every client."""
    rng, by_candidate = np.random.default_rng(0), np.ascontiguousarray(rtt_ms.T)
    chosen, best, radius_ms = start.copy(), start, np.inf
    weights = np.ones(len(rtt_ms), np.float32)
    idle, work, last_place, last_left = 0, 0, -1, -1
    while idle < _PATIENCE and work < _WORK:
        covered = by_candidate[chosen] < radius_ms
        counts = covered.sum(axis=0)
        if not len(uncovered := np.flatnonzero(counts == 0)):
            best, radius_ms = chosen.copy(), by_candidate[chosen].min(axis=0).max()
            weights[:], idle = 1, 0
            continue
        weights[uncovered] += 1
        allowed = rules.swaps(chosen)
        options = np.flatnonzero(rtt_ms[uncovered[rng.integers(len(uncovered))]] < radius_ms)
        if not len(options):
            break  # no candidate is nearer to this client, so the radius is the least
        options = rng.permutation(options[allowed[:, options].any(axis=0)])[:_TRIED]
        idle, work = idle + 1, work + (len(options) + len(chosen)) * len(rtt_ms)
        if not len(options):
            continue
        exposed = weights * (counts == covered)  # [place, client], were that replica to go
        missed = exposed @ (by_candidate[options] >= radius_ms).T.astype(np.float32)
        # Undoing the last swap is the last resort.
        undoes = (np.arange(len(chosen)) == last_place)[:, None] | (options == last_left)
        missed = np.where(allowed[:, options], missed + undoes * weights.sum(), np.inf)
        last_place, option = divmod(int(missed.argmin()), len(options))
        last_left, chosen[last_place] = chosen[last_place], int(options[option])
    return best
