"""The pictures that ``ncsd evaluate --plot`` draws."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter

from ncsd.files import replacing
from ncsd.simulation.baselines import BASELINES
from ncsd.simulation.baselines.live import ROAMERS
from ncsd.simulation.evaluator import MODELS
from ncsd.solvers.arrays import Floats

# Okabe and Ito's colours, which colour-blind readers can tell apart. A model always has the same.
_COLOURS = ("#0072b2", "#56b4e9", "#009e73", "#d55e00", "#e69f00", "#cc79a7", "#555555")
_SHARES = np.linspace(0, 1, 501)


def plot_errors(path: Path, errors: Mapping[str, Sequence[Floats]], *, title: str) -> None:
    """Draw each model's CDF, from the relative errors of its runs, as .png, .svg or .pdf."""
    _save(error_figure(errors, title), path)


def plot_learning(path: Path, results: Sequence[Mapping[str, Any]], *, title: str) -> None:
    """Draw each model's errors against time, from its figures ``by_time``."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(_printable(title), parse_math=False)
    labels = {"median_error": "median error", "p90_error": "90th-percentile error"}
    for axes, (key, label) in zip(figure.subplots(1, 2, sharey=True), labels.items(), strict=True):
        for result in results:
            model, moments = result["model"], result["by_time"]
            style = "--" if model in ROAMERS else "-"
            points = [each["minutes"] for each in moments], [each[key] for each in moments]
            axes.plot(*points, style, marker=".", color=_colour(model), label=model)
        axes.set(xscale="log", yscale="log", title=f"{label}, over all pairs")
        axes.set(xlabel="minutes since all hosts started")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(lambda minutes, _: f"{minutes:g}")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].legend(title="with the same probes")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings(), replacing(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _printable(title: str) -> str:
    return "".join(c if c.isprintable() else " " for c in title)


def _colour(model: str) -> str:
    return _COLOURS[list(MODELS).index(model) % len(_COLOURS) if model in MODELS else -1]


def error_figure(errors: Mapping[str, Sequence[Floats]], title: str) -> Figure:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    samples = {model: np.concatenate(runs) for model, runs in errors.items()}
    samples = {model: sample for model, sample in samples.items() if len(sample)}
    for model, sample in samples.items():
        _draw_model(axes, model, sample)
    if samples:
        axes.legend(title="median / 90th percentile", loc="upper left")
    else:
        axes.text(0.5, 0.5, "no pair was left to score", ha="center", transform=axes.transAxes)
    tails = [np.quantile(sample, [0.05, 0.98]) for sample in samples.values()]
    left, right = np.clip([np.min(tails, initial=0.01), np.max(tails, initial=1)], 1e-5, 100)
    axes.set_title(_printable(title), parse_math=False)
    axes.set(xscale="log", xlim=(left, right), xlabel="relative error, |predicted - true| / true")
    axes.set(ylim=(0, 1), yticks=np.linspace(0, 1, 11), ylabel="unprobed pairs within that error")
    axes.xaxis.set_major_formatter(lambda error, _: f"{error:g}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    return figure


def _draw_model(axes: Axes, model: str, errors: Floats) -> None:
    median, p90 = np.quantile(errors, [0.5, 0.9])
    axes.plot(
        np.quantile(errors, _SHARES),
        _SHARES,
        "--" if model in BASELINES else "-",
        color=_colour(model),
        # The default answers as one of the other models does, and would be hidden under it.
        linewidth=3.5 if model == "auto" else 1.6,
        label=f"{model}: {median:.3f} / {p90:.3f}",
    )
