"""The geometric model, and how a host fits its own coord in it.

    RTT = (|point_a - point_b| + height_a + height_b) * exp(s_a s_b - t_a t_b)

s and t are a host's traits. They stay at zero unless hosts fall into kinds that are quicker or
slower among themselves than their points can explain. The fit is in logarithms, so that a 1 ms
pair counts as much as a 200 ms one.

Every array has hosts as its leading axis: a daemon passes one, the evaluator a whole fleet.
"""

from typing import NamedTuple

import numpy as np

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning.model.sizes import COORD_SIZE, DIMENSIONS, HEIGHT, POINT, TRAITS
from ncsd.solvers.arrays import Floats

# A log residual costs its square below SMALL and its size above. Past SLOW (a measurement that is
# too slow) or FAST it is taken for an outlier. Queues and detours only ever add time.
SMALL = 0.08
SLOW = 0.4
FAST = 2.5
# Every host steps at once, so each takes only a share of its damped Gauss-Newton step.
STEP_SHARE = 0.7
POINT_DAMPING = 0.005
HEIGHT_DAMPING = 0.2
# Stands in for the curvature that Gauss-Newton leaves out, which grows with the residuals.
CURVE_DAMPING = 0.5
MOMENTUM = 0.6
# How hard noise draws a host towards peers whose RTT is mostly height. Without it, the hosts of
# a LAN spread out to fit their noise.
COHESION = 2.5
# The ridge on traits, over the root of the number of peers: just above what noise alone can reach.
TRAIT_RIDGE = 1.1
TRAIT_SEED = 0.05
MAX_TRAIT = 1.0
TRAIT_SIGNS = np.array([1.0, -1.0])
# The share of its RTT to one of its nearest peers that each start of a search takes as height.
START_HEIGHTS = np.array([0.2, 0.2, 0.2, 0.7])
START_PEERS = np.array([0, 1, 2, 0])
SEARCH_STEPS = 12


class Ranges(NamedTuple):
    """Peers' coords [host, peer, coord] and RTTs [host, peer]. Padding has a weight of 0."""

    coords: Floats
    rtt_ms: Floats
    weight: Floats


def straight_ms(own: Floats, peers: Floats) -> Floats:
    """Distance plus both heights, for coords that broadcast."""
    offset = own[..., POINT] - peers[..., POINT]
    rtt_ms: Floats = np.sqrt(np.vecdot(offset, offset)) + own[..., HEIGHT] + peers[..., HEIGHT]
    return rtt_ms


def distances(first: Floats, second: Floats) -> Floats:
    """From each row of one matrix to each row of another, without importing ``scipy.spatial``."""
    squares: Floats = first @ (-2 * second.T)
    squares += np.vecdot(first, first)[:, None]
    squares += np.vecdot(second, second)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def affinity(own: Floats, peers: Floats) -> Floats:
    """The log factor that traits add, for coords that broadcast."""
    log_factor: Floats = np.vecdot(own[..., TRAITS] * TRAIT_SIGNS, peers[..., TRAITS])
    return log_factor


def residuals(own: Floats, peers: Floats, rtt_ms: Floats) -> Floats:
    """``log(measured / modelled)``, for coords that broadcast."""
    return np.log(rtt_ms / straight_ms(own, peers)) - affinity(own, peers)


def step(own: Floats, ranges: Ranges, *, polish: bool = False, tolerance: float = 1.0) -> Floats:
    """Each host's coord after one reweighted Gauss-Newton step, with its peers held still.

    ``polish`` adds cohesion and traits. Both would trap a host that is still far from where it
    belongs. ``tolerance`` widens what is not yet taken for an outlier.
    """
    peers, rtt_ms, present = ranges
    height = own[:, HEIGHT, None]
    offset = own[:, None, POINT] - peers[..., POINT]
    distance = np.sqrt(np.vecdot(offset, offset)) + 1e-12
    heights = height + peers[..., HEIGHT]
    inverse = 1 / (distance + heights)
    kinds = peers[..., TRAITS] * TRAIT_SIGNS
    residual = np.log(rtt_ms * inverse) - (kinds @ own[:, TRAITS, None])[..., 0]
    square = residual * residual
    outlier = np.where(residual > 0, (SLOW * tolerance) ** -2, (FAST * tolerance) ** -2)
    weight = present / (np.sqrt(square + SMALL**2) * (1 + square * outlier))

    slope = np.empty(peers.shape)
    slope[..., POINT] = offset * (inverse / distance)[..., None]
    slope[..., HEIGHT] = height * inverse  # by the height's logarithm, which keeps it positive
    slope[..., TRAITS] = kinds if polish else 0
    weighted = slope.transpose(0, 2, 1) * weight[:, None]
    normal, downhill = weighted @ slope, (weighted @ residual[..., None])[..., 0]
    diagonal = normal.reshape(len(own), -1)[:, :: COORD_SIZE + 1]
    damping = CURVE_DAMPING * np.vecdot(weight * np.abs(residual), inverse * inverse) + 1e-18
    diagonal[:, POINT] += (damping + POINT_DAMPING * diagonal[:, POINT].sum(axis=1))[:, None]
    diagonal[:, HEIGHT] += HEIGHT_DAMPING * (diagonal[:, HEIGHT] + 1)
    ridge = TRAIT_RIDGE * np.sqrt(present.sum(axis=1, keepdims=True) + 1)
    diagonal[:, TRAITS] += ridge
    if polish:
        pull = _cohesion(residual, present * inverse, distance, heights)
        diagonal[:, POINT] += pull.sum(axis=1, keepdims=True)
        downhill[:, POINT] -= (pull[:, None] @ offset)[:, 0]
        downhill[:, TRAITS] -= ridge * own[:, TRAITS]
    move = STEP_SHARE * np.linalg.solve(normal, downhill[..., None])[..., 0]
    return _moved(own, move)


