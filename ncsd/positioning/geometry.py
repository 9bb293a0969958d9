"""RTT = distance + both heights, fitted in logarithms. Hosts are the leading axis."""

import numpy as np

from ncsd.positioning.position import MAX_RTT_MS, MIN_RTT_MS
from ncsd.solvers.arrays import Floats


def step(own: Floats, peers: Floats, rtt: Floats, weight: Floats) -> Floats:
    """One damped Gauss-Newton step. A place is a point followed by its height."""
    offset = own[:, None, :-1] - peers[..., :-1]
    distance = np.sqrt(np.einsum("bkd,bkd->bk", offset, offset)) + 1e-12
    predicted = distance + own[:, -1:] + peers[..., -1]
    residual = np.log(rtt / predicted)
    weight = weight / np.sqrt(residual**2 + 0.05**2) / (1 + (residual / 0.7) ** 2)
    slope = np.empty_like(peers)
    slope[..., :-1] = offset / (distance * predicted)[..., None]
    slope[..., -1] = own[:, -1:] / predicted
    weighted = (slope * weight[..., None]).transpose(0, 2, 1)
    normal = weighted @ slope
    size = own.shape[1]
    damping = np.empty_like(own)
    damping[:] = 0.02 * np.einsum("bii->b", normal[:, :-1, :-1])[:, None] + 1e-12
    damping[:, -1] = 0.1 * normal[:, -1, -1] + 0.1
    normal += damping[..., None] * np.eye(size)
    move = 0.7 * np.linalg.solve(normal, weighted @ residual[..., None])[..., 0]
    moved: Floats = own + move
    moved[:, -1] = np.maximum(own[:, -1] * np.exp(move[:, -1].clip(-1, 1)), MIN_RTT_MS)
    return moved.clip(-MAX_RTT_MS, MAX_RTT_MS)


def start(peers: Floats, rtt: Floats, rng: np.random.Generator) -> Floats:
    """A place beside the nearest peer."""
    nearest = rtt.argmin()
    place: Floats = peers[nearest] + rng.normal(0, 0.2 * rtt[nearest], peers.shape[1])
    place[-1] = max(0.2 * rtt[nearest], MIN_RTT_MS)
    return place
