"""The server's central solve."""

from collections.abc import Sequence

import numpy as np

from ncsd.positioning import geometry, rnc
from ncsd.positioning.position import DIMENSIONS, MAX_EPOCH, MAX_RTT_MS, MIN_RTT_MS, RANK, Position
from ncsd.solvers.arrays import Floats


def solve_landmarks(
    rtt_ms: Floats,
    previous: Sequence[Position | None],
    *,
    epoch: int | None,
    rng: np.random.Generator,
) -> list[Position | None]:
    """Positions for the landmarks."""
    count = len(rtt_ms)
    rtt = np.where((rtt_ms >= MIN_RTT_MS) & (rtt_ms <= MAX_RTT_MS), rtt_ms, np.nan)
    np.fill_diagonal(rtt, np.nan)
    rtt = np.where(np.isnan(rtt), rtt.T, rtt)
    known = ~np.isnan(rtt)
    scale = float(np.median(rtt[known])) if known.any() else 1.0
    epoch = epoch or next((p.epoch for p in previous if p), None)
    kept = {i: p for i, p in enumerate(previous) if p and p.epoch == epoch}
    places = np.abs(rng.normal(0, 0.2 * scale, (count, DIMENSIONS + 1)))
    free = np.ones(count, bool)
    if epoch and (len(kept) == count or len(kept) > 2 * RANK):
        outgoing, incoming = np.zeros((2, count, RANK))
        for i, p in kept.items():
            outgoing[i], incoming[i], free[i] = p.outgoing, p.incoming, False
            places[i] = [*p.point_ms, p.height_ms]
        for i in np.flatnonzero(free):
            if (use := known[i] & ~free).any():
                outgoing[i], incoming[i] = rnc.join(
                    outgoing[use], incoming[use], rtt[i, use], rtt[use, i]
                )
    else:
        epoch = int(rng.integers(1, MAX_EPOCH))
        outgoing, incoming = rnc.factor_landmarks(np.where(np.eye(count), 0, rtt), rng)
    peers = np.broadcast_to(places, (count, *places.shape))
    for _ in range(150):
        moved = geometry.step(places, peers.copy(), np.where(known, rtt, scale), known * 1.0)
        places[free] = moved[free]
    none = np.empty((0, DIMENSIONS)), np.empty(0)
    return [
        Position(epoch, outgoing[i], incoming[i], x[:-1], float(x[-1]), scale, 0.1, 0.1, *none)
        if known[i].any() or count == 1
        else None
        for i, x in enumerate(places)
    ]