def _cohesion(residual: Floats, nearness: Floats, distance: Floats, heights: Floats) -> Floats:
    """The stiffness of a spring to each peer. Its force is steady until the two nearly meet."""
    noise = np.vecdot(np.minimum(np.abs(residual), 0.5), nearness) / (nearness.sum(axis=1) + 1e-18)
    rtt_ms = distance + heights
    force = (COHESION * noise)[:, None] * nearness * heights / rtt_ms
    stiffness: Floats = force / np.sqrt(distance**2 + (0.1 * rtt_ms) ** 2)
    return stiffness


def coast(stepped: Floats, own: Floats, before: Floats) -> Floats:
    """Add a share of the last move, from ``before`` to ``own``, to a step.

    Near peers hold each other tightly, so without this a group finds its way only slowly.
    """
    move = own - before
    move[:, HEIGHT] = np.log(own[:, HEIGHT] / before[:, HEIGHT])
    return _moved(stepped, MOMENTUM * move)


def search(ranges: Ranges, rng: np.random.Generator, current: Floats | None = None) -> Floats:
    """Each host's best coord from several starts beside its nearest peers, and from ``current``."""
    hosts = np.arange(len(ranges.rtt_ms))[:, None]
    order = np.argsort(np.where(ranges.weight > 0, ranges.rtt_ms, np.inf), axis=1)
    peer = order[hosts, START_PEERS % np.maximum((ranges.weight > 0).sum(1, keepdims=True), 1)]
    starts, rtt_ms = ranges.coords[hosts, peer], ranges.rtt_ms[hosts, peer]
    starts[..., POINT] += rng.normal(0, 0.1, (*peer.shape, DIMENSIONS)) * rtt_ms[..., None]
    starts[..., HEIGHT] = START_HEIGHTS * rtt_ms
    starts[..., TRAITS] = rng.normal(0, TRAIT_SEED, starts[..., TRAITS].shape)
    if current is not None:
        starts[..., TRAITS] = current[:, None, TRAITS]
        starts[:, 2] = current
    tries = Ranges(*(part.repeat(len(START_PEERS), axis=0) for part in ranges))
    coords = starts.reshape(-1, COORD_SIZE)
    for number in range(SEARCH_STEPS):
        coords = step(coords, tries, tolerance=3 if number < SEARCH_STEPS // 3 else 1)
    best = loss(coords, tries).reshape(peer.shape).argmin(axis=1)
    found: Floats = coords.reshape(starts.shape)[hosts[:, 0], best]
    return found


def loss(own: Floats, ranges: Ranges) -> Floats:
    """What ``step`` lowers, but for cohesion and the ridge: one figure a host."""
    residual = residuals(own[:, None], ranges.coords, ranges.rtt_ms)
    limit = np.where(residual > 0, SLOW, FAST)
    cost = limit * np.arctan(np.sqrt(residual**2 + SMALL**2) / limit)
    total: Floats = np.vecdot(cost, ranges.weight)
    return total


_HIGHEST = np.array([MAX_RTT_MS] * (DIMENSIONS + 1) + [MAX_TRAIT] * 2)
_LOWEST = np.where(np.arange(COORD_SIZE) == HEIGHT, MIN_RTT_MS / 4, -_HIGHEST)


def in_bounds(coords: Floats) -> Floats:
    """The nearest coords that may be published."""
    bounded: Floats = np.minimum(np.maximum(coords, _LOWEST), _HIGHEST)
    return bounded


def _moved(own: Floats, move: Floats) -> Floats:
    moved = own + move
    moved[:, HEIGHT] = own[:, HEIGHT] * np.exp(np.minimum(np.maximum(move[:, HEIGHT], -1), 1))
    return in_bounds(moved)
