"""Which of the server's candidates a host takes as references."""

import numpy as np

from ncsd.positioning.model.geometry import distances, straight_ms
from ncsd.positioning.model.sizes import POINT
from ncsd.solvers.arrays import Floats

# A positioned host asks for this many random candidates for each that it takes.
RANDOM_CHOICE = 6
# It asks for this many near ones too many, since some probe it already and would add nothing.
NEAR_SPARES = 6


def least_known(own: Floats, known: Floats, candidates: Floats, count: int) -> list[int]:
    """The candidates that lie farthest from every known peer, for their RTT from the host.

    All are coords. These are the hosts whose RTT the correction is least sure of.
    """
    points, rtt_ms = candidates[:, POINT], straight_ms(own, candidates)
    gap = distances(points, np.vstack([own, known])[:, POINT]).min(axis=1)
    between = distances(points, points)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(best := int(np.argmax(gap / rtt_ms)))
        gap = np.minimum(gap, between[best])
        gap[best] = -np.inf
    return chosen
