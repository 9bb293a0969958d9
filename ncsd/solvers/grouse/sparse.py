"""GROUSE's matrix completion mode: a few passes over the columns of a large sparse matrix."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.grouse.geometry import first_basis, orthonormal
from ncsd.solvers.grouse.tracker import MAX_BASIS_ENTRIES, check_shape
from ncsd.solvers.held_out import Entries

MAX_ENTRIES = 30_000_000

_BATCH = 100  # columns between renewals of the basis and the statistics, at least
_PASS = 2000  # a pass over fewer columns repeats them, to be long enough to judge progress by
_PROOF = 20  # exact batches in a row that end a pass early: each meets a row about once
_WHITENING_FLOOR = 5.0
_LEAST_GAIN = 0.02
_RIDGE = 2.0  # the residual understates the noise, as U was fitted to the same entries
_OUTLIER, _LEAST_OUTLIER = 2.0, 0.3  # an entry's pull stops at this many deviations, or this size


@dataclass(frozen=True)
class Factors:
    """The matrix is about ``left @ right.T``. A row or column with no entry has NaN factors.

    ``residual`` is the misfit on the given entries, relative to them. ``converged`` is false when
    the passes ran out first.
    """

    left: Floats
    right: Floats
    residual: float
    passes: int
    converged: bool


def complete_sparse(
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
    rank: int,
    *,
    shape: tuple[int, int] | None = None,
    tolerance: float = 1e-6,
    max_passes: int = 100,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Factors:
    """Factor the matrix whose entry (``rows[k]``, ``columns[k]``) is ``values[k]``, counted from 0.

    Time and memory grow with the entries given, never with the matrix's area. NaN values are left
    out, and those given twice are averaged. The run ends when a pass's relative residual is under
    ``tolerance``, or when no smaller step lowers it.

    Balzano, Nowak and Recht, "Online identification and tracking of subspaces from highly
    incomplete information", section 4.2.
    """
    if not 0 <= tolerance < 1 or max_passes < 1:
        raise InputError("the tolerance must be from 0 to under 1, and the passes at least 1")
    matrix = _Columns(checked_entries(rows, columns, values, shape))
    check_shape(matrix.height, rank)
    if matrix.width * rank > MAX_BASIS_ENTRIES:
        raise InputError(f"the columns times the rank may be at most {MAX_BASIS_ENTRIES:,}")
    useful = np.flatnonzero(np.diff(matrix.starts) > rank)
    if not len(useful):
        raise InputError(f"no column has more than {rank} entries; lower the rank")
    descent = _Descent(matrix, rank, seed)
    rng = np.random.default_rng(seed)
    passes, converged, before = 0, False, math.inf
    while passes < max_passes and not converged:
        order = [rng.permutation(useful) for _ in range(math.ceil(_PASS / len(useful)))]
        residual = descent.sweep(np.concatenate(order), tolerance)
        passes += 1
        if residual > 0.97 * before:
            descent.gain /= 2
        converged, before = residual <= tolerance or descent.gain < _LEAST_GAIN, residual
        if progress:
            progress(passes, max_passes)
    return Factors(*descent.factors(), passes, converged)


class _Columns:
    """The entries by column, in units of their root mean square."""

    def __init__(self, given: Entries) -> None:
        self.height, self.width = given.shape
        cells, cell = np.unique(given.columns * self.height + given.rows, return_inverse=True)
        peak = float(np.abs(given.values).max()) or 1.0
        means = np.bincount(cell, given.values / peak) / np.bincount(cell)
        size = math.sqrt(means @ means / len(means)) or 1.0
        self.unit, self.values, self.rows = peak * size, means / size, cells % self.height
        self.starts = np.searchsorted(cells, np.arange(self.width + 1) * self.height)

    def each(self, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        ends = self.starts[columns + 1].tolist()
        for start, end in zip(self.starts[columns].tolist(), ends, strict=True):
            yield self.rows[start:end], self.values[start:end]


def checked_entries(
    rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int] | None
) -> Entries:
    """Without those that are NaN."""
    given = np.asarray(values, dtype=np.float64)
    if given.ndim != 1 or not given.shape == np.shape(rows) == np.shape(columns):
        raise InputError("rows, columns and values must be three lists of one length")
    if len(given) > MAX_ENTRIES:
        raise InputError(f"{len(given):,} entries are too many: the limit is {MAX_ENTRIES:,}")
    if np.isinf(given).any():
        raise InputError(f"entry {np.argmax(np.isinf(given)) + 1} is infinite")
    if not (seen := ~np.isnan(given)).any():
        raise InputError("every entry of the matrix is missing")
    row, height = _indices("row", rows, shape[0] if shape else None)
    column, width = _indices("column", columns, shape[1] if shape else None)
    return Entries(row, column, given, (height, width)).only(seen)


def _indices(kind: str, given: ArrayLike, count: int | None) -> tuple[Ints, int]:
    indices = np.asarray(given)
    limit = min(count or MAX_BASIS_ENTRIES, MAX_BASIS_ENTRIES)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= limit:
        raise InputError(f"each {kind} must be a whole number from 0 to {limit - 1:,}")
    return indices.astype(np.intp), count or int(indices.max()) + 1


class _Descent:
    """The tracker's self-tuning step, touching only a column's own rows of U.

    Turning U k by the angle arctan(|r| |k|) spans the same subspace as adding r k' to U, so
    orthonormality can wait for the end of a batch.
    """

    def __init__(self, matrix: _Columns, rank: int, seed: int) -> None:
        self.gain = 1.0
        self._matrix = matrix
        self._basis = first_basis(matrix.height, rank, seed)
        self._moment = np.eye(rank) * matrix.height / rank
        self._noise = 1.0
        self._sparsity = matrix.height * matrix.width / len(matrix.values)

    def sweep(self, order: Ints, tolerance: float) -> float:
        """Learn from these columns. The result is their relative residual when they were met."""
        batch = max(_BATCH, int(self._sparsity))
        batches = np.array_split(order, math.ceil(len(order) / batch))
        misfits = []
        for columns in batches:
            misfits.append(self._learn(columns))
            if len(misfits) >= _PROOF and max(misfits[-_PROOF:]) <= tolerance**2:
                return tolerance
        return math.sqrt(np.mean(misfits))

    def factors(self) -> tuple[Floats, Floats, float]:
        matrix, ridge = self._matrix, self._ridge()
        right, misfit = np.full((matrix.width, len(ridge)), np.nan), 0.0
        present = np.flatnonzero(np.diff(matrix.starts))
        for column, (seen, values) in zip(present, matrix.each(present), strict=True):
            _, right[column], residual = self._fit(seen, values, ridge)
            misfit += float(residual @ residual)
        left = np.full_like(self._basis, np.nan)
        left[matrix.rows] = self._basis[matrix.rows]
        root = math.sqrt(matrix.unit)
        return left * root, right * root, math.sqrt(misfit / len(matrix.values))

    def _learn(self, columns: Ints) -> float:
        ridge = self._ridge()
        whitening = self._inverse_moment(_WHITENING_FLOOR)
        limit = max(_OUTLIER * math.sqrt(self._noise), _LEAST_OUTLIER)
        fitted, misfit, count = [], 0.0, 0
        for seen, values in self._matrix.each(columns):
            rows, weights, residual = self._fit(seen, values, ridge)
            axis = whitening @ weights
            axis *= self.gain / max(float(axis @ weights), 0.5)
            self._basis[seen] = rows + residual.clip(-limit, limit)[:, None] * axis
            fitted.append(weights)
            misfit += float(residual @ residual)
            count += len(seen) - len(weights)
        before, self._basis = self._basis, orthonormal(self._basis)
        all_weights = np.array(fitted) @ (before.T @ self._basis)
        self._moment += (all_weights.T @ all_weights / len(fitted) - self._moment) / 2
        self._noise += (misfit / count - self._noise) / 2 + 1e-30
        return misfit / count

    def _fit(self, seen: Ints, values: Floats, ridge: Floats) -> tuple[Floats, Floats, Floats]:
        rows = self._basis[seen]
        gram = rows.T @ rows + ridge
        gram.flat[:: len(gram) + 1] += 1e-13 / self._sparsity
        weights = np.asarray(np.linalg.solve(gram, values @ rows), np.float64)
        return rows, weights, values - rows @ weights

    def _ridge(self) -> Floats:
        return _RIDGE * self._noise * self._inverse_moment(1.0)

    def _inverse_moment(self, noises: float) -> Floats:
        floor = noises * self._noise * self._sparsity + 1e-14 * self._moment.trace()
        return np.linalg.inv(self._moment + floor * np.eye(len(self._moment)))
