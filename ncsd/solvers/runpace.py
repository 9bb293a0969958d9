"""RUN-PACE: robust principal components with a non-negative low-rank part."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arguments import copy_of_matrix
from ncsd.solvers.arrays import Floats

# The paper's constants: the first penalty is this over the spectral norm, and grows by the second.
FIRST_PENALTY = 1.25
PENALTY_GROWTH = 1.5
# Singular vectors followed beyond the rank, so that one which grows is not missed.
SPARE_VECTORS = 4


@dataclass(frozen=True)
class RunPaceResult:
    """``low_rank + sparse`` is the matrix wherever it was known."""

    low_rank: Floats
    sparse: Floats
    iterations: int
    converged: bool


def run_pace(
    matrix: ArrayLike,
    rank: int,
    *,
    sparsity: float | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
) -> RunPaceResult:
    """Minimise ``|A|_* + sparsity |E|_1`` subject to ``Q = A + E`` and ``A >= 0``.

    Q is ``matrix``, m x n, with NaN for unknown entries, where E costs nothing. At most ``rank``
    singular values of A are kept. ``sparsity`` defaults to ``1 / sqrt(max(m, n))``. B is the
    non-negative copy of A; W and Z are the multipliers of the two equalities over the penalty mu.

    This is Algorithm 3 of Cheng, Guan, Ye, Jiang and Dong, "RNC: A High-Precision Network
    Coordinate System".
    """
    q = copy_of_matrix(matrix)
    if rank < 1 or max_iterations < 1 or not (sparsity is None or sparsity > 0):
        raise InputError("rank, sparsity and max_iterations must be positive")
    known = ~np.isnan(q)
    q[~known] = 0
    unit = np.abs(q).max()
    if unit == 0:
        return RunPaceResult(q, q.copy(), 0, True)
    q /= unit
    sparsity = sparsity or max(q.shape) ** -0.5
    _, singular, right = np.linalg.svd(q, full_matrices=False)
    spectral, basis = singular[0], right[: rank + SPARE_VECTORS].T
    mu = FIRST_PENALTY / spectral
    w = q / (max(spectral, 1 / sparsity) * mu)
    a = b = z = np.zeros_like(q)
    cost = sparsity * known
    goal = tolerance**2 * np.vdot(q, q)
    iterations, converged = 0, False
    while not converged and iterations < max_iterations:
        limit = cost / mu
        wanted = a + np.minimum(np.maximum(q - a + w, -limit), limit)  # Q - E + W
        a, basis = _shrink_singular_values(0.5 * (wanted + b - z), basis, rank, 0.5 / mu)
        z = a + z
        b = np.maximum(z, 0)
        wanted -= a
        misfit = wanted - w  # Q - A - E
        w, z = wanted / PENALTY_GROWTH, (z - b) / PENALTY_GROWTH
        mu *= PENALTY_GROWTH
        iterations += 1
        converged = bool(
            np.vdot(misfit, misfit) < goal and np.vdot(a - b, a - b) <= tolerance**2 * np.vdot(a, a)
        )
    return RunPaceResult(b * unit, (q - a - misfit) * known * unit, iterations, converged)


def _shrink_singular_values(
    matrix: Floats, basis: Floats, rank: int, threshold: float
) -> tuple[Floats, Floats]:
    """The matrix with its largest singular values shrunk, and their right vectors with the spares.

    The matrix changes little between calls, so a power step from the last call's ``basis`` stands
    in for a whole SVD.
    """
    basis = np.linalg.qr(matrix.T.dot(matrix.dot(basis)))[0]
    image = matrix.dot(basis)
    squares, turn = np.linalg.eigh(image.T.dot(image))
    kept = 1 - threshold / np.sqrt(np.maximum(squares[: -rank - 1 : -1], threshold**2))
    basis = basis.dot(turn[:, ::-1])
    right = basis[:, :rank]
    return (matrix.dot(right) * kept).dot(right.T), basis
