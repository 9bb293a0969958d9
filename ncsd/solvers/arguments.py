"""Reading a solver's argument as a matrix."""

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats


def copy_of_matrix(matrix: ArrayLike) -> Floats:
    """A copy that the solver may change. It may hold NaN, but no infinity."""
    try:
        copy = np.array(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("the matrix must be rows of numbers, all of one length") from error
    if copy.ndim != 2 or copy.size == 0 or np.isinf(copy).any():
        raise InputError("the matrix must have rows and columns, and no infinite entry")
    return copy
