"""rho-ESDP by log-barrier coordinate descent, in which a sensor hears only its neighbours.

The objective is that of ``solve_centre``. Sensor i holds its position x and its trace t, and each
edge between sensors holds c = y_ij - x_i . x_j. The edge's squared length is then
|x_i - x_j|^2 + t_i + t_j - 2 c, and its determinant t_i t_j - c^2. A sensor takes a Newton step
in its x, its t and its edges' c. Sensors of one colour share no edge, so they step together.
"""

from dataclasses import dataclass

import numpy as np

from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.relaxations import BARRIER_WEIGHT, Task
from ncsd.solvers.localization.result import Relaxed

_FIRST_SLACK = 0.3
_SHRINK = 3.0  # the slack starts wide, where the problem is easy, and narrows by this factor
_STAGE_GAIN = 1e-3  # of the barrier's weight, for each sensor in a sweep
_FINAL_GAIN = 1e-4
_STAGE_SWEEPS = 100
_HALVINGS = 12


@dataclass
class _State:
    x: Floats
    t: Floats
    c: Floats


def solve_descent(task: Task, *, gain: float = _FINAL_GAIN) -> Relaxed:
    """Sweep until the objective falls by less than ``gain`` barrier weights a sensor."""
    graph = task.graph
    # Ranges far beyond their slack would jam the sensors against the barrier.
    missed = np.abs(np.sum(graph.offsets(task.start) ** 2, axis=1) - graph.ranges**2) / task.slack
    widening = max(missed.max(), _FIRST_SLACK / np.median(task.slack), 1.0)
    stages = int(np.ceil(np.log(widening) / np.log(_SHRINK)))
    traces = np.zeros(graph.size)
    traces[: graph.sensors] = np.median(task.slack) * _SHRINK**stages
    state = _State(graph.with_anchors(task.start), traces, np.zeros(len(graph.ranges)))
    colours = graph.colours()
    groups = [_Group(graph, colours == colour) for colour in range(colours.max() + 1)]
    sweeps, settled = 0, False
    for stage in range(stages, -1, -1):
        slack, settled = task.slack * _SHRINK**stage, False
        last = min(sweeps + _STAGE_SWEEPS, task.max_iterations) if stage else task.max_iterations
        enough = (_STAGE_GAIN if stage else gain) * BARRIER_WEIGHT * graph.sensors
        while sweeps < last and not settled:
            settled = sum(group.step(state, slack) for group in groups) < enough
            sweeps += 1
            task.tick(sweeps / (sweeps + 150))
    return Relaxed(state.x[: graph.sensors], state.t[: graph.sensors], settled, sweeps)


class _Group:
    """Sensors of one colour, with a spoke for each of their edges."""

    def __init__(self, graph: RangeGraph, chosen: Bools) -> None:
        owners, self._others, self._edges = graph.spokes(chosen)
        self._sensors, self._starts, self._owner = np.unique(
            owners, return_index=True, return_inverse=True
        )
        self._squares = graph.ranges[self._edges] ** 2
        self._inner = graph.inner[self._edges].astype(float)

    def _sum(self, per_spoke: Floats) -> Floats:
        return np.add.reduceat(per_spoke, self._starts)

    def step(self, state: _State, slack: Floats) -> float:
        """Move these sensors, and return how far the objective fell."""
        mine = _State(state.x[self._sensors], state.t[self._sensors], state.c[self._edges])
        around = (state.x[self._others], state.t[self._others], slack[self._edges])
        before = self._cost(mine, *around)
        move = self._newton(mine, *around)
        length = np.ones(len(before))
        for attempt in range(_HALVINGS + 1):
            trial = _State(
                mine.x + length[:, None] * move.x,
                mine.t + length * move.t,
                mine.c + length[self._owner] * move.c,
            )
            after = self._cost(trial, *around)
            worse = ~(after <= before + 1e-12)
            if not worse.any():
                break
            length[worse] *= 0.4 if attempt < _HALVINGS - 1 else 0.0
        state.x[self._sensors], state.t[self._sensors] = trial.x, trial.t
        state.c[self._edges] = trial.c
        return float(np.sum(before - after))

    def _terms(
        self, mine: _State, x: Floats, t: Floats, slack: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each spoke's offset, signed excess in slacks, and determinant (1 at an anchor)."""
        offsets, own = mine.x[self._owner] - x, mine.t[self._owner]
        lengths = np.einsum("ij,ij->i", offsets, offsets) + own + t - 2 * mine.c
        error = (lengths - self._squares) / slack
        return offsets, error - error.clip(-1, 1), own * t - mine.c**2 + (1 - self._inner)

    def _cost(self, mine: _State, x: Floats, t: Floats, slack: Floats) -> Floats:
        """NaN or infinite outside the barrier."""
        _, excess, determinants = self._terms(mine, x, t, slack)
        with np.errstate(invalid="ignore", divide="ignore"):
            spokes = excess**2 / 2 - BARRIER_WEIGHT * np.log(determinants)
            return self._sum(spokes) - BARRIER_WEIGHT * np.log(mine.t)

    def _newton(self, mine: _State, x: Floats, t: Floats, slack: Floats) -> _State:
        """Each c meets only its own sensor's x and t, so it is eliminated spoke by spoke."""
        weight = BARRIER_WEIGHT
        offsets, excess, determinants = self._terms(mine, x, t, slack)
        force, stiffness = excess / slack, (excess != 0) / slack**2
        by_t, by_c = t / determinants, -2 * mine.c / determinants  # slopes of log det
        direction = np.column_stack([2 * offsets, np.ones(len(t))])

        slope_c = (-2 * force - weight * by_c) * self._inner
        bend_c = 4 * stiffness + weight * (by_c**2 + 2 / determinants)
        mixed = direction * (-2 * stiffness * self._inner)[:, None]
        mixed[:, 2] += weight * by_t * by_c
        slope = self._sum(direction * force[:, None] - mixed * (slope_c / bend_c)[:, None])
        bend = self._sum(
            np.einsum("i,ij,ik->ijk", stiffness, direction, direction)
            - np.einsum("i,ij,ik->ijk", 1 / bend_c, mixed, mixed)
        )
        outward = weight * (self._sum(by_t) + 1 / mine.t)
        slope[:, 2] -= outward
        bend[:, 2, 2] += weight * (self._sum(by_t**2) + 1 / mine.t**2)
        bend[:, (0, 1), (0, 1)] += 2 * outward[:, None]
        bend[:, (0, 1, 2), (0, 1, 2)] *= 1 + 1e-12

        move = -np.asarray(np.linalg.solve(bend, slope[..., None])[..., 0], dtype=float)
        move_c = -(slope_c + np.einsum("ij,ij->i", mixed, move[self._owner])) / bend_c
        return _State(move[:, :2], move[:, 2], move_c)
