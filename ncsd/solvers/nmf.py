"""Non-negative matrix factorisation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arguments import copy_of_matrix
from ncsd.solvers.arrays import Floats


@dataclass(frozen=True)
class NmfResult:
    """``left @ right.T`` approximates the matrix."""

    left: Floats
    right: Floats
    iterations: int
    converged: bool


def nmf(
    matrix: ArrayLike,
    rank: int,
    *,
    rng: np.random.Generator | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 500,
) -> NmfResult:
    """Minimise ``|A - U V^T|_F`` over ``U >= 0`` (m x rank) and ``V >= 0`` (n x rank).

    A is ``matrix``. The method is hierarchical alternating least squares from a random start. It
    stops when a sweep lowers the misfit by less than ``tolerance`` times the norm of A. Matching
    columns of U and V come back with equal norms.
    """
    a = copy_of_matrix(matrix)
    if not a.min() >= 0:
        raise InputError("the matrix must have no negative or missing entry")
    if rank < 1 or max_iterations < 1:
        raise InputError("rank and max_iterations must be positive")
    rng = rng or np.random.default_rng(0)
    unit = a.max() or 1.0
    a /= unit
    u, v = (rng.uniform(0.5, 1.5, (size, rank)) * np.sqrt(a.mean() / rank) for size in a.shape)
    goal, misfit = tolerance * np.linalg.norm(a), np.inf
    iterations, converged = 0, False
    while not converged and iterations < max_iterations:
        _sweep(u, a @ v, v.T @ v)
        _sweep(v, a.T @ u, u.T @ u)
        before, misfit = misfit, float(np.linalg.norm(a - u @ v.T))
        iterations += 1
        converged = bool(before - misfit <= goal)
    balance = np.sqrt(np.linalg.norm(v, axis=0) / np.linalg.norm(u, axis=0))
    return NmfResult(u * balance * unit**0.5, v / balance * unit**0.5, iterations, converged)


def _sweep(factor: Floats, projected: Floats, gram: Floats) -> None:
    """Solve for each column in turn. The floor lets a column that fell to zero come back."""
    for k in range(len(gram)):
        step = (projected[:, k] - factor @ gram[k]) / max(gram[k, k], 1e-30)
        factor[:, k] = np.maximum(factor[:, k] + step, 1e-12)
