"""Shortest-path routing from a list of links."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats, Ints

MAX_NODES = 500
MAX_LINKS = 5_000
_TIE = 1e-12  # relative: 0.1 + 0.2 is as short as 0.3
_MAX_WEIGHT_RATIO = 1e9  # beyond it, the lightest link is lost in a tie


def check_size(nodes: int, links: int) -> None:
    if nodes > MAX_NODES or links > MAX_LINKS:
        raise InputError(
            f"the network has {nodes:,} nodes and {links:,} links; "
            f"the limits are {MAX_NODES:,} and {MAX_LINKS:,}"
        )


def route_links(links: ArrayLike, *, weights: ArrayLike | None = None) -> sparse.csr_array:
    """The routing matrix, links x pairs, of shortest paths over directed links.

    ``links`` has a row (from, to) of node numbers for each link; ``weights`` default to 1.
    Each node splits traffic evenly over its equally short next links, as OSPF and IS-IS do.
    A link from a node to itself carries that node's traffic to itself. A pair's column is
    ``origin * nodes + destination``, and is zero where there is no path.
    """
    ends = np.asarray(links)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends) or ends.dtype.kind not in "iu":
        raise InputError("links must be rows of two whole node numbers")
    if ends.min() < 0:
        raise InputError("node numbers start at 0")
    costs = np.ones(len(ends)) if weights is None else np.asarray(weights, dtype=float)
    if costs.shape != (len(ends),) or not np.all(np.isfinite(costs) & (costs > 0)):
        raise InputError(f"weights must be {len(ends)} positive numbers, one for each link")
    if costs.max() > _MAX_WEIGHT_RATIO * costs.min():
        raise InputError(f"weights may differ by a factor of at most {_MAX_WEIGHT_RATIO:g}")
    nodes = int(ends.max()) + 1
    check_size(nodes, len(ends))

    tails, heads = ends.T.astype(np.intp)
    lightest = np.full((nodes, nodes), np.inf)
    np.minimum.at(lightest, (tails, heads), costs)
    distances = dijkstra(sparse.csr_array(np.where(np.isfinite(lightest), lightest, 0.0)))
    blocks = [
        sparse.csr_array(_shares_towards(target, distances[:, target], tails, heads, costs))
        for target in range(nodes)
    ]
    by_origin = np.arange(nodes * nodes).reshape(nodes, nodes).T.ravel()
    return sparse.csr_array(sparse.hstack(blocks, format="csc")[:, by_origin])


def _shares_towards(
    target: int, distance: Floats, tails: Ints, heads: Ints, costs: Floats
) -> Floats:
    """Links x origins: the share of each origin's traffic to the target on each link."""
    nodes = len(distance)
    on_path = np.isfinite(distance[tails]) & (tails != heads)
    on_path &= distance[heads] + costs <= distance[tails] * (1 + _TIE)
    split = on_path / np.maximum(np.bincount(tails[on_path], minlength=nodes), 1)[tails]
    hop = sparse.csr_array((split, (heads, tails)), shape=(nodes, nodes))
    hop.eliminate_zeros()
    passing = arriving = np.eye(nodes)
    while arriving.any():  # shortest paths have no cycle
        arriving = hop @ arriving
        passing = passing + arriving
    shares: Floats = split[:, None] * passing[tails]
    loops = (tails == target) & (heads == target)
    shares[loops, target] = 1 / max(loops.sum(), 1)
    return shares
