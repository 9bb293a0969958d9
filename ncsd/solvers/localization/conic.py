"""Builds a conic program row by row, and hands it to Clarabel."""

import math
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ncsd.solvers.arrays import Floats

Affine = Mapping[Any, float]
"""A coefficient for each variable, by any name. The name ``ONE`` holds the constant."""
ONE = ()


def plus(first: Affine, second: Affine, times: float = 1.0) -> Affine:
    total = dict(first)
    for name, value in second.items():
        total[name] = total.get(name, 0.0) + times * value
    return total


class Program:
    """Minimise ``cost`` plus half the squares of ``squared``, with expressions held in cones."""

    def __init__(self) -> None:
        import clarabel

        self._clarabel = clarabel
        self.cost: dict[Any, float] = {}
        self.squared: list[Hashable] = []
        self._columns: dict[Hashable, int] = {ONE: 0}
        self._entries: list[tuple[int, int, float]] = []
        self._cones: list[Any] = []
        self._rows = 0
        self._solution: Floats = np.ones(1)

    def nonnegative(self, *rows: Affine) -> None:
        self._add(self._clarabel.NonnegativeConeT(len(rows)), rows)

    def second_order(self, bound: Affine, *vector: Affine) -> None:
        self._add(self._clarabel.SecondOrderConeT(1 + len(vector)), (bound, *vector))

    def below_log(self, low: Affine, argument: Affine) -> None:
        self._add(self._clarabel.ExponentialConeT(), (low, {ONE: 1.0}, argument))

    def semidefinite(self, matrix: Sequence[Sequence[Affine]]) -> None:
        """Clarabel takes the upper triangle by columns, with sqrt(2) off the diagonal."""
        triangle = (
            plus({}, matrix[row][column], 1.0 if row == column else math.sqrt(2))
            for column in range(len(matrix))
            for row in range(column + 1)
        )
        self._add(self._clarabel.PSDTriangleConeT(len(matrix)), triangle)

    def _add(self, cone: Any, rows: Iterable[Affine]) -> None:
        for row in rows:
            for name, value in row.items():
                column = self._columns.setdefault(name, len(self._columns))
                self._entries.append((self._rows, column, value))
            self._rows += 1
        self._cones.append(cone)

    def solve(
        self, tolerance: float, max_iterations: int, tick: Callable[[float], None]
    ) -> tuple[bool, int]:
        """Whether it converged, and its iterations. ``tick`` gets the share of the work done."""
        rows, columns, values = zip(*self._entries, strict=True)
        count = len(self._columns)
        affine = sparse.csc_array((values, (rows, columns)), shape=(self._rows, count))
        linear, quadratic = np.zeros(count), np.zeros(count)
        linear[[self._columns[name] for name in self.cost]] = list(self.cost.values())
        quadratic[[self._columns[name] for name in self.squared]] = 1.0
        settings = self._clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, max_iterations, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.chordal_decomposition_enable = False
        solver = self._clarabel.DefaultSolver(
            sparse.diags_array(quadratic[1:], format="csc"),
            linear[1:],
            -affine[:, 1:],
            affine[:, [0]].toarray().ravel(),
            self._cones,
            settings,
        )
        interrupts: list[BaseException] = []

        watcher = _watch(tick, interrupts)
        next(watcher)
        solver.set_termination_callback(watcher.send)
        found = solver.solve()
        if interrupts:
            raise interrupts[0]
        self._solution = np.nan_to_num(np.concatenate([[1.0], found.x]))
        solved = str(found.status) in ("Solved", "AlmostSolved")
        return solved and found.iterations < max_iterations, found.iterations

    def values(self, names: Iterable[Hashable]) -> Floats:
        return self._solution[[self._columns[name] for name in names]]


def _watch(
    tick: Callable[[float], None], caught: list[BaseException]
) -> Generator[bool, Any, None]:
    """Clarabel swallows what its callback raises, so Ctrl-C is caught here, and stops it.

    A plain function would be interrupted on entry; a generator resumes inside its ``try``.
    """
    while True:
        try:
            while True:
                info = yield bool(caught)
                tick(info.iterations / (info.iterations + 12))
        except KeyboardInterrupt as interrupt:
            caught.append(interrupt)
