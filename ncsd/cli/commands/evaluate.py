"""``ncsd evaluate``: score models on a file of measured RTTs."""

import math
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ncsd.cli import daemons
from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.flags import option, under
from ncsd.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from ncsd.errors import InputError
from ncsd.limits import DEFAULT_SWEEP

if TYPE_CHECKING:
    from ncsd.simulation.evaluator import Run
    from ncsd.solvers.arrays import Floats

_fault = under("Faults")
_COLUMNS = {
    "median error": ("median_error", ".3f"),
    "90th percentile": ("p90_error", ".3f"),
    "stretch": ("stretch", ".2f"),
    "in interval": ("coverage", ".1%"),
    "pairs": ("pairs", ","),
    "unanswered": ("unanswered", ","),
    "seconds": ("elapsed_s", ".1f"),
}


def command(
    file: Annotated[Path, typer.Argument(help="A latency matrix, or a series of them.")],
    picks: ColumnFlags,
    model: Annotated[
        str,
        option(
            "auto, refined, rnc, vivaldi, ides, phoenix or dmfsgd; "
            "several joined by commas; or all.",
            "NAME",
        ),
    ] = "auto",
    minutes: Annotated[
        float | None,
        option(
            "Run the daemon's own decisions for so long in virtual time, and score all pairs as "
            "they would be answered, beside vivaldi and a mesh that get the same probes."
        ),
    ] = None,
    sweep: daemons.Sweep = DEFAULT_SWEEP,
    targets: Annotated[
        float,
        option("Make this share of the hosts targets, and score nodes' RTTs to them.", "SHARE"),
    ] = 0.0,
    references: Annotated[int, option("How many references each host has.")] = 32,
    seed: Annotated[int, option("The first seed.", min=0)] = 0,
    seeds: Annotated[int, option("Average this many seeds.", min=1, max=1000)] = 1,
    unit: Annotated[str | None, option("s, ms, us or ns.", default="the file's, or ms")] = None,
    corrupt: Annotated[
        float, _fault("The share of measurements to multiply by --corrupt-factor.", "SHARE")
    ] = 0.0,
    corrupt_factor: Annotated[float, _fault("What corrupts a measurement.")] = 10.0,
    fail: Annotated[
        float, _fault("The share of each host's references that never answer it.", "SHARE")
    ] = 0.0,
    save: Annotated[Path | None, option("Write the first seed's matrices to this .npz.")] = None,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Position the hosts of a latency file, and score the predictions, or a fleet's answers."""
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis import replaying
    from ncsd.files import load_latency
    from ncsd.simulation.evaluator import Corruption, evaluate, model_names

    faults = Corruption(corrupt, corrupt_factor, fail)
    names = model_names(model) if minutes is None else replaying.models_of(model)
    if targets and minutes is not None:
        raise InputError("give --targets or --minutes, not both")
    if save and len(names) > 1 and minutes is None:
        raise InputError("--save holds one model's predictions; name one with --model")
    check_outputs(save, plot, [file], endings=(".npz",))
    with picks.choosing() as choice:
        latency = load_latency(file, unit, choice)
    series = latency.rtt_ms[None] if latency.series is None else latency.series
    _check_range(series)
    setting = {"hosts": series.shape[1], "references": references, "seed": seed, "seeds": seeds}
    setting |= {"slices": len(series)} | (
        {"targets": round(targets * series.shape[1])} if targets else {}
    )
    title = f"{file.name}, {references} references a host"
    if minutes is not None:
        options = {"references": references, "sweep": sweep, "faults": faults}
        with threadpool_limits(1):
            results = replaying.run_replays(
                series, names, minutes, range(seed, seed + seeds), save, **options
            )
        _report_replay(setting | {"minutes": minutes, "sweep": sweep}, results, as_json)
        if plot:
            from ncsd.simulation.plots import plot_learning

            plot_learning(plot, results, title=title)
        return
    results = []
    errors: dict[str, list[Any]] = {name: [] for name in names}
    with progress("evaluating") as show, threadpool_limits(1):
        total = len(names) * seeds * len(series)
        done = iter(range(1, total + 1))
        for name in names:
            started, scores = time.perf_counter(), []
            for each in range(seed, seed + seeds):
                run = evaluate(
                    series,
                    name,
                    references=references,
                    seed=each,
                    faults=faults,
                    targets=targets,
                    on_slice=lambda: show(next(done), total),
                )
                scores.append(run.scores)
                errors[name].append(run.errors[:: 1 + seeds // 10].copy())
                if save and each == seed:
                    _save(save, run)
            results.append(_summary(name, scores, (time.perf_counter() - started) / seeds))
    _report(setting, results, as_json)
    if plot:
        from ncsd.simulation.plots import plot_errors

        plot_errors(plot, errors, title=title)


def _check_range(series: "Floats") -> None:
    from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS

    if beyond := int(((series > MAX_RTT_MS) | ((series > 0) & (series < MIN_RTT_MS))).sum()):
        warn(
            f"{beyond:,} RTTs are not between {MIN_RTT_MS:g} and {MAX_RTT_MS:g} ms, so probes "
            "of them count as lost; check --unit"
        )


def _save(path: Path, run: "Run") -> None:
    from ncsd.files import write_arrays

    predicted, low, high = run.estimate()
    intervals = {} if low is None or high is None else {"low": low, "high": high}
    marks = {"target": run.target} if run.target.any() else {}
    write_arrays(path, predicted=predicted, probed=run.probed, **intervals, **marks)


def _summary(model: str, scores: list[list[Any]], elapsed_s: float) -> dict[str, Any]:
    """One model's figures, from its scores as [seed][slice]."""
    from ncsd.simulation.evaluator import mean_score

    slices = [mean_score(moment) for moment in zip(*scores, strict=True)]
    summary = {"model": model, **asdict(mean_score(slices)), "elapsed_s": elapsed_s}
    if 0 < summary["pairs"] <= summary["unanswered"]:
        summary["stretch"] = math.nan  # the nearest host was chosen without one prediction
    if len(slices) > 1:
        summary["by_slice"] = [asdict(one) for one in slices]
    return summary


def _report(setting: dict[str, int], results: list[dict[str, Any]], as_json: bool) -> None:
    if not any(result["pairs"] or result["unanswered"] for result in results):
        warn("every measured pair was probed, so none is left to score; lower --references")
    for result in results:
        if 2 * result["unanswered"] > result["pairs"]:
            warn(f"{result['model']} has no answer for most pairs, so its scores say little")
    if as_json:
        print_json(setting | (results[0] if len(results) == 1 else {}) | {"models": results})
    else:
        _print_scores(setting, results)
        if "targets" in setting:
            print(
                f"These are from nodes to the {setting['targets']:,} targets, where never probed."
            )


def _report_replay(setting: dict[str, float], results: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json(setting | results[0] | {"models": results})
        return
    _print_scores(setting, results)
    ours = next(result for result in results if "predicted" in result)
    print(
        f"These are all pairs after {ours['minutes']:g} minutes and {ours['probes_per_host']:,.0f} "
        f"probes a host, with {ours['measured_share']:.1%} of {ours['model']}'s answers measured."
    )
    if (alone := ours["predicted"])["pairs"]:
        print(
            "Its predictions alone, on pairs that the model never saw: median error "
            "{median_error:.3f}, 90th percentile {p90_error:.3f}, "
            "{coverage:.1%} in interval.".format(**alone)
        )


def _print_scores(setting: Mapping[str, float], results: list[dict[str, Any]]) -> None:
    print(
        "{hosts:,} hosts, {references} references each, {slices} time slice(s), "
        "{seeds} seed(s) from {seed}".format(**setting)
    )
    print_table(
        ["model", *_COLUMNS],
        [
            [row["model"]]
            + [
                "-" if math.isnan(row[key]) else format(row[key], as_)
                for key, as_ in _COLUMNS.values()
            ]
            for row in results
        ],
    )
