"""A host's correction as it is published: a sum of bumps, each centred on a measured peer.

A peer is known here by its bearing: its offset over its straight RTT, and the logarithm of that
RTT. Two peers are then alike when they are close for their distance from the host, so one kernel
serves a LAN and an ocean, at any scale. These constants belong to the position format.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ncsd.positioning.model.geometry import straight_ms
from ncsd.positioning.model.sizes import COORD_SIZE, DIMENSIONS, HEIGHT, POINT
from ncsd.solvers.arrays import Floats

MAX_KNOTS = 96
MAX_MEASURED = 64
# The kernel falls to a quarter across a turn of 1 / TURN radians, or a factor exp(1 / REACH).
TURN = 1.8
REACH = 0.72
# In reading an interval, a host's typical width counts as this many knots beside the target.
WIDTH_PRIOR = 0.8
BEARING_SIZE = DIMENSIONS + 1

# The rows of a table, which has a column for each knot: the bearing, then these three.
SQUARE, WEIGHT, WIDTH = range(BEARING_SIZE, BEARING_SIZE + 3)
Table = NDArray[np.float32]
# Added to each squared bearing, so that rounding cannot make a squared distance negative.
SQUARE_SLACK = 2e-4
_UNUSED = np.zeros((WIDTH + 1, MAX_KNOTS), np.float32)
_UNUSED[SQUARE] = 1e8


def bearings(own: Floats, peers: Floats) -> Floats:
    """How ``own`` sees ``peers``, for coords that broadcast."""
    rtt_ms = straight_ms(own, peers)[..., None]
    direction = (peers[..., POINT] - own[..., POINT]) * (TURN / rtt_ms)
    return np.concatenate([direction, REACH * np.log(rtt_ms)], axis=-1)


def coords_at(own: Floats, seen: Floats) -> Floats:
    """The coords, without traits, that ``own`` sees at these bearings."""
    rtt_ms = np.exp(seen[:, -1] / REACH)
    offset = seen[:, :-1] * (rtt_ms / TURN)[:, None]
    coords = np.zeros((len(seen), COORD_SIZE))
    coords[:, POINT] = own[POINT] + offset
    coords[:, HEIGHT] = np.maximum(rtt_ms - np.linalg.norm(offset, axis=1) - own[HEIGHT], 0)
    return coords


def kernel(distance: Floats) -> Floats:
    """``1 / (1 + distance)^2``, in place: a mixture of exponential kernels of every length."""
    distance += 1
    distance *= distance
    return np.reciprocal(distance, out=distance)


def table_of(rows: NDArray[np.floating]) -> Table:
    """Lay out knots for ``read``. The rows are the bearing, the weight and the width."""
    table, seen = _UNUSED.copy(), rows[:BEARING_SIZE]
    used = table[:, : rows.shape[1]]
    used[:SQUARE], used[WEIGHT:] = seen, rows[BEARING_SIZE:]
    used[SQUARE] = np.vecdot(seen.T, seen.T) + SQUARE_SLACK
    table.flags.writeable = False
    return table


def read(tables: Floats, seen: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Evaluate tables [host, row, knot] at bearings [host, target, bearing].

    Gives, as [host, target]: the log correction, the kernel at the nearest knot, and the sum of
    the nearby knots' widths with the sum of the weights in it.
    """
    near = (-2 * seen) @ tables[:, :SQUARE]
    near += tables[:, None, SQUARE]
    near += np.vecdot(seen, seen)[..., None]
    kernel(np.sqrt(near, out=near))
    correction, nearest = np.vecdot(near, tables[:, None, WEIGHT]), near.max(axis=2)
    near *= near
    return correction, nearest, np.vecdot(near, tables[:, None, WIDTH]), near.sum(axis=2)


def read_roughly(tables: Table, seen: Floats) -> Floats:
    """The first two terms of ``read``, in single precision and a quarter of the time."""
    query = np.ones((len(seen), WIDTH, seen.shape[1]), np.float32)
    query[:, :SQUARE], query[:, WEIGHT] = -2 * seen.transpose(0, 2, 1), np.vecdot(seen, seen)
    rows = tables[:, :WIDTH].transpose(0, 2, 1).copy()
    rows[..., WEIGHT] = 1  # to add the targets' squares
    terms = np.empty((2, *seen.shape[:2]))
    for host, table in enumerate(tables):
        near = rows[host] @ query[host]
        kernel(np.sqrt(near, out=near))
        terms[:, host] = table[WEIGHT] @ near, near.max(axis=0)
    return terms


def read_pair(
    first: Table, second: Table, here: list[float], there: list[float], rtt_ms: float
) -> list[tuple[float, ...]]:
    """``read`` for two hosts at each other, in as few calls of numpy as possible.

    ``here`` and ``there`` are their coords, and ``rtt_ms`` the straight RTT between them.
    """
    scale, reach = 2 * TURN / rtt_ms, -2 * REACH * math.log(rtt_ms)
    turn = [(x - y) * scale for x, y in zip(here[POINT], there[POINT], strict=True)]
    query = np.array([*turn, reach, 1, 0, 0, *[-x for x in turn], reach, 1, 0, 0])
    tables = np.array((first, second), float)
    near = query.reshape(2, 1, -1) @ tables
    near += math.hypot(*turn, reach) ** 2 / 4
    kernel(np.sqrt(near, out=near))
    # The row of squares has served, and its ones now add up the weights.
    tables[:, SQUARE] = 1
    corrections = np.vecdot(near, tables[:, WEIGHT:]).tolist()
    nearest = np.maximum.reduce(near, axis=2).tolist()
    near *= near
    sums = np.vecdot(near, tables[:, SQUARE:]).tolist()
    return [(corrections[i][0], nearest[i][0], sums[i][2], sums[i][0]) for i in (0, 1)]
