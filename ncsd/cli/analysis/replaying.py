"""``ncsd evaluate --minutes``: running the replays, and putting their figures together."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ncsd.cli.terminal import progress
from ncsd.errors import InputError
from ncsd.files import write_arrays
from ncsd.limits import ModelName
from ncsd.simulation.baselines.live import ROAMERS
from ncsd.simulation.evaluator import mean_score
from ncsd.simulation.replay import Moment, check, replay, seconds_of
from ncsd.solvers.arrays import Floats

_OURS: tuple[ModelName, ...] = get_args(ModelName)


def models_of(wanted: str) -> list[str]:
    """Those that are named, then the baselines and the model whose probes they get."""
    names = [name.strip().lower() for name in wanted.split(",")]
    if unknown := set(names) - {*_OURS, *ROAMERS, "all"}:
        choices = ", ".join([*_OURS, *ROAMERS])
        raise InputError(
            f"with --minutes there is no model {min(unknown)!r}; choose from {choices} or all"
        )
    names = list(_OURS) if "all" in names else names
    return list(dict.fromkeys([*names, *([] if set(names) & set(_OURS) else ["auto"]), *ROAMERS]))


def run_replays(
    series: Floats,
    names: Sequence[str],
    minutes: float,
    seeds: range,
    save: Path | None,
    **options: Any,
) -> list[dict[str, Any]]:
    ours = [model for name in names for model in _OURS if model == name]
    check(series.shape[1], minutes, options["references"], options["sweep"])
    if save and (len(ours) > 1 or names[0] in ROAMERS):
        raise InputError("--save holds the answers of one of ncsd's models; name it with --model")
    results: dict[str, dict[str, Any]] = {}
    with progress("replaying") as show:
        total = len(ours) * len(seeds) * seconds_of(minutes)
        done = iter(range(1, total + 1))
        for model in ours:
            started, runs = time.perf_counter(), []
            for seed in seeds:
                run = replay(
                    series,
                    minutes,
                    model,
                    seed=seed,
                    on_second=lambda: show(next(done), total),
                    **options,
                )
                runs.append(run.moments)
                if save and seed == seeds[0]:
                    write_arrays(save, **run.arrays())
            for name in (model, *ROAMERS):
                by_time = [_figures(name, moments) for moments in zip(*runs, strict=True)]
                elapsed = {
                    "elapsed_s": (time.perf_counter() - started) / len(seeds)
                    if name == model
                    else np.nan
                }
                results.setdefault(
                    name, {"model": name, **by_time[-1], **elapsed, "by_time": by_time}
                )
    return [results[name] for name in names]


def _figures(name: str, moments: Sequence[Moment]) -> dict[str, Any]:
    """Of one moment, as the mean over the seeds."""

    def mean(field: str) -> float:
        return float(np.mean([getattr(moment, field) for moment in moments]))

    figures = {"minutes": moments[0].minutes, "probes_per_host": mean("probes")}
    figures |= asdict(mean_score(moment.scores[name] for moment in moments))
    if name in ROAMERS:
        return figures
    return figures | {
        "measured_share": mean("measured"),
        "measured_coverage": mean("measured_coverage"),
        "predicted": asdict(mean_score(moment.model for moment in moments)),
    }
