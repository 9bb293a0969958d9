"""The convex relaxations, on Clarabel.

Each replaces products of coordinates by variables of their own, and keeps matrices of them
positive semidefinite. The variables are shifts from a rough solution, which changes no solution
and keeps small traces from drowning in large coordinates. An interior-point method ends inside
the set of solutions, so a sensor's trace is zero only if it is the same in all of them.
"""

import heapq
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.localization.conic import ONE, Affine, Program, plus
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.result import Relaxed

Block = tuple[int, ...]
BARRIER_WEIGHT = 0.3  # beside a cost of 1/2 for missing a range by twice its slack


@dataclass(frozen=True)
class Task:
    graph: RangeGraph
    start: Floats
    slack: Floats
    """How far each squared range may be off at no cost: rho."""
    max_iterations: int
    tick: Callable[[float], None]


def edge_blocks(graph: RangeGraph) -> list[Block]:
    """ESDP's blocks: each edge between sensors, and each sensor that is on none."""
    pairs = np.column_stack([graph.tails, graph.heads])[graph.inner]
    alone = np.setdiff1d(np.arange(graph.sensors), pairs)
    return [*map(tuple, pairs.tolist()), *((sensor,) for sensor in alone.tolist())]


def clique_blocks(graph: RangeGraph, largest: int) -> list[Block] | None:
    """SDP's blocks, or None if one would pass ``largest`` sensors.

    A matrix given on a chordal graph has a semidefinite completion exactly when its cliques are
    semidefinite, so the cliques of a minimum-degree elimination stand for the one large matrix.
    """
    around: list[set[int]] = [set() for _ in range(graph.sensors)]
    for a, b in np.column_stack([graph.tails, graph.heads])[graph.inner].tolist():
        around[a].add(b)
        around[b].add(a)
    queue = sorted((len(others), sensor) for sensor, others in enumerate(around))
    holding: list[list[set[int]]] = [[] for _ in around]
    blocks, gone = [], set()
    while queue:
        degree, sensor = heapq.heappop(queue)
        if sensor in gone or degree != len(around[sensor]):
            continue
        if degree >= largest:
            return None
        gone.add(sensor)
        clique = around[sensor] | {sensor}
        is_new = not any(clique <= earlier for earlier in holding[sensor])
        blocks += [tuple(sorted(clique))] * is_new
        for other in around[sensor]:
            around[other] = (around[other] | clique) - {other, sensor}
            holding[other] += [clique] * is_new
            heapq.heappush(queue, (len(around[other]), other))
    return blocks


def solve_semidefinite(task: Task, blocks: Sequence[Block]) -> Relaxed:
    """SDP (Biswas and Ye) or ESDP (Wang, Zheng, Boyd and Ye), by the blocks.

    Minimises the sum of the squared ranges' absolute errors beyond their slack.
    """
    program = Program()
    for block in blocks:
        program.semidefinite(_gram(block))
    for edge, error in enumerate(_errors(task)):
        excess = {("excess", edge): 1.0, ONE: float(task.slack[edge])}
        program.nonnegative(plus(excess, error), plus(excess, error, -1), {("excess", edge): 1.0})
        program.cost["excess", edge] = 1.0
    return _solved(program, task, 1e-10)


def solve_centre(task: Task) -> Relaxed:
    """rho-ESDP (Pong and Tseng): the analytic centre of what meets every range within its slack.

    Minimises sum (excess / slack)^2 / 2 - BARRIER_WEIGHT (sum log det(edge) + sum log trace),
    which has a solution even where the slack is too small for some range.
    """
    program = Program()
    for edge, error in enumerate(_errors(task)):
        room, scaled = {("excess", edge): 1.0, ONE: 1.0}, 1 / task.slack[edge]
        program.nonnegative(plus(room, error, scaled), plus(room, error, -scaled))
        program.squared.append(("excess", edge))
    unit = float(np.median(task.slack))
    for block in {*edge_blocks(task.graph), *((sensor,) for sensor in range(task.graph.sensors))}:
        # What can be taken from the block's corner is at most its Schur complement.
        matrix = _gram(block)
        for a, b in combinations_with_replacement(range(len(block)), 2):
            matrix[a][b] = plus(matrix[a][b], {(block, a, b): -unit})
        program.semidefinite(matrix)
        root: Affine = {(block, 0, 0): 1.0}
        if len(block) == 2:
            mean, half = ({(block, 0, 0): 0.5, (block, 1, 1): sign / 2} for sign in (1, -1))
            root = {(block, "root"): 1.0}
            program.second_order(mean, half, {(block, 0, 1): 1.0}, root)
        program.below_log({(block, "log"): 1.0}, root)
        program.cost[block, "log"] = -BARRIER_WEIGHT * len(block)
    return _solved(program, task, 1e-7)


def _gram(block: Block) -> list[list[Affine]]:
    """The upper triangle of [[Y, X'], [X, I]] on some sensors."""
    rows: list[list[Affine]] = [
        [*({("y", a, b): 1.0} for b in block), {("x", a, 0): 1.0}, {("x", a, 1): 1.0}]
        for a in block
    ]
    blank: list[Affine] = [{} for _ in block]
    return [*rows, [*blank, {ONE: 1.0}, {}], [*blank, {}, {ONE: 1.0}]]


def _errors(task: Task) -> list[Affine]:
    """Each edge's squared length less its squared range."""
    graph = task.graph
    errors: list[Affine] = []
    edges = zip(graph.tails.tolist(), graph.heads.tolist(), graph.ranges, strict=True)
    for (a, b, measured), offset in zip(edges, graph.offsets(task.start), strict=True):
        error: dict[Hashable, float] = {ONE: offset @ offset - measured**2, ("y", a, a): 1.0}
        error |= {("x", a, axis): 2 * offset[axis] for axis in (0, 1)}
        if b < graph.sensors:
            error |= {("x", b, axis): -2 * offset[axis] for axis in (0, 1)}
            error |= {("y", b, b): 1.0, ("y", a, b): -2.0}
        errors.append(error)
    return errors


def _solved(program: Program, task: Task, tolerance: float) -> Relaxed:
    converged, iterations = program.solve(tolerance, min(task.max_iterations, 200), task.tick)
    sensors = range(task.graph.sensors)
    shifts = program.values(("x", s, axis) for s in sensors for axis in (0, 1)).reshape(-1, 2)
    traces = program.values(("y", s, s) for s in sensors) - np.sum(shifts**2, axis=1)
    return Relaxed(task.start + shifts, np.maximum(traces, 0.0), converged, iterations)
