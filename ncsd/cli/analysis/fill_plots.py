"""The pictures that ``complete --plot`` and ``track --plot`` draw."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ncsd.cli.analysis.plots import as_label, figure_of
from ncsd.solvers.arrays import Floats
from ncsd.solvers.held_out import FillScore

_OURS, _MEANS = "tab:blue", "tab:orange"
_SHOWN_ROWS = 300
_POINTS = 60


def plot_completion(
    path: Path,
    score: FillScore | None,
    tried: dict[int, float],
    rank: int,
    column: tuple[str, Floats, Floats],
) -> None:
    """``column`` is one column's name, its given entries and the same filled."""
    name, given, filled = column
    with figure_of(path, 2 + (len(tried) > 1), width=5.0) as panels:
        _held_out(panels[0], score)
        first = max(int(np.argmax(np.isnan(given))) - _SHOWN_ROWS // 10, 0)
        rows = np.arange(len(given))[first : first + _SHOWN_ROWS]
        gaps = rows[np.isnan(given[rows])]
        panels[1].plot(rows + 1, given[rows], ".-", color="0.45", lw=0.6, ms=3, label="given")
        panels[1].plot(gaps + 1, filled[gaps], ".", color=_OURS, label="filled")
        panels[1].set(title=f"Column {as_label(name)}", xlabel="row")
        panels[1].legend()
        if len(tried) > 1:
            _ranks(panels[2], tried, rank)


def plot_tracking(
    path: Path,
    score: FillScore | None,
    tried: dict[int, float],
    rank: int,
    history: tuple[int, Sequence[Floats]],
    changes: Iterable[int],
) -> None:
    """``history`` has a number of vectors, and `Filler.misses` summed over each run of so many."""
    vectors, sums = history
    starts = np.arange(0, len(sums), max(1, len(sums) // _POINTS))
    sizes, ours, theirs = np.add.reduceat(np.array(sums), starts).T
    sizes[sizes == 0] = np.nan
    with figure_of(path, 2 + (len(tried) > 1), width=5.0) as panels:
        _held_out(panels[0], score)
        panels[1].plot(starts * vectors + 1, theirs / sizes, color=_MEANS, label="column means")
        panels[1].plot(starts * vectors + 1, ours / sizes, color=_OURS, label="fills")
        for index, at in enumerate(changes):
            panels[1].axvline(at, color="black", lw=0.8, ls=":", label=None if index else "change")
        panels[1].set(title="Held-out error along the stream", xlabel="vector", ylim=(0, None))
        panels[1].yaxis.set_major_formatter(PercentFormatter(1))
        panels[1].legend()
        if len(tried) > 1:
            _ranks(panels[2], tried, rank)


def _held_out(axes: Any, score: FillScore | None) -> None:
    if score is None:
        axes.set(title="Too few entries to hold some out", xticks=[], yticks=[])
        return
    given, fills, means = score.sample.T
    for guesses, colour, name, error in (
        (means, _MEANS, "column means", score.column_means_error),
        (fills, _OURS, "fills", score.error),
    ):
        label = f"{name}: error {error:.1%}"
        axes.plot(given, guesses, ".", color=colour, markersize=3, alpha=0.5, label=label)
    axes.axline((float(np.median(given)),) * 2, slope=1, color="black", lw=0.8)
    axes.set(title="Held-out entries", xlabel="given", ylabel="filled")
    axes.legend(loc="upper left", markerscale=3)


def _ranks(axes: Any, tried: dict[int, float], rank: int) -> None:
    axes.plot(list(tried), list(tried.values()), ".-", color=_OURS)
    axes.axvline(rank, color="black", lw=0.8)
    axes.set(title=f"Error on the entries that chose rank {rank}", xlabel="rank")
    axes.set_ylim(0, 1.1 * max(filter(np.isfinite, tried.values()), default=0) or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
