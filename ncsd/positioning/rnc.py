"""The RNC paper's two stages: landmarks together, then each host by itself."""

import numpy as np
from scipy.optimize import nnls

from ncsd.positioning.position import MAX_RTT_MS, RANK
from ncsd.solvers import nmf, run_pace
from ncsd.solvers.arrays import Floats


def factor_landmarks(rtt_ms: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Algorithm 1: the landmarks' outgoing and incoming vectors."""
    factors = nmf(run_pace(rtt_ms, RANK).low_rank, RANK, rng=rng)
    return factors.left, factors.right


def join(
    outgoing: Floats, incoming: Floats, out_ms: Floats, in_ms: Floats
) -> tuple[Floats, Floats]:
    """Algorithm 2: a host's vectors, from its references' and the RTTs to and from them."""
    local = np.zeros((len(out_ms) + 1,) * 2)
    local[:-1, :-1] = outgoing @ incoming.T
    local[-1, :-1], local[:-1, -1] = out_ms, in_ms
    proper = run_pace(local, RANK).low_rank
    return project(incoming, proper[-1, :-1]), project(outgoing, proper[:-1, -1])


def project(basis: Floats, rtt_ms: Floats) -> Floats:
    """The non-negative vector whose products with the rows of ``basis`` best match the RTTs."""
    try:
        vector = nnls(basis, rtt_ms, maxiter=30 * RANK)[0]
    except RuntimeError:
        vector = np.linalg.lstsq(basis, rtt_ms)[0]
    return np.clip(vector, 0, MAX_RTT_MS)
