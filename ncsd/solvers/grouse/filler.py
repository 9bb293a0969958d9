"""Fills a stream at the rank that has done best so far, and keeps a score of the fills.

Each tracker has a shadow, from which some of the given entries are hidden. The shadow's fills of
them choose and score, while the tracker that answers learns from every entry.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ncsd.solvers.arrays import Bools, Floats, Ints
from ncsd.solvers.grouse.recent import Blend, Columns
from ncsd.solvers.grouse.tracker import MAX_BASIS_ENTRIES, Tracker, Update
from ncsd.solvers.held_out import CHOOSING, FITTING, SCORING, SHARE, FillScore

RACE_VECTORS = 1000  # after which only the best rank goes on

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
_MEMORY = 60  # vectors
_TIE, _NEGLIGIBLE = 1.03, 1e-3  # an error within this factor and this much more is as good
_HIDDEN = -1  # the role of an entry that is neither fitted nor compared
_RECOVERY, _MOST_REPLAYED = 20, 10_000  # vectors


def ranks_to_try(dimension: int) -> list[int]:
    most = min(dimension - 1, MAX_BASIS_ENTRIES // (5 * dimension))  # five times it covers them all
    return [rank for rank in _RANKS if rank <= max(most, 1)]


class _Runner:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker, self.shadow = tracker, Tracker.restore(tracker.state())
        self.blend = Blend()
        self.miss = 0.0  # lately, of the entries that choose


class Filler:
    """``trackers`` are in order of rank. ``plain`` fills come from the subspace alone."""

    def __init__(
        self, trackers: Sequence[Tracker], *, plain: bool, non_negative: bool, seed: int
    ) -> None:
        self.score = FillScore()
        self.tried: dict[int, float] = {}
        """Each rank's recent error on the entries that choose."""
        self.misses = np.zeros(3)
        """Over the latest vector's entries that score: their size, and both kinds of error."""
        self.blended = False
        self._runners = [_Runner(tracker) for tracker in trackers]
        self._leader, dimension = self._runners[0], trackers[0].dimension
        self._columns, self._shadow_columns = Columns(dimension), Columns(dimension)
        self._roles = _Roles(dimension, seed)
        self._plain, self._floor = plain, 0.0 if non_negative else -math.inf
        self._vectors, self._size = 0, 0.0

    @property
    def tracker(self) -> Tracker:
        return self._leader.tracker

    def update(self, vector: Floats) -> Update:
        updates = [runner.tracker.update(vector) for runner in self._runners]
        update, missing = updates[self._runners.index(self._leader)], np.isnan(vector)
        filled = update.filled.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            filled[missing] = self._fills(self._leader, update.filled, self._columns, missing)
            self.blended = not self._plain and self._columns.lasting
            self._judge(vector, self._roles.draw(missing, self._shadow_columns.counts > 0))
            self._columns.add(vector)
        self._vectors += 1
        if len(self._runners) > 1 and self._size:
            self._choose()
        return replace(update, filled=filled)

    def _fills(self, runner: _Runner, estimate: Floats, columns: Columns, at: Bools) -> Floats:
        fills = estimate[at] if self._plain else runner.blend.fills(estimate, columns, at)
        return np.maximum(fills, self._floor)

    def _judge(self, vector: Floats, roles: Ints) -> None:
        shown, columns = np.where(roles == FITTING, vector, np.nan), self._shadow_columns
        choosing, scoring = roles == CHOOSING, roles == SCORING
        given = vector[choosing]
        self._size += (float(np.abs(given).sum()) - self._size) / _MEMORY
        for runner in self._runners:
            estimate = np.nan_to_num(runner.shadow.update(shown).filled)
            if runner is self._leader:
                fills = self._fills(runner, estimate, columns, scoring)
                truth, means = vector[scoring], columns.means[scoring]
                self.score.add(truth, fills, means)
                self.misses = np.abs([truth, fills - truth, means - truth]).sum(axis=1)
            if len(self._runners) > 1:
                miss = np.abs(self._fills(runner, estimate, columns, choosing) - given).sum()
                runner.miss += (float(miss) - runner.miss) / _MEMORY
            if not self._plain and columns.lasting:
                runner.blend.learn(estimate, columns, choosing, given)
        columns.add(shown)

    def _choose(self) -> None:
        self.tried = {runner.tracker.rank: runner.miss / self._size for runner in self._runners}
        bar = _TIE * min(self.tried.values()) + _NEGLIGIBLE
        good = (runner for runner in self._runners if self.tried[runner.tracker.rank] <= bar)
        self._leader = next(good, self._leader)
        if self._vectors >= RACE_VECTORS:
            self._runners = [self._leader]


class _Roles:
    """Holds entries out in the pattern of the stream's own gaps.

    An entry just after a given one is far easier to fill than the end of an outage. So a column is
    held out for as long as another column's gap lasts. A run of blank vectors leaves nothing to
    hold out while it lasts, and is played again once the trackers have recovered from it.
    """

    def __init__(self, dimension: int, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._roles = np.full(dimension, FITTING)
        self._models = np.arange(dimension)  # for each held column, the one whose gap it copies
        self._missing = np.ones(dimension, bool)
        self._gap_share, self._vectors = 0.0, 0
        self._blanks = 0  # in a row, up to the latest vector
        self._replay: deque[bool] = deque(maxlen=_MOST_REPLAYED)  # True where all is to be hidden

    def draw(self, missing: Bools, known: Bools) -> Ints:
        self._vectors += 1
        self._gap_share += (missing[known].sum() / len(known) - self._gap_share) / self._vectors
        if missing.all():
            self._blanks = min(self._blanks + bool(known.any()), _MOST_REPLAYED)
            return np.full(len(missing), FITTING)
        roles = self._copy_gaps(missing)
        if self._blanks:
            self._replay += [False] * min(self._blanks, _RECOVERY) + [True] * self._blanks
            self._blanks = 0
        if self._replay and self._replay.popleft():
            share = min(SHARE / self._gap_share, 0.5)
            roles = self._rng.choice(
                [CHOOSING, SCORING, _HIDDEN], len(missing), p=[share, share, 1 - 2 * share]
            )
        return np.where(missing | ~known, FITTING, roles)

    def _copy_gaps(self, missing: Bools) -> Ints:
        roles, rng = self._roles, self._rng
        roles[~missing[self._models]] = FITTING
        begun, self._missing = np.flatnonzero(missing & ~self._missing), missing
        if not self._gap_share:  # with no gaps to copy, lone entries will do
            begun = np.arange(len(missing))
        models = np.repeat(begun, rng.poisson(2 * SHARE / (self._gap_share or 1.0), len(begun)))
        models = rng.permutation(models)[: math.ceil(len(missing) / 3)]
        held = rng.permutation(np.flatnonzero(roles == FITTING))[: len(models)]
        roles[held] = rng.choice([CHOOSING, SCORING], len(held))
        self._models[held] = models[: len(held)]
        return roles
