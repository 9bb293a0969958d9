"""Solves the sparse positive definite systems of a range graph, whatever its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

from ncsd.solvers.arrays import Floats

_SMALL = 600
_WIDE_BAND = 0.2  # of the matrix's size


def solver(matrix: Any, diagonal: Floats | float) -> Callable[[Floats], Floats]:
    """Solves (matrix + diagonal) x = b.

    Ranges between near points give a narrow band, which factors cheaply. Ranges across the whole
    field would fill a factor, but are well conditioned, which suits conjugate gradients.
    """
    size = matrix.shape[0]
    system = sparse.csc_array(matrix + sparse.diags_array(diagonal * np.ones(size)))
    if size > _SMALL:
        ranks = np.argsort(reverse_cuthill_mckee(system, symmetric_mode=True))
        band = ranks - np.minimum.reduceat(ranks[system.indices], system.indptr[:-1])
        if band.mean() > _WIDE_BAND * size:
            scaling = sparse.diags_array(1 / system.diagonal())
            return lambda b: cg(system, b, rtol=1e-10, maxiter=2_000, M=scaling)[0]
    options: Any = {"SymmetricMode": True}
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
