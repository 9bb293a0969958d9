"""Checks the input, settles mu, and solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats
from ncsd.solvers.multitask.gradient import Method, solve
from ncsd.solvers.multitask.reduced import reduce
from ncsd.solvers.multitask.validation import Folds, spreads, validation_path

MAX_SIDE = 10_000  # of the smaller of rows and features, which sets the cost of the reduction
MAX_WEIGHTS = 50_000_000
MAX_FOLDS = 100
_FEWEST_ROWS_TO_VALIDATE = 3


@dataclass(frozen=True)
class Regression:
    weights: Floats
    """Features x targets."""
    intercepts: Floats
    """One for each target; 0 unless asked for."""
    mu: float
    method: str
    rank: int
    objective: float
    gap: float
    """The duality gap: the objective is within this share of the least possible."""
    converged: bool
    iterations: int
    validation: Floats | None = None
    """Where mu was cross-validated, a row (mu, RMS error on held-out rows) for each one tried."""
    r_squared: Floats | None = None
    """Where rows were held out, the share of each target's variance that was predicted there."""

    def predict(self, features: ArrayLike) -> Floats:
        rows = np.asarray(features, dtype=float)
        if rows.shape[-1:] != self.weights.shape[:1]:
            raise InputError(f"features must have {len(self.weights)} columns, not {rows.shape}")
        predicted: Floats = rows @ self.weights + self.intercepts
        return predicted


def regress(
    features: ArrayLike,
    targets: ArrayLike,
    *,
    mu: float | None = None,
    method: Method = "auto",
    intercept: bool = False,
    standardise: bool = False,
    score: bool = False,
    folds: int = 5,
    seed: int = 0,
    tolerance: float = 1e-8,
    max_iterations: int = 50_000,
    progress: Callable[[int, int], None] | None = None,
) -> Regression:
    """Minimise |A W - B|^2 / 2 + mu |W|_*, where |W|_* is the sum of W's singular values.

    ``features`` (A) is rows x features and ``targets`` (B) is rows x targets, NaN where missing.
    ``mu`` is cross-validated over ``folds`` if None. ``intercept`` adds a free constant to each
    target. The run stops at a relative duality gap of ``tolerance``. ``score`` holds rows out
    for ``r_squared`` even where mu is given.

    ``standardise`` fits every feature and target in its own standard deviations from its mean, so
    that their units do not matter. It implies an intercept. The weights apply to the numbers as
    they were given, but mu, the objective and ``validation`` are those of the standardised problem.
    """
    a, b = _checked(features, targets)
    _check_options(mu, method, folds, seed, tolerance, max_iterations)
    if method == "dagp" and np.isnan(b).any():
        raise InputError("dagp needs every target in every row: use papg where some are missing")
    if mu is None and len(a) < _FEWEST_ROWS_TO_VALIDATE:
        raise InputError(f"{len(a)} row(s) are too few to cross-validate: give mu")
    intercept |= standardise
    spread_a, spread_b = (spreads(t) if standardise else np.ones(t.shape[1]) for t in (a, b))
    a, b = a / spread_a, b / spread_b
    unit_a, unit_b = (float(np.nanmax(np.abs(table))) or 1.0 for table in (a, b))
    unit_a, unit_b = (1.0, 1.0) if standardise else (unit_a, unit_b)
    a, b = a / unit_a, b / unit_b
    problem, path, done = reduce(a, b, intercept), None, 0.0

    def advance(share: float) -> None:
        nonlocal done
        done = max(done, min(share, 1.0))
        if progress:
            progress(round(100 * done), 100)

    scaled_mu = (mu or 0.0) / unit_a / unit_b
    r_squared = None
    if (mu is None or score) and problem.pulls.any() and len(a) >= _FEWEST_ROWS_TO_VALIDATE:
        held = Folds(a, b, intercept=intercept, standardise=standardise, count=folds, seed=seed)
        if mu is None:
            path = validation_path(held, problem.pulls, advance)
            scaled_mu = float(path[path[:, 1].argmin(), 0])
            path *= (unit_a * unit_b, unit_b)
        else:
            held.error(scaled_mu, lambda share: advance(0.7 * share))
        r_squared = held.r_squared()
    before = done
    found = solve(
        problem,
        scaled_mu,
        method,
        problem.zeros(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        watch=lambda gap: advance(before + (1 - before) * np.log(gap + 1e-300) / np.log(tolerance)),
    )
    weights, intercepts = problem.model(found.z)
    return Regression(
        weights=weights * (unit_b / unit_a) * spread_b / spread_a[:, None],
        intercepts=intercepts * unit_b * spread_b,
        mu=scaled_mu * unit_a * unit_b if mu is None else mu,
        method=found.method,
        rank=found.rank,
        objective=found.objective * unit_b * unit_b,
        gap=found.gap,
        converged=found.converged,
        iterations=found.iterations,
        validation=path,
        r_squared=r_squared,
    )


def _checked(features: ArrayLike, targets: ArrayLike) -> tuple[Floats, Floats]:
    a, b = np.asarray(features, dtype=float), np.asarray(targets, dtype=float)
    b = b[:, None] if b.ndim == 1 else b
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b) or not a.size or not b.size:
        raise InputError(
            f"features and targets must be tables with the same rows, not {a.shape} and {b.shape}"
        )
    if min(a.shape) > MAX_SIDE:
        raise InputError(f"rows and features cannot both be over {MAX_SIDE:,}, as in {a.shape}")
    if a.shape[1] * b.shape[1] > MAX_WEIGHTS:
        raise InputError(f"features x targets is over the limit of {MAX_WEIGHTS:,} weights")
    for name, table, wrong in (("features", a, ~np.isfinite(a)), ("targets", b, np.isinf(b))):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"{name}[{row}, {column}] is {table[row, column]}")
    if len(empty := np.flatnonzero(np.isnan(b).all(axis=0))):
        raise InputError(f"targets[:, {empty[0]}] has no value")
    return a, b


def _check_options(
    mu: float | None, method: str, folds: int, seed: int, tolerance: float, max_iterations: int
) -> None:
    if mu is not None and not 0 < mu < np.inf:
        raise InputError(f"mu must be above 0, not {mu}")
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not '{method}'")
    if not 2 <= folds <= MAX_FOLDS:
        raise InputError(f"folds must be between 2 and {MAX_FOLDS}, not {folds}")
    if seed < 0:
        raise InputError(f"seed must not be negative, as {seed} is")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be between 0 and 1, not {tolerance}")
    if max_iterations < 1:
        raise InputError(f"the iteration limit must be at least 1, not {max_iterations}")
