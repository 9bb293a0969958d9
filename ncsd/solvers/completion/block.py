"""Fitting columns W to a factor X: the half of an iteration that all four methods share.

W ~ X Y on the seen entries, R is the residual there and 0 elsewhere, and the paper's
extrapolated matrix is Q = X Y + omega R.

The paper's data is exact. Measured data is overfitted by its least squares, so Y has the ridge of
probabilistic PCA, lambda = the noise variance times the number of columns. The variance is read
from R, so that the ridge vanishes on exact data. At ``shrinkage=0`` every formula is the paper's.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats

Method: TypeAlias = Literal["gs", "sor"]

MAX_ENTRIES = 25_000_000
MAX_RANK = 200
TOLERANCE = 1e-12
MAX_ITERATIONS = 5000

_BRISK = 0.7  # the paper's gamma_min: while the residual shrinks by this factor, omega stays
_PATIENCE = 20  # iterations over which extrapolation has to earn its keep
_OUTLIER = 2.0  # deviations of the noise, beyond which an entry pulls no harder
_LEAST_OUTLIER = 0.1  # of the data's size: clipping smaller errors only slows an exact fit
_RIDGE = 1.5  # times probabilistic PCA's, which counts the doubt in only one of the two factors
_MOST_NOISE = 0.5  # of the data's power: a ridge for more could shrink a poor start to nothing
_LEAST_FREEDOM = 0.1  # the share of the seen entries that always counts as evidence of noise


@dataclass(frozen=True)
class Completion:
    """``filled`` keeps the seen entries. A row or a column with none seen stays NaN.

    ``residual`` is the misfit on the seen entries, relative to them, in the Frobenius norm.
    ``converged`` is false when the iterations ran out first.
    """

    filled: Floats
    rank: int
    residual: float
    iterations: int
    converged: bool


def checked_matrix(matrix: ArrayLike) -> Floats:
    try:
        values = np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("the matrix must be rows of numbers, all of one length") from error
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"the matrix must have rows and columns; its shape is {values.shape}")
    if values.size > MAX_ENTRIES:
        raise InputError(
            f"the matrix has {values.size:,} entries and this method takes {MAX_ENTRIES:,}; "
            "GROUSE completes larger ones"
        )
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0] + 1
        raise InputError(f"row {row}, column {column} is infinite; mark a missing entry with NaN")
    return values


def check_whole(values: Floats, rank: int) -> None:
    """The checks that hold for a whole matrix but not for one agent's columns."""
    if np.isnan(values).all():
        raise InputError("every entry of the matrix is missing")
    check_rank(rank, min(values.shape))


def check_rank(rank: int, side: int) -> None:
    most = min(side, MAX_RANK)
    if not 1 <= rank <= most:
        raise InputError(f"the rank must be from 1 to {most} for this matrix, not {rank}")


def check_options(method: str, shrinkage: float, tolerance: float, max_iterations: int) -> None:
    if method not in get_args(Method):
        raise InputError(f"the method must be gs or sor, not {method!r}")
    if not 0 <= shrinkage <= 100:
        raise InputError(f"the shrinkage must be from 0 to 100, not {shrinkage}")
    if not 0 <= tolerance < 1:
        raise InputError(f"the tolerance must be at least 0 and under 1, not {tolerance}")
    if max_iterations < 1:
        raise InputError(f"at least 1 iteration is needed, not {max_iterations}")


