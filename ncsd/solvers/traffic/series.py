"""SLRR over a series of intervals, and its two weights by cross-validation over links."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.traffic.entropy import IntervalFit, fit_entropy
from ncsd.solvers.traffic.loads import NOISE_FLOOR
from ncsd.solvers.traffic.network import RoutedNetwork
from ncsd.solvers.traffic.slrr import Slrr, WarmStart

MAX_FOLDS = 100
_MAX_WEIGHT = 1e6
_WEIGHTS = (100.0, 10.0, 1.0)  # the first is used where nothing can be held out
_MONTE_CARLO_SHARE = 0.1
_TRIAL_TOLERANCE = 1e-3
_TRIAL_INTERVALS = 12
_TRIAL_ENTRIES = 20_000  # large networks get fewer trial intervals


@dataclass(frozen=True, kw_only=True)
class SlrrOptions:
    """Settings of the ``slrr`` method. A weight left as None is cross-validated."""

    continuity: float | None = None
    """Weight of the distance from the previous interval's estimate."""
    weekly: float | None = None
    """Weight of the distance from the estimate ``period`` intervals earlier."""
    period: int | None = None
    """Intervals in a week. Without it there is no weekly term."""
    validation: Literal["k-fold", "monte-carlo"] = "k-fold"
    folds: int = 5
    """Groups of links, or random draws of a tenth of the links."""
    seed: int = 0
    tolerance: float = 1e-6
    """Of the largest relative KKT residual."""

    def __post_init__(self) -> None:
        for name, weight in (("continuity", self.continuity), ("weekly", self.weekly)):
            if weight is not None and not 0 <= weight <= _MAX_WEIGHT:
                raise InputError(f"{name} must be between 0 and {_MAX_WEIGHT:g}, not {weight}")
        if self.period is not None and self.period < 1:
            raise InputError(f"period must be at least 1 interval, not {self.period}")
        if self.weekly and self.period is None:
            raise InputError("a weekly weight needs a period: the number of intervals in a week")
        if self.validation not in ("k-fold", "monte-carlo"):
            raise InputError(f"validation is k-fold or monte-carlo, not '{self.validation}'")
        if not 2 <= self.folds <= MAX_FOLDS:
            raise InputError(f"folds must be between 2 and {MAX_FOLDS}, not {self.folds}")
        if self.seed < 0:
            raise InputError(f"seed must not be negative, as {self.seed} is")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance}")


def slrr_series(
    network: RoutedNetwork, loads: Floats, noise: float, options: SlrrOptions, max_iterations: int
) -> Iterator[IntervalFit]:
    """Solve the intervals in order. Each is drawn towards earlier estimates, never later ones.

    The maximum-entropy fit stands in for the previous estimate where there is none, and
    turns noisy loads into ones that some traffic explains.
    """
    warm = WarmStart.cold(network)
    history: list[Floats] = []
    last = np.zeros(len(network.pairs))
    pattern = None
    for row in loads:
        seen = np.isfinite(row)
        if not seen.any():
            history.append(last)
            yield IntervalFit(last, True, 0)
            continue
        if pattern is None or not np.array_equal(seen, pattern):
            pattern, visible = seen, network.only(seen)
            solver = Slrr(visible)
        floor = 0.01 * last.mean() if last.any() else 1.0
        errors = max(noise, NOISE_FLOOR) * row[seen]
        even = fit_entropy(visible, row[seen], errors, last + floor).traffic
        alpha, centre = options.continuity or 0.0, last if last.any() else even
        if options.weekly and options.period and len(history) >= options.period:
            earlier = history[-options.period]
            if earlier.any():
                alpha += options.weekly
                centre = centre + options.weekly / alpha * (earlier - centre)
        fit = solver.solve(
            visible.carry(even),
            centre,
            alpha,
            warm,
            tolerance=options.tolerance,
            max_iterations=max_iterations,
        )
        history.append(fit.traffic)
        last = fit.traffic if fit.traffic.any() else last
        yield fit


class Validation:
    """Scores weights by how well the loads of held-out links are predicted from the others."""

    def __init__(self, network: RoutedNetwork, loads: Floats, options: SlrrOptions) -> None:
        self._network = network
        period = options.period or len(loads)
        length = min(max(2, _TRIAL_ENTRIES // network.nodes**2), _TRIAL_INTERVALS, period)
        start = int(np.argmax(np.nansum(loads, axis=1) > 0))
        # A short stretch, followed by the same stretch a week later if the loads reach so far.
        later = loads[start + period : start + period + length]
        self._loads = np.vstack([loads[start : start + length], later])
        self._trial_period = length
        continuity = _WEIGHTS if options.continuity is None else (options.continuity,)
        weekly: tuple[float, ...] = (0.0, *_WEIGHTS[:2]) if len(later) else (0.0,)
        weekly = weekly if options.weekly is None else (options.weekly,)
        self._candidates = [
            replace(options, continuity=c, weekly=w) for c, w in product(continuity, weekly)
        ]
        links = loads.shape[1]
        self._folds = _held_out(links, options) if len(self._candidates) > 1 and links > 1 else []
        self.solves = len(self._candidates) * len(self._folds) * len(self._loads)

    def choose(
        self, noise: float, max_iterations: int, tick: Callable[[], None]
    ) -> tuple[SlrrOptions, float | None]:
        """The best weights, and their NMAE on held-out loads if there was a choice."""
        total = sum(np.nansum(self._loads[:, fold]) for fold in self._folds)
        if not total:
            return self._candidates[0], None
        misses = np.zeros(len(self._candidates))
        for (index, candidate), fold in product(enumerate(self._candidates), self._folds):
            trial = replace(candidate, period=self._trial_period, tolerance=_TRIAL_TOLERANCE)
            shown = np.where(fold, np.nan, self._loads)
            fits = slrr_series(self._network, shown, noise, trial, max_iterations)
            for row, fit in zip(self._loads, fits, strict=True):
                misses[index] += np.nansum(np.abs(self._network.carry(fit.traffic) - row)[fold])
                tick()
        # Rounded, so that a tie is not broken by the solver's tolerance or the loads' unit.
        best = int(np.argmin(np.round(misses / total, 3)))
        return self._candidates[best], float(misses[best] / total)


def _held_out(links: int, options: SlrrOptions) -> list[Bools]:
    rng = np.random.default_rng(options.seed)
    if options.validation == "monte-carlo":
        count = max(1, round(_MONTE_CARLO_SHARE * links))
        return [rng.permutation(links) < count for _ in range(options.folds)]
    groups = rng.permutation(links) % options.folds
    return [groups == group for group in range(min(options.folds, links))]
