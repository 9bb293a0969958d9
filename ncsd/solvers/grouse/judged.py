"""Completing a sparse matrix at the rank that best fills entries which were held out."""

from typing import Any

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.grouse.sparse import Factors, complete_sparse
from ncsd.solvers.grouse.tracker import MAX_BASIS_ENTRIES, MAX_RANK
from ncsd.solvers.held_out import Entries, FillScore, HeldOut, search_rank

_TRIAL_PASSES = 5  # enough to tell ranks apart


def complete_sparse_judged(
    given: Entries, rank: int | None, *, non_negative: bool, seed: int, **options: Any
) -> tuple[Factors, FillScore | None, dict[int, float]]:
    """The factors, their score unless too few entries are given, and each tried rank's error."""
    held, tried = HeldOut(given, seed, non_negative), dict[int, float]()

    def fit(entries: Entries, rank: int, **changed: Any) -> Factors:
        how = options | changed
        return complete_sparse(
            *entries.at, entries.values, rank, shape=given.shape, seed=seed, **how
        )

    if rank is None:
        fitting = held.for_choosing()
        passes = min(options.get("max_passes", _TRIAL_PASSES), _TRIAL_PASSES)
        rank, tried = search_rank(
            lambda rank: held.error(_fills(fit(fitting, rank, max_passes=passes), held.choosing)),
            held.highest_rank(_most(fitting)),
        )
    done, score = fit(given, rank), None
    if held.enough and rank <= _most(rest := held.for_scoring()):
        score = held.score(_fills(fit(rest, rank), held.scoring))
    return done, score, tried


def _most(entries: Entries) -> int:
    """The highest rank that ``complete_sparse`` takes for them."""
    fullest = int(np.bincount(entries.columns).max())
    return min(fullest - 1, MAX_RANK, MAX_BASIS_ENTRIES // max(entries.shape))


def _fills(factors: Factors, wanted: Entries) -> Floats:
    fills: Floats = np.einsum("ij,ij->i", factors.left[wanted.rows], factors.right[wanted.columns])
    return fills
