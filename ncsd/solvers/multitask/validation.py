"""K-fold cross-validation over rows, which chooses mu and scores each target."""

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


def spreads(table: Floats) -> Floats:
    """Each column's standard deviation, or 1 where it is constant or empty."""
    deviations = np.ma.masked_invalid(table).std(axis=0).filled(0.0)
    varied: Floats = np.where(
        deviations > 1e-12 * np.nansum(np.abs(table), axis=0) / len(table), deviations, 1.0
    )
    return varied


class Folds:
    """Fits to all rows but one group's, each standardised by its own rows if that is asked for."""

    def __init__(
        self,
        features: Floats,
        targets: Floats,
        *,
        intercept: bool,
        standardise: bool,
        count: int,
        seed: int,
    ) -> None:
        self._features, self._targets = features, targets
        groups = np.random.default_rng(seed).permutation(len(features)) % count
        self._held = [groups == fold for fold in range(min(count, len(features)))]
        self._scales = [
            [spreads(table[~rows]) if standardise else 1.0 for table in (features, targets)]
            for rows in self._held
        ]
        self._problems = [
            reduce(features[~rows] / a, targets[~rows] / b, intercept)
            for rows, (a, b) in zip(self._held, self._scales, strict=True)
        ]
        self._starts = [problem.zeros() for problem in self._problems]
        self._squares: list[Floats] = []  # for each mu that was tried, folds x targets

    def error(self, mu: float, tick: Callable[[float], None]) -> float:
        """The RMS error on held-out rows.

        Each fit starts from the last. A fold's mu is scaled by its share of the rows.
        """
        squares = []
        for fold, (rows, problem) in enumerate(zip(self._held, self._problems, strict=True)):
            self._starts[fold] = solve(
                problem,
                mu * (1 - rows.mean()),
                "auto",
                self._starts[fold],
                tolerance=_GAPPED_TOLERANCE if isinstance(problem, Gapped) else _TOLERANCE,
                max_iterations=_MAX_ITERATIONS,
            ).z
            (weights, intercepts), (a, b) = problem.model(self._starts[fold]), self._scales[fold]
            predicted = (self._features[rows] / a @ weights + intercepts) * b
            squares.append(np.nansum((predicted - self._targets[rows]) ** 2, axis=0))
            tick((fold + 1) / len(self._held))
        self._squares.append(np.array(squares))
        return float(np.sqrt(np.sum(squares) / np.isfinite(self._targets).sum()))

    def r_squared(self) -> Floats:
        """Each group is scored at the mu that the others would choose, so it has no say in it."""
        squares = np.array(self._squares)
        by_fold = squares.sum(axis=2)
        chosen = (by_fold.sum(axis=1, keepdims=True) - by_fold).argmin(axis=0)
        return explained(squares[chosen, np.arange(len(chosen))].sum(axis=0), self._targets)


def explained(squared_errors: Floats, targets: Floats) -> Floats:
    """Each target's R squared: 1 is exact, 0 no better than its mean, and NaN for a constant."""
    given = np.ma.masked_invalid(targets)
    total = (given.var(axis=0) * given.count(axis=0)).filled(0.0)
    varies = (given.max(axis=0) > given.min(axis=0)).filled(False)
    shares: Floats = 1 - squared_errors / np.where(varies, total, np.nan)
    return shares


def validation_path(folds: Folds, pulls: Floats, tick: Callable[[float], None]) -> Floats:
    """Rows of (mu, RMS error on held-out rows), halving mu until the error has turned upwards."""
    path: list[tuple[float, float]] = []
    pulls = pulls[pulls > 1e-12 * pulls[0]]

    def advance(share: float) -> None:
        tick((len(path) + share) / (len(path) + share + 6))

    for step in range(_MAX_STEPS):
        mu = pulls[0] / _STEP**step
        path.append((mu, folds.error(mu, advance)))
        errors = np.array(path)[:, 1]
        rising = step - errors.argmin() >= _PATIENCE and errors[-1] > _WORSE * errors.min()
        # After one dominant direction comes a plateau, which ends only when others get their turn.
        reached = np.sum(pulls > path[errors.argmin()][0])
        explored = mu < pulls[min(reached + _PATIENCE, len(pulls) - 1)]
        hopeless = errors[-1] > _FAR_WORSE * errors.min()
        if (rising and (explored or hopeless)) or mu < _NEGLIGIBLE * pulls[-1]:
            break
    return np.array(path)
