"""The primal and the dual accelerated gradient methods, PAPG and DAGP, on the reduced problem.

From Pong, Tseng, Ji and Ye. Momentum restarts when it points uphill (O'Donoghue and Candes),
which makes both converge linearly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.multitask.reduced import Gapped, Reduced

Method = Literal["auto", "papg", "dagp"]
_CHECK_EVERY = 10


@dataclass(frozen=True)
class Solution:
    z: Floats
    method: str
    rank: int
    objective: float
    gap: float
    converged: bool
    iterations: int


def choose(problem: Reduced, mu: float) -> Method:
    """The method with the smaller bound on its error: its Lipschitz constant times the squared
    distance to its solution. The primal's distance is guessed from ridge regression."""
    if isinstance(problem, Gapped):
        return "papg"
    strengths, pulls = problem.strengths, np.abs(problem.strengths * problem.aims)
    sizes = np.linalg.norm(pulls, axis=1, keepdims=True)
    primal = strengths.max() ** 2 * np.sum((np.maximum(sizes - mu / 2, 0) / strengths**2) ** 2)
    dual = np.sum(np.minimum(problem.pulls, mu) ** 2) / strengths.min() ** 2
    return "papg" if primal < dual else "dagp"


def solve(
    problem: Reduced,
    mu: float,
    method: Method,
    start: Floats,
    *,
    tolerance: float,
    max_iterations: int,
    watch: Callable[[float], None] | None = None,
) -> Solution:
    """Stop when the duality gap, relative to the objective, is within ``tolerance``."""
    if not problem.pulls.size or mu >= problem.pulls[0]:
        zeros, used = problem.zeros(), "papg" if method == "auto" else method
        return Solution(zeros, used, 0, problem.loss(zeros), 0.0, True, 0)
    method = choose(problem, mu) if method == "auto" else method
    squares = problem.strengths**2
    point = start
    if method == "dagp":
        point = problem.gradient(start)
        point = point - _shrink(point, mu)[0]
    previous, theta, earlier_theta = point, 1.0, 1.0
    for iteration in range(1, max_iterations + 1):
        ahead = point + (theta / earlier_theta - theta) * (point - previous)
        previous = point
        if method == "papg":
            step = 1 / squares.max()
            z, values = _shrink(ahead - step * problem.gradient(ahead), step * mu)
            point = z
        else:
            step = squares.min()
            moved = ahead - step * (ahead + problem.strengths * problem.aims) / squares
            # What the projection cuts off tends to -step Z, and is of exactly low rank.
            cut, values = _shrink(moved, mu)
            point, z, values = moved - cut, -cut / step, values / step
        earlier_theta, theta = theta, (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        if np.vdot(ahead - point, point - previous) > 0:
            theta = earlier_theta = 1.0
        if iteration % _CHECK_EVERY and iteration < max_iterations:
            continue
        objective = problem.loss(z) + mu * float(values.sum())
        bound = problem.bound_from(z, mu) if method == "papg" else problem.dual_value(point)
        gap = max(objective - bound, 0.0) / max(abs(bound), 1e-300)
        if watch:
            watch(gap)
        if gap <= tolerance:
            break
    return Solution(z, method, len(values), objective, gap, gap <= tolerance, iteration)


def _shrink(matrix: Floats, by: float) -> tuple[Floats, Floats]:
    """The matrix with each singular value lowered by ``by``, and those that stay above 0."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    values = values[values > by] - by
    return (left[:, : len(values)] * values) @ right[: len(values)], values
