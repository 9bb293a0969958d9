"""The RNC paper's two stages: the landmarks together, then each host by itself.

A host's ``vectors`` are its outgoing vector above its incoming one.
"""

import numpy as np

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning.model.sizes import RANK
from ncsd.solvers import nmf, run_pace
from ncsd.solvers.arrays import Floats
from ncsd.solvers.nnls import nnls

# References cannot be this many times farther from each other than the farthest is from the host.
# Vectors that say so are false, and RUN-PACE would take them for the matrix's main component.
IMPLAUSIBLE = 10


def factor_landmarks(rtt_ms: Floats, rng: np.random.Generator) -> Floats:
    """Algorithm 1: each landmark's vectors, from RTTs as [from, to] with NaN for the missing."""
    square = np.where(np.eye(len(rtt_ms)), 0, rtt_ms)
    factors = nmf(run_pace(square, RANK).low_rank, RANK, rng=rng)
    return np.stack([factors.left, factors.right], axis=1)


def join(references: Floats, out_ms: Floats, in_ms: Floats) -> Floats:
    """Algorithm 2: a host's vectors, from its references' and the RTTs to and from them."""
    among = references[:, 0] @ references[:, 1].T
    false = among > IMPLAUSIBLE * max(out_ms.max(), in_ms.max())
    kept = np.maximum(false.mean(axis=0), false.mean(axis=1)) < 0.5
    if kept.any() and not kept.all():
        return join(references[kept], out_ms[kept], in_ms[kept])
    local = np.zeros((len(among) + 1,) * 2)
    local[:-1, :-1], local[-1, :-1], local[:-1, -1] = among, out_ms, in_ms
    proper = run_pace(local, RANK).low_rank
    outgoing = nnls(references[:, 1], proper[-1, :-1])
    return np.minimum([outgoing, nnls(references[:, 0], proper[:-1, -1])], MAX_RTT_MS)


def log_errors(vectors: Floats, peers: Floats, out_ms: Floats) -> Floats:
    """``|log(predicted / measured)|`` from a host to each peer."""
    errors: Floats = np.abs(np.log(np.maximum(peers[:, 1] @ vectors[0], MIN_RTT_MS) / out_ms))
    return errors


def leverage(vectors: Floats, references: Floats) -> Floats:
    """How much of its own measurement each reference's fitted RTT is made of."""
    basis = references[:, 1, vectors[0] > 0]
    if not basis.size:
        return np.zeros(len(references))
    orthogonal = np.linalg.qr(basis)[0]
    share: Floats = np.vecdot(orthogonal, orthogonal)
    return share
