"""Completing a table by the model and the rank that best fill entries which were held out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.completion.block import (
    MAX_RANK,
    Completion,
    check_options,
    check_whole,
    checked_matrix,
)
from ncsd.solvers.completion.central import Settings, factorise
from ncsd.solvers.completion.centred import CentredFit
from ncsd.solvers.completion.together import complete_with_agents
from ncsd.solvers.held_out import EXACT, Entries, FillScore, HeldOut, search_rank

_TRIAL_ITERATIONS = 200  # enough to tell ranks apart
_WEIGHTS = (1.0, 0.75, 0.5, 0.25)
_MARGIN = 1.02  # by which a more elaborate model has to win


@dataclass(frozen=True)
class Model:
    rank: int
    centred: bool = False
    weight: float = 1.0
    interpolated: bool = False


@dataclass(frozen=True)
class Judged:
    """``score`` is None where too few entries are given. ``tried`` has each rank's error."""

    completion: Completion
    model: Model
    score: FillScore | None
    tried: dict[int, float]


def complete_judged(
    matrix: Floats,
    rank: int | None,
    settings: Settings,
    *,
    agents: int | None = None,
    fixed_rank: bool = False,
    plain: bool = False,
    non_negative: bool = False,
) -> Judged:
    """Choose on some given entries, score the choice on others, and then fit it to them all.

    With ``sor`` in one place, a ``rank`` is an upper bound unless it is fixed. Agents are
    always ``plain``: they fit the paper's model, with nothing centred or interpolated.
    """
    values = checked_matrix(matrix)
    check_whole(values, 1 if rank is None else rank)
    check_options(settings.method, settings.shrinkage, settings.tolerance, settings.max_iterations)
    bounded = rank is not None and settings.method == "sor" and not fixed_rank
    held = HeldOut(Entries.of_table(values), settings.seed, non_negative)

    def fit(table: Floats, model: Model, how: Settings = settings) -> Completion:
        if model.centred:
            return CentredFit(table, model.rank, how).completion(model.weight, model.interpolated)
        if agents is None:
            return factorise(table, model.rank, bounded, how)[0]
        return complete_with_agents(table, model.rank, agents, **how._asdict())

    whole = None if rank is None else fit(values, Model(rank))
    plain = plain or agents is not None
    if rank is not None and whole and (plain or not held.enough or _is_exact(whole, held.given)):
        model, tried = Model(rank), dict[int, float]()
    else:
        trial = settings._replace(max_iterations=min(settings.max_iterations, _TRIAL_ITERATIONS))
        # A plain fit may be slow to come right, so only a search for the rank cuts it short.
        how = trial if rank is None else settings
        model, tried = _choose_plain(held, rank, lambda table, each: fit(table, each, how))
        if not plain and tried[model.rank] > EXACT:
            other, errors = _choose_centred(held, rank, bounded, trial)
            if _MARGIN * errors[other.rank] < tried[model.rank]:
                model, tried = other, errors
    done, score = whole if whole and not model.centred else fit(values, model), None
    if held.enough:
        score = held.score(fit(held.for_scoring().table(), model).filled[held.scoring.at])
    if non_negative:
        done = replace(done, filled=np.where(np.isnan(values), done.filled.clip(0), values))
    return Judged(done, model, score, tried)


def _is_exact(done: Completion, given: Entries) -> bool:
    """Such a fit stands, since one from fewer entries may miss it.

    The misfit is held against a usual column: against all, a column of Unix times would hide it.
    """
    unit = np.abs(given.values).max() or 1.0
    sizes = np.sqrt(np.bincount(given.columns, (given.values / unit) ** 2))
    determined = len(given.values) > done.rank * (sum(given.shape) - done.rank)
    return determined and bool(done.residual * np.linalg.norm(sizes) <= EXACT * np.median(sizes))


def _choose_plain(
    held: HeldOut, rank: int | None, fit: Callable[[Floats, Model], Completion]
) -> tuple[Model, dict[int, float]]:
    table = held.for_choosing().table()

    def error_of(rank: int) -> float:
        return held.error(fit(table, Model(rank)).filled[held.choosing.at])

    if rank is not None:
        return Model(rank), {rank: error_of(rank)}
    best, errors = search_rank(error_of, held.highest_rank(MAX_RANK))
    return Model(best), errors


def _choose_centred(
    held: HeldOut, rank: int | None, bounded: bool, settings: Settings
) -> tuple[Model, dict[int, float]]:
    table, models = held.for_choosing().table(), {}

    def error_of(rank: int) -> float:
        fit = CentredFit(table, rank, settings)
        errors = {
            way: held.error(fit.completion(*way).filled[held.choosing.at])
            for way in product(_WEIGHTS, (False, True))
        }
        best = min(errors, key=lambda way: errors[way] * _MARGIN ** way[1])
        models[rank] = Model(rank, True, *best)
        return errors[best]

    if rank is None or bounded:
        rank, errors = search_rank(error_of, held.highest_rank(rank or MAX_RANK))
    else:
        errors = {rank: error_of(rank)}
    return models[rank], errors
