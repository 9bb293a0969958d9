"""The pictures that ``--plot`` draws."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ncsd.cli.analysis.times import times_of
from ncsd.files import replacing
from ncsd.solvers.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from ncsd.cli.analysis.locate_inputs import Measurements
    from ncsd.solvers.localization import Locations
    from ncsd.solvers.multitask import Regression

_MAX_LABELS = 40
_LABEL_LENGTH = 28
_LARGEST_PAIRS = 6
_TIME_TICKS = 8
_MAX_NAMES = 400
_MAX_LINES = 20_000


@contextmanager
def figure_of(path: Path, count: int, width: float = 6.0) -> Iterator[Any]:
    """Axes side by side, saved when the block ends. Names are never read as formulas."""
    settings: Any = {"text.parse_math": False, "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width * count, 5.5), layout="constrained")
        yield figure.subplots(1, count, squeeze=False)[0]
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def as_label(name: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in name)
    return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"


def plot_traffic(
    path: Path, traffic: Floats, nodes: Sequence[str], intervals: Sequence[str] | None
) -> None:
    """The mean traffic matrix, and the largest pairs over time."""
    count, mean = len(nodes), traffic.mean(axis=0)
    labels = [as_label(name) for name in nodes]
    with figure_of(path, 2) as (matrix, series):
        shown = np.ma.masked_equal(mean.reshape(count, count), 0)
        image = matrix.imshow(shown, norm=PowerNorm(0.5, 0, mean.max() or 1), interpolation="none")
        matrix.figure.colorbar(image, ax=matrix, shrink=0.8)
        matrix.set(title="Mean traffic (white: none)", xlabel="destination", ylabel="origin")
        if count <= _MAX_LABELS:
            matrix.set_xticks(range(count), labels, rotation=90, fontsize=8)
            matrix.set_yticks(range(count), labels, fontsize=8)
        largest = np.argsort(-mean)[:_LARGEST_PAIRS]
        moments = _time_axis(series, intervals, len(traffic))
        lines = series.plot(moments, traffic[:, largest], ".-" if len(traffic) < 30 else "-")
        names = [f"{labels[pair // count]} → {labels[pair % count]}" for pair in largest]
        series.figure.legend(lines, names, loc="outside lower right", ncols=3, frameon=False)
        series.set(title="The largest pairs", ylabel="traffic", ylim=(0, None))


def _time_axis(axes: Any, labels: Sequence[str] | None, count: int) -> Any:
    """Where each row goes: at its time, or else at its number, under its label if it has one."""
    if (times := times_of(labels)) and times[0] < times[-1]:
        zone = times[0].tzinfo
        locator = AutoDateLocator(tz=zone, maxticks=8, minticks=3)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
        axes.set_xlabel(f"time ({zone})" if zone else "time")
        return times
    axes.set_xlabel("interval")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if labels:
        rows = range(0, count, -(-count // _TIME_TICKS))
        shown = [as_label(labels[row]) for row in rows]
        axes.set_xticks([row + 1 for row in rows], shown, rotation=30, ha="right")
    return np.arange(1, count + 1)


def plot_locations(
    path: Path, found: "Locations", measured: "Measurements", is_anchor: Bools, on_earth: bool
) -> None:
    """Anchors, trusted points and doubtful ones; in the plane, the ranges too."""
    points = found.positions[:, ::-1] if on_earth else found.positions[:, :2]
    size = float(np.clip(4_000 / len(points), 6, 40))
    with figure_of(path, 1, width=7.5) as (axes,):
        if not on_earth and len(measured.pairs) <= _MAX_LINES:
            axes.add_collection(LineCollection([*points[measured.pairs]], lw=0.5, color="0.85"))
        for label, chosen, marker, colour in (
            ("trusted", found.trusted & ~is_anchor, "o", "tab:blue"),
            ("not trusted", found.anchored & ~found.trusted, "x", "tab:red"),
            ("anchor", is_anchor, "^", "black"),
        ):
            text = f"{label} ({chosen.sum():,})"
            axes.scatter(*points[chosen].T, size, colour, marker=marker, label=text, zorder=3)
        latitude = np.radians(np.clip(np.nanmedian(points[:, 1]), -70, 70)) if on_earth else 0.0
        axes.set_aspect(1 / np.cos(latitude), adjustable="datalim")
        axes.set(xlabel="longitude" if on_earth else "x", ylabel="latitude" if on_earth else "y")
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
        shown = np.flatnonzero(found.anchored)
        _name_points(
            axes, points, measured.names, shown[np.argsort(is_anchor[shown], kind="stable")]
        )


def _name_points(axes: Any, points: Floats, names: Sequence[str], order: Ints) -> None:
    """Each name goes in the first free corner of its point. In a crowd, it is left out."""
    axes.figure.draw_without_rendering()
    few = len(order) <= _MAX_LABELS
    taken: list[Any] = []
    for index in order[:: len(order) // _MAX_NAMES + 1]:
        text = axes.annotate(
            as_label(names[index]),
            points[index],
            (0, 0),
            textcoords="offset points",
            in_layout=False,
        )
        for x, y in ((3, 3), (3, -3), (-3, 3), (-3, -3)):
            corner = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
            text.set(position=(x, y), fontsize=8 if few else 6, **corner)
            if not (box := text.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.set_visible(few)


def plot_regression(
    path: Path, predicted: Floats, actual: Floats, fit: "Regression | None"
) -> None:
    """Predicted against actual values; for a fit also its singular values and the search for mu."""
    count = 1 if fit is None else 2 if fit.validation is None else 3
    with figure_of(path, count, width=5.0) as panels:
        dots = np.random.default_rng(0).permutation(actual.size)[:_MAX_LINES]
        panels[0].plot(actual.flat[dots], predicted.flat[dots], ".", markersize=3, alpha=0.4)
        panels[0].axline((float(np.nanmean(actual)),) * 2, slope=1, color="black", lw=0.8)
        title = "New rows" if fit is None else "The fitted rows"
        panels[0].set(title=title, xlabel="actual", ylabel="predicted")
        if fit is None:
            return
        values = np.linalg.svd(fit.weights, compute_uv=False)[: max(2 * fit.rank, 10)]
        panels[1].bar(np.arange(1, len(values) + 1), values)
        panels[1].set(title=f"Singular values of the weights: rank {fit.rank}", xlabel="number")
        panels[1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if fit.validation is not None:
            panels[2].semilogx(*fit.validation.T, ".-")
            panels[2].xaxis.set_major_formatter("{x:g}")
            panels[2].xaxis.set_minor_formatter("")
            panels[2].axvline(fit.mu, color="black", lw=0.8)
            panels[2].set(title="Cross-validation", xlabel="mu", ylabel="RMS error, held-out rows")
