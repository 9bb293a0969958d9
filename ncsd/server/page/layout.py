"""Laying coordinates out flat, and grouping them into clusters."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist, pdist

from ncsd.solvers.arrays import Floats, Ints

_FLATTEN_STEPS = 80
_PLACE_STEPS = 8
# Hosts are in one cluster if they are closer than this share of the fleet's span.
_CLUSTER_SPAN = 0.3
_TINY_MS = 1e-9


def flatten(points_ms: Floats) -> Floats:
    """Spots in a plane whose distances are close to the points', with the long axis level."""
    spots = _principal(points_ms)
    wanted = cdist(points_ms, points_ms)
    weights = _weights(wanted)
    for _ in range(_FLATTEN_STEPS):
        spots = _relax(spots, spots, wanted, weights)
    return _principal(spots)


def place(points_ms: Floats, guides_ms: Floats, guide_spots: Floats) -> tuple[Floats, Ints]:
    """Each point's spot among guides that have theirs, and the guide that it is nearest to."""
    wanted = cdist(points_ms, guides_ms)
    nearest, weights = wanted.argmin(axis=1), _weights(wanted)
    spots = guide_spots[nearest]
    for _ in range(_PLACE_STEPS):
        spots = _relax(spots, guide_spots, wanted, weights)
    return spots, nearest


def align(spots: Floats, rows: list[int], earlier: Floats) -> Floats:
    """The spots, turned and moved so that those in ``rows`` lie close to where they were."""
    here, there = spots[rows].mean(axis=0), earlier.mean(axis=0)
    turn, _ = orthogonal_procrustes(spots[rows] - here, earlier - there)
    aligned: Floats = (spots - here) @ turn + there
    return aligned


def cluster(points_ms: Floats, heights_ms: Floats, across: Floats) -> tuple[Ints, list[int]]:
    """Each point's cluster, and an order of the points that keeps every subcluster together.

    Of two branches, the one that lies further left by ``across`` comes first.
    """
    if len(points_ms) < 2:
        return np.zeros(len(points_ms), int), list(range(len(points_ms)))
    apart_ms = pdist(points_ms)
    tree = hierarchy.linkage(apart_ms, "average")
    # Distances below the access delays are noise: one LAN is one cluster.
    cut_ms = max(_CLUSTER_SPAN * np.quantile(apart_ms, 0.9), 4 * np.median(heights_ms))
    branches = [[row] for row in range(len(points_ms))]
    for pair in tree[:, :2].astype(int).tolist():
        left, right = sorted((branches[k] for k in pair), key=lambda rows: across[rows].mean())
        branches.append(left + right)
    return hierarchy.fcluster(tree, cut_ms, "distance").astype(int), branches[-1]


def _principal(points: Floats) -> Floats:
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    spots: Floats = centred @ axes
    return spots


def _weights(wanted: Floats) -> Floats:
    """Short distances count most, as in Sammon's mapping, so a wild point bends nothing."""
    weights = 1 / (wanted + 0.05 * np.median(wanted) + _TINY_MS)
    shares: Floats = weights / weights.sum(axis=1, keepdims=True)
    return shares


def _relax(spots: Floats, guides: Floats, wanted: Floats, weights: Floats) -> Floats:
    """Move each spot to the weighted mean of where each guide would have it."""
    apart = cdist(spots, guides)
    push = np.divide(weights * wanted, apart, out=np.zeros_like(apart), where=apart > _TINY_MS)
    moved: Floats = (weights - push) @ guides + push.sum(axis=1, keepdims=True) * spots
    return moved