class Block:
    """Some columns, in units of their own root mean square, and their private factor Y."""

    def __init__(
        self, values: Floats, *, omega_step: float, shrinkage: float, agents: int = 1
    ) -> None:
        self._values = values
        self.seen: Bools = ~np.isnan(values)
        self.seen_rows: Bools = np.count_nonzero(self.seen, axis=1) > 0
        self.count = int(self.seen.sum())
        known = np.where(self.seen, values, 0.0)
        peak = float(np.abs(known).max())  # squares of the raw values may overflow or vanish
        self.unit = peak * math.sqrt(np.sum((known / peak) ** 2) / self.count) if peak else 1.0
        self._known = known / self.unit
        self.norm = float(np.linalg.norm(self._known))
        self._omega_step, self._shrinkage, self._agents = omega_step, shrinkage, agents
        self.omega = 1.0
        self._boldness = 1.0
        self._fits = 0
        self._earlier_misfit = math.inf
        self._parameters = 0.0
        self.estimate: Floats = np.zeros_like(known)
        self.residual: Floats = self._known
        self.misfit = self.norm
        self.change = math.inf

    def start(self, x: Floats) -> None:
        """Take X as the first factor, or as one of another rank, and leave Z as it is."""
        completed = self.estimate + self.residual
        self._y = np.linalg.lstsq(x, completed)[0]
        self.estimate = x @ self._y
        self.residual = completed - self.estimate
        self._doubt = np.zeros((x.shape[1], x.shape[1]))
        self.omega, self._fresh = 1.0, True

    @property
    def noise_variance(self) -> float:
        freedom = max(self.count - self._parameters, _LEAST_FREEDOM * self.count, 1.0)
        return self.misfit**2 / freedom

    def moment(self) -> Floats:
        """Y Y', with the uncertainty that the ridge leaves in Y."""
        return self._y @ self._y.T + self._doubt if self.norm else np.eye(len(self._y))

    def descent(self, x: Floats) -> Floats:
        """omega R Y'. With X times the moment it makes Q Y', from which the next X comes."""
        return self.omega * (self.residual @ self._y.T - x @ self._doubt)

    def fit(self, x: Floats) -> None:
        """Update Y and then Z for a new X."""
        rows, columns = self.seen.shape
        left, singular, right = np.linalg.svd(x, full_matrices=False)
        ridge = min(_RIDGE * self._shrinkage * self.noise_variance, _MOST_NOISE) * columns
        ridge += (1e-14 * singular[0]) ** 2 + 1e-200  # makes it the pseudo-inverse
        power = singular**2
        self._doubt = (right.T * (ridge / (power + ridge))) @ right
        solved = (right.T * (singular / (power + ridge))) @ (
            left.T @ (self.estimate + self.omega * self.residual)
        )
        # The ridge is extrapolated along with R, or the solution would depend on omega.
        self._y = solved - (self.omega - 1) * self._doubt @ self._y
        evidence = power * self.count / self.seen.size
        self._parameters = np.sum(evidence / (evidence + ridge)) * (columns + rows / self._agents)

        estimate = x @ self._y
        # The first fit to a new start only repeats it, and its stillness would mean nothing.
        self.change = math.inf if self._fresh else float(np.linalg.norm(estimate - self.estimate))
        self._fresh = False
        self.estimate = estimate
        self.residual = (self._known - estimate) * self.seen
        before, self.misfit = self.misfit, float(np.linalg.norm(self.residual))
        if self._shrinkage:
            limit = max(_OUTLIER * math.sqrt(self.noise_variance), _LEAST_OUTLIER)
            np.clip(self.residual, -limit, limit, out=self.residual)
        self._extrapolate(before)

    def _extrapolate(self, misfit_before: float) -> None:
        """The paper's Remark 1, faded out at the noise floor, where it would jitter for ever."""
        if self.misfit >= misfit_before:
            self.omega = 1.0
        elif self.misfit >= _BRISK * misfit_before:
            self.omega += self._boldness * self._omega_step
        self._fits += 1
        if self._fits % _PATIENCE == 0:
            gaining = self.misfit < 0.95 * self._earlier_misfit
            self._boldness = min(self._boldness * (2 if gaining else 0.5), 1.0)
            self._earlier_misfit = self.misfit

    def settled(self, tolerance: float, stillness: float) -> bool:
        """Whether the fit is exact, or moves by only ``stillness`` times what it cannot explain."""
        return self.misfit <= tolerance * self.norm or self.change <= stillness * self.misfit

    def completion(self, known_rows: Bools, rank: int, iterations: int, done: bool) -> Completion:
        with np.errstate(over="ignore"):
            filled = np.where(self.seen, self._values, self.estimate * self.unit)
        filled[~known_rows] = np.nan
        filled[:, ~self.seen.any(axis=0)] = np.nan
        return Completion(filled, rank, self.misfit / (self.norm or 1.0), iterations, done)
