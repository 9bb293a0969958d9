"""The sparse sum-of-squares relaxation (Nie, 2009) of sum (squared length - squared range)^2.

Coordinate ``2 * sensor + axis`` is a shift from a rough solution, and a monomial is the sorted
tuple of its coordinates. Each monomial of degree up to 4 in an edge's coordinates is a variable.
"""

from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations_with_replacement, product

import numpy as np

from ncsd.solvers.localization.conic import Program
from ncsd.solvers.localization.relaxations import Task, edge_blocks
from ncsd.solvers.localization.result import Relaxed

Polynomial = dict[tuple[int, ...], float]


def solve_moments(task: Task) -> Relaxed:
    graph, program = task.graph, Program()
    for block in edge_blocks(graph):
        coordinates = [2 * sensor + axis for sensor in block for axis in (0, 1)]
        basis = [m for d in range(3) for m in combinations_with_replacement(coordinates, d)]
        program.semidefinite([[{tuple(sorted(a + b)): 1.0} for b in basis] for a in basis])
    cost: dict[Hashable, float] = defaultdict(float)
    edges = zip(graph.tails.tolist(), graph.heads.tolist(), graph.ranges, strict=True)
    for (a, b, measured), offset in zip(edges, graph.offsets(task.start), strict=True):
        error: Polynomial = defaultdict(float, {(): -(measured**2)})
        for axis in (0, 1):
            gap: Polynomial = {(): offset[axis], (2 * a + axis,): 1.0}
            if b < graph.sensors:
                gap[2 * b + axis,] = -1.0
            for monomial, value in _square(gap).items():
                error[monomial] += value
        for monomial, value in _square(error).items():
            cost[monomial] += value
    program.cost = cost
    converged, iterations = program.solve(1e-12, min(task.max_iterations, 200), task.tick)
    every = range(2 * graph.sensors)
    shifts = program.values((c,) for c in every).reshape(-1, 2)
    variances = program.values((c, c) for c in every).reshape(-1, 2) - shifts**2
    traces = np.maximum(variances.sum(axis=1), 0.0)
    return Relaxed(task.start + shifts, traces, converged, iterations)


def _square(polynomial: Polynomial) -> Polynomial:
    square: Polynomial = defaultdict(float)
    for (a, first), (b, second) in product(polynomial.items(), repeat=2):
        square[tuple(sorted(a + b))] += first * second
    return square
