"""Dec-GS and Dec-SOR: one agent's side of the consensus, with no I/O."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError, NcsdError
from ncsd.solvers.arrays import Floats
from ncsd.solvers.completion.block import (
    MAX_ITERATIONS,
    TOLERANCE,
    Block,
    Completion,
    Method,
    check_options,
    check_rank,
    checked_matrix,
)
from ncsd.solvers.completion.graph import Graph

_OMEGA_STEP = 0.1  # the paper's delta
_STILL = 1e-3  # of the misfit, an iteration: the end on noisy data
_COUPLING = 3.0  # the sum of beta over an agent's edges at first, where its degree is typical
_WINDOW = 20  # iterations between looks at whether an edge's two ends are nearing each other
_STIFFEN, _STIFFEST = 1.3, 30.0  # beta's growth when they are not, and its growth in all
_WIDE = (0.005, 0.02)  # radians between two copies: any less is slow progress, not oscillation
_BASIS_ITERATIONS, _LEAST_BASIS_WEIGHT = 30, 0.2
_LARGEST = 1e12  # no entry of a sound factor comes near it, since the columns are normalised


@dataclass(frozen=True)
class Share:
    """All that an agent tells its neighbours in one iteration.

    ``factor`` is its copy of the public X. ``calm`` is n when every agent within n - 1 edges was
    settled at the last that could be heard of it.
    """

    iteration: int
    factor: Floats
    calm: int


class Agent:
    """Holds some columns of W, N x M with NaN where unseen, and agrees on X with its neighbours.

    Drive it by sending ``share()`` to each of ``neighbours``, and passing theirs to ``step``, until
    it is ``finished``; then send one last share, which ends the neighbours' runs too. All agents
    need the same graph, number of rows, rank, ``max_iterations`` and ``seed``.

    Ling, Xu, Yin and Wen, "Decentralized low-rank matrix completion", equations 9 to 12. Here each
    edge has its own multiplier, so that it can be dropped, and its own beta, which both ends
    raise while their copies fail to approach: with a fixed one, noisy data oscillates for ever.
    """

    def __init__(
        self,
        name: str,
        graph: Graph,
        columns: ArrayLike,
        rank: int,
        *,
        method: Method = "sor",
        shrinkage: float = 1.0,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        seed: int = 0,
    ) -> None:
        values = checked_matrix(columns)
        rows, width = values.shape
        check_rank(rank, rows)
        check_options(method, shrinkage, tolerance, max_iterations)
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self._block = Block(
            values,
            omega_step=_OMEGA_STEP * (method == "sor"),
            shrinkage=shrinkage,
            agents=len(graph.agents),
        )
        x = np.random.default_rng(seed).normal(size=(rows, rank)) * math.sqrt(width / rank)
        # A row that no agent has seen then stays exactly 0, which is how each can tell.
        self._x: Floats = x * self._block.seen_rows[:, None]
        self._block.start(self._x)

        self._neighbours = graph.neighbours(name)
        degree = len(self._neighbours)
        busier = [max(degree, len(graph.neighbours(other))) for other in self._neighbours]
        self._first_beta = _COUPLING / np.array(busier, dtype=np.float64)
        self._beta = self._first_beta.copy()
        self._multipliers = np.zeros((degree, rows * rank))
        self._discord, self._earlier_discord = np.zeros(degree), np.full(degree, np.inf)
        self._horizon = 2 * graph.radius + 10  # the margin covers detours round lost agents
        # Few columns make a jumpy measure, and all agents have to be still at once.
        self._stillness = _STILL * max(1.0, 5 / math.sqrt(width))
        self._calm = 0
        self._iteration = 0

    @property
    def neighbours(self) -> tuple[str, ...]:
        return tuple(self._neighbours)

    @property
    def iterations(self) -> int:
        return self._iteration

    @property
    def residual(self) -> float:
        """The misfit on this agent's seen entries, relative to them."""
        return self._block.misfit / (self._block.norm or 1.0)

    @property
    def converged(self) -> bool:
        return self._calm >= self._horizon

    @property
    def finished(self) -> bool:
        return self.converged or self._iteration >= self._max_iterations

    def share(self) -> Share:
        return Share(self._iteration, self._x, self._calm)

    def check(self, share: Share) -> None:
        """Refuse a neighbour's share that cannot belong to this iteration of this run."""
        if share.iteration != self._iteration:
            raise InputError(f"it sent iteration {share.iteration} in place of {self._iteration}")
        if share.factor.shape != self._x.shape:
            raise InputError(f"its factor has the shape {share.factor.shape}, not {self._x.shape}")
        if not np.abs(share.factor).max() < _LARGEST:
            raise InputError("its factor holds a number that is too large or not finite")

    def drop(self, neighbour: str) -> None:
        """Go on without a neighbour. With the edge goes its multiplier, so the rest sum to 0."""
        keep = np.arange(len(self._neighbours)) != self._neighbours.index(neighbour)
        self._neighbours.remove(neighbour)
        self._beta, self._first_beta = self._beta[keep], self._first_beta[keep]
        self._discord, self._earlier_discord = self._discord[keep], self._earlier_discord[keep]
        self._multipliers = self._multipliers[keep]
        self._calm = 0

    def step(self, shares: Mapping[str, Share]) -> None:
        """Run one iteration. Pass a share from outside this process through ``check`` first."""
        heard = [shares[neighbour] for neighbour in self._neighbours]
        self._iteration += 1
        if any(share.calm >= self._horizon for share in heard):
            self._calm = self._horizon
            return
        self._x = self._agree(heard)
        if not np.abs(self._x).max() < _LARGEST:
            raise NcsdError("the consensus diverged; try a lower rank, or the method gs")
        self._block.fit(self._x)
        least = min([self._calm, *(share.calm for share in heard)])
        self._calm = least + 1 if self._settled() else 0

    def result(self) -> Completion:
        """This agent's own columns, as they stand."""
        known_rows = (np.count_nonzero(self._x, axis=1) > 0) | self._block.seen_rows
        return self._block.completion(known_rows, self._x.shape[1], self._iteration, self.converged)

    def _agree(self, heard: list[Share]) -> Floats:
        """Equation 10 of the iteration before, which needed these shares, and then equation 9."""
        # X (Y Y' - I) only sets the basis of X, yet it is what pulls the copies apart most.
        weight = max(min(_BASIS_ITERATIONS / self._iteration, 1.0), _LEAST_BASIS_WEIGHT)
        moment = self._block.moment()
        pull = self._x + weight * (self._x @ moment - self._x)
        pull += self._block.descent(self._x)
        if not heard:
            return self._x + (pull - self._x) / (1 + 2 * _COUPLING)  # undamped, X would swing
        gaps = self._x.ravel() - np.array([share.factor.ravel() for share in heard])
        if self._iteration > 1:
            self._multipliers += self._beta[:, None] * gaps
        self._stiffen(gaps)
        # An agent with far more than its share of the data would overshoot without the second.
        inertia = max(2 * float(self._beta.sum()), float(np.linalg.eigvalsh(moment)[-1]))
        tension = (self._multipliers.sum(axis=0) + self._beta @ gaps).reshape(pull.shape)
        agreed: Floats = (pull + inertia * self._x - tension) / (1 + inertia)
        return agreed

    def _stiffen(self, gaps: Floats) -> None:
        """Both ends of an edge see the same gap, so they keep the same beta without a word."""
        self._discord += np.einsum("ij,ij->i", gaps, gaps)
        if self._iteration % _WINDOW:
            return
        apart = gaps.reshape(-1, *self._x.shape)
        singular, axes = np.linalg.svd(self._x - apart / 2, full_matrices=False)[1:]
        widths = np.linalg.norm(apart @ axes.mT, axis=1)
        angles = np.max(widths / (singular + 1e-9 * singular[:, :1] + 1e-300), axis=1)
        trend = self._discord / (self._earlier_discord + 1e-300)
        # Ramps, because rounding could put two machines on either side of a threshold.
        need = np.interp(trend, [0.9, 1.0], [0, 1]) * np.interp(angles, _WIDE, [0, 1])
        self._beta = np.minimum(self._beta * _STIFFEN**need, _STIFFEST * self._first_beta)
        self._discord, self._earlier_discord = np.zeros_like(self._discord), self._discord

    def _settled(self) -> bool:
        # Columns with no more entries than unknowns fit any X, and so have no say.
        spare = self._block.seen.sum(axis=0).max() > self._x.shape[1]
        return not spare or self._block.settled(self._tolerance, self._stillness)
