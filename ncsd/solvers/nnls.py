"""Non-negative least squares for a few unknowns.

scipy's would cost every node the 40 MB that importing ``scipy.optimize`` takes.
"""

import numpy as np

from ncsd.solvers.arrays import Floats

# A share of the Gram matrix's trace: enough to factor it when columns are dependent.
RIDGE = 1e-13
MAX_PIVOTS = 200
# Whole exchanges that may fail to lower the number of wrong signs, before single ones take over.
PATIENCE = 3


def nnls(a: Floats, b: Floats) -> Floats:
    """Minimise ``|A x - b|`` over ``x >= 0``, by block principal pivoting.

    The unknowns are split into free ones and zeros. Free ones that come out negative, and zeros
    whose gradient is, change sides until there are none.
    """
    gram, target = a.T @ a, b @ a
    size = len(target)
    gram.ravel()[:: size + 1] += RIDGE * gram.trace() or 1
    free, identity = np.ones(size, bool), np.eye(size)
    fewest, patience = size + 1, PATIENCE
    for _ in range(MAX_PIVOTS):
        x = np.linalg.solve(np.where(free & free[:, None], gram, identity), target * free)
        wrong = (np.where(free, x, gram @ x - target) < 0).nonzero()[0]
        if not len(wrong):
            break
        fewest, patience = (len(wrong), PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        free[wrong if patience >= 0 else wrong[-1]] ^= True
    found: Floats = np.maximum(x, 0)
    return found
