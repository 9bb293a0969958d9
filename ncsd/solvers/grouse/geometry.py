"""Moves on the Grassmannian. A point on it is a basis U, n x d, with orthonormal columns."""

import math

import numpy as np

from ncsd.solvers.arrays import Floats


def first_basis(dimension: int, rank: int, seed: int) -> Floats:
    """A random subspace that holds the constant vector, as most measurements have an offset."""
    spanning = np.random.default_rng(seed).normal(size=(dimension, rank))
    spanning[:, 0] = 1.0
    return np.ascontiguousarray(np.linalg.qr(spanning)[0])


def turn(basis: Floats, weights: Floats, residual: Floats, angle: float) -> None:
    """Equation 12, in place: turn U w towards a residual that is orthogonal to U."""
    along, across = math.sqrt(weights @ weights), math.sqrt(residual @ residual)
    if along < 1e-100 or across < 1e-100:
        return
    axis = weights / along
    move = residual * (math.sin(angle) / across) + (basis @ axis) * (math.cos(angle) - 1)
    basis += np.dot(move[:, None], axis[None, :])


def orthonormal(basis: Floats) -> Floats:
    """The nearest orthonormal basis, so that weights keep their meaning."""
    left, _, right = np.linalg.svd(basis, full_matrices=False)
    nearest: Floats = left @ right
    return nearest
