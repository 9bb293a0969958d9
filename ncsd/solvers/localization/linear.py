"""Solves the sparse positive definite systems of a range graph, whatever its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

from ncsd.solvers.arrays import Floats

_DENSE_SIZE = 400
_BANDED_WORK = 2e9  # size times the band squared
_WIDE_BAND = 0.2  # of the size


def solver(matrix: Any, diagonal: Floats | float) -> Callable[[Floats], Floats]:
    """Solves (matrix + diagonal) x = b.

    Ranges between near points give a narrow band, which factors cheaply. Ranges across a large
    field would fill a factor, but are well conditioned, which suits conjugate gradients.
    """
    size = matrix.shape[0]
    diagonal = diagonal + 1e-13 * matrix.diagonal()  # rounding must not make it indefinite
    if size <= _DENSE_SIZE:
        factor = cho_factor(matrix.toarray() + np.diag(diagonal), check_finite=False)
        return lambda b: cho_solve(factor, b, check_finite=False)
    system = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    order = reverse_cuthill_mckee(system, symmetric_mode=True)
    ranks = np.argsort(order)
    columns = np.repeat(ranks, np.diff(system.indptr))
    depths = ranks[system.indices] - columns
    band = int(depths.max()) + 1
    if size * band**2 <= _BANDED_WORK:
        lower, below = np.zeros((band, size), order="F"), depths >= 0
        lower[depths[below], columns[below]] = system.data[below]
        banded = cholesky_banded(lower, overwrite_ab=True, lower=True, check_finite=False)
        return lambda b: cho_solve_banded((banded, True), b[order], check_finite=False)[ranks]
    if np.maximum.reduceat(depths, system.indptr[:-1]).mean() > _WIDE_BAND * size:
        scaling = sparse.diags_array(1 / system.diagonal())
        return lambda b: cg(system, b, rtol=1e-10, maxiter=2_000, M=scaling)[0]
    options: Any = {"SymmetricMode": True}
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
