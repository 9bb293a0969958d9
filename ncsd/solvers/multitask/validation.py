"""Chooses mu by K-fold cross-validation over rows."""

from collections.abc import Callable

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.multitask.gradient import solve
from ncsd.solvers.multitask.reduced import Gapped, reduce

_STEP = 2.0
_MAX_STEPS = 40
_PATIENCE = 3
_WORSE = 1.003  # an error this far over the best is rising, and not merely flat
_FAR_WORSE = 1.05
_NEGLIGIBLE = 1e-3  # mu below this share of the weakest pull changes nothing
_TOLERANCE = 1e-4
_GAPPED_TOLERANCE = 3e-3  # with missing targets the bound lags far behind the objective
_MAX_ITERATIONS = 2_000


def validation_path(
    features: Floats,
    targets: Floats,
    pulls: Floats,
    *,
    intercept: bool,
    folds: int,
    seed: int,
    tick: Callable[[float], None],
) -> Floats:
    """Rows of (mu, RMS error on held-out rows), halving mu until the error has turned upwards.

    Each fit starts from the last. A fold's mu is scaled by its share of the rows.
    """
    groups = np.random.default_rng(seed).permutation(len(features)) % folds
    held = [groups == fold for fold in range(min(folds, len(features)))]
    problems = [reduce(features[~rows], targets[~rows], intercept) for rows in held]
    starts = [problem.zeros() for problem in problems]
    path: list[tuple[float, float]] = []
    pulls = pulls[pulls > 1e-12 * pulls[0]]
    for step in range(_MAX_STEPS):
        mu, squares = pulls[0] / _STEP**step, 0.0
        for fold, (rows, problem) in enumerate(zip(held, problems, strict=True)):
            starts[fold] = solve(
                problem,
                mu * (1 - rows.mean()),
                "auto",
                starts[fold],
                tolerance=_GAPPED_TOLERANCE if isinstance(problem, Gapped) else _TOLERANCE,
                max_iterations=_MAX_ITERATIONS,
            ).z
            weights, intercepts = problem.model(starts[fold])
            squares += np.nansum((features[rows] @ weights + intercepts - targets[rows]) ** 2)
            done = step + (fold + 1) / len(held)
            tick(done / (done + 6))
        path.append((mu, float(np.sqrt(squares / np.isfinite(targets).sum()))))
        errors = np.array(path)[:, 1]
        rising = step - errors.argmin() >= _PATIENCE and errors[-1] > _WORSE * errors.min()
        # After one dominant direction comes a plateau, which ends only when others get their turn.
        reached = np.sum(pulls > path[errors.argmin()][0])
        explored = mu < pulls[min(reached + _PATIENCE, len(pulls) - 1)]
        hopeless = errors[-1] > _FAR_WORSE * errors.min()
        if (rising and (explored or hopeless)) or mu < _NEGLIGIBLE * pulls[-1]:
            break
    return np.array(path)
