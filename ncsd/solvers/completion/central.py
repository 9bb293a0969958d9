"""Cen-GS and Cen-SOR: completion with the whole matrix in one place."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ncsd.solvers.arrays import Floats
from ncsd.solvers.completion.block import (
    MAX_ITERATIONS,
    TOLERANCE,
    Block,
    Completion,
    Method,
    check_options,
    check_whole,
    checked_matrix,
)

_OMEGA_STEP = 0.3  # bolder than an agent's, since no consensus lags behind
_STILL = 2e-4  # of the misfit, an iteration: the end on noisy data
_STALLED = 5e-3  # likewise: time to try a higher rank


class Settings(NamedTuple):
    method: Method = "sor"
    shrinkage: float = 1.0
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    seed: int = 0
    progress: Callable[[int, int], None] | None = None


def complete(
    matrix: ArrayLike,
    rank: int,
    *,
    method: Method = "sor",
    adapt_rank: bool | None = None,
    shrinkage: float = 1.0,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Completion:
    """Fill the NaN entries of W by minimising |X Y - W| over its seen entries.

    W is N x M, X is N x ``rank`` and Y is ``rank`` x M. With ``adapt_rank``, which is the default
    for ``sor``, ``rank`` is an upper bound: the rank starts at 1, and grows whenever progress
    stalls while the residual still holds more than noise. ``shrinkage`` scales a ridge that
    follows the noise. The run ends when the relative misfit is under ``tolerance``, or when the
    estimate has stopped moving.

    Ling, Xu, Yin and Wen, "Decentralized low-rank matrix completion", section 2 and Remark 1.
    """
    values = checked_matrix(matrix)
    check_whole(values, rank)
    check_options(method, shrinkage, tolerance, max_iterations)
    adapt = method == "sor" if adapt_rank is None else adapt_rank
    settings = Settings(method, shrinkage, tolerance, max_iterations, seed, progress)
    return factorise(values, rank, adapt, settings)[0]


def factorise(
    values: Floats, rank: int, adapt: bool, settings: Settings
) -> tuple[Completion, Floats]:
    """What ``complete`` gives for checked input, and X Y, which also covers the seen entries."""
    method, shrinkage, tolerance, max_iterations, seed, progress = settings
    rng = np.random.default_rng(seed)
    block = Block(values, omega_step=_OMEGA_STEP * (method == "sor"), shrinkage=shrinkage)
    x = _strongest(block.residual, 1 if adapt else rank, rng)
    block.start(x)
    iterations, converged, next_trial = 0, False, 0
    while iterations < max_iterations and not converged:
        moment = block.moment()
        x = (x @ moment + block.descent(x)) @ _inverse_root(moment)
        block.fit(x)
        iterations += 1
        converged = block.settled(tolerance, _STILL)
        stalled = tolerance * block.norm < block.misfit and block.settled(0, _STALLED)
        if stalled and x.shape[1] < rank and (converged or iterations >= next_trial):
            extra = _strongest(block.residual, 1, rng)
            if _may_be_signal(block, extra, rank - x.shape[1]):
                x, converged = np.hstack([x, extra]), False
                block.start(x)
            else:
                next_trial = iterations + 20
        if progress:
            progress(iterations, max_iterations)
    done = block.completion(block.seen_rows, x.shape[1], iterations, converged)
    with np.errstate(over="ignore"):
        return done, block.estimate * block.unit


def _inverse_root(moment: Floats) -> Floats:
    """Any invertible matrix gives the same X Y (Lemma 1). This one keeps Y's rows orthonormal."""
    powers, axes = np.linalg.eigh(moment)
    root: Floats = (axes / np.sqrt(np.maximum(powers, 1e-30))) @ axes.T
    return root


def _strongest(matrix: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The leading left singular vectors times their values, roughly, by power iteration."""
    left = matrix @ rng.normal(size=(matrix.shape[1], count))
    for _ in range(10):
        left = matrix @ np.linalg.qr(matrix.T @ np.linalg.qr(left)[0])[0]
    return left


def _may_be_signal(block: Block, direction: Floats, room: int) -> bool:
    """Whether a singular value of the residual passes the largest that white noise would have.

    The noise is read from that same residual. In a small table, a few true components would pass
    for it, so there the caller's rank is trusted.
    """
    rows, columns = block.seen.shape
    edge = 1.1 * (math.sqrt(rows) + math.sqrt(columns)) ** 2 * block.count / block.seen.size
    noise = edge * block.noise_variance
    return bool(np.sum(direction**2) > noise or block.misfit**2 < 3 * min(room, 3) * noise)
