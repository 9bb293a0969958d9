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
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ncsd.files import replacing
from ncsd.solvers.arrays import Bools, Floats

if TYPE_CHECKING:
    from ncsd.cli.analysis.locate_inputs import Measurements
    from ncsd.solvers.localization import Locations
    from ncsd.solvers.multitask import Regression

_MAX_LABELS = 40
_LABEL_LENGTH = 28
_LARGEST_PAIRS = 6
_MAX_LINES = 20_000


@contextmanager
def _panels(path: Path, count: int, width: float = 6.0) -> Iterator[Any]:
    """Axes side by side, saved when the block ends. Names are never read as formulas."""
    settings: Any = {"text.parse_math": False, "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width * count, 5.5), layout="constrained")
        yield figure.subplots(1, count, squeeze=False)[0]
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _label(name: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in name)
    return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"


def plot_traffic(path: Path, traffic: Floats, nodes: Sequence[str]) -> None:
    """The mean traffic matrix, and the largest pairs over time."""
    count, mean = len(nodes), traffic.mean(axis=0)
    labels = [_label(name) for name in nodes]
    with _panels(path, 2) as (matrix, series):
        shown = np.ma.masked_equal(mean.reshape(count, count), 0)
        image = matrix.imshow(shown, norm=PowerNorm(0.5, 0, mean.max() or 1), interpolation="none")
        matrix.figure.colorbar(image, ax=matrix, shrink=0.8)
        matrix.set(title="Mean traffic (white: none)", xlabel="destination", ylabel="origin")
        if count <= _MAX_LABELS:
            matrix.set_xticks(range(count), labels, rotation=90, fontsize=8)
            matrix.set_yticks(range(count), labels, fontsize=8)
        largest = np.argsort(-mean)[:_LARGEST_PAIRS]
        intervals = np.arange(1, len(traffic) + 1)
        lines = series.plot(intervals, traffic[:, largest], ".-" if len(traffic) < 30 else "-")
        names = [f"{labels[pair // count]} → {labels[pair % count]}" for pair in largest]
        series.figure.legend(lines, names, loc="outside lower right", ncols=3, frameon=False)
        series.set(title="The largest pairs", xlabel="interval", ylabel="traffic", ylim=(0, None))
        series.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def plot_locations(
    path: Path, found: "Locations", measured: "Measurements", is_anchor: Bools, on_earth: bool
) -> None:
    """Anchors, trusted points and doubtful ones; in the plane, the ranges too."""
    points = found.positions[:, ::-1] if on_earth else found.positions
    size = float(np.clip(4_000 / len(points), 6, 40))
    with _panels(path, 1, width=7.5) as (axes,):
        if not on_earth and len(measured.pairs) <= _MAX_LINES:
            axes.add_collection(LineCollection([*points[measured.pairs]], lw=0.5, color="0.85"))
        for label, chosen, marker, colour in (
            ("trusted", found.trusted & ~is_anchor, "o", "tab:blue"),
            ("not trusted", found.anchored & ~found.trusted, "x", "tab:red"),
            ("anchor", is_anchor, "^", "black"),
        ):
            text = f"{label} ({chosen.sum():,})"
            axes.scatter(*points[chosen].T, size, colour, marker=marker, label=text, zorder=3)
        for index in np.flatnonzero(found.anchored) if len(points) <= _MAX_LABELS else ():
            name = _label(measured.names[int(index)])
            axes.annotate(name, points[index], (4, 4), textcoords="offset points", fontsize=8)
        latitude = np.radians(np.clip(np.nanmedian(points[:, 1]), -70, 70)) if on_earth else 0.0
        axes.set_aspect(1 / np.cos(latitude), adjustable="datalim")
        axes.set(xlabel="longitude" if on_earth else "x", ylabel="latitude" if on_earth else "y")
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def plot_regression(
    path: Path, predicted: Floats, actual: Floats, fit: "Regression | None"
) -> None:
    """Predicted against actual values; for a fit also its singular values and the search for mu."""
    count = 1 if fit is None else 2 if fit.validation is None else 3
    with _panels(path, count, width=5.0) as panels:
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
