"""``ncsd track``: fill a stream of vectors while following their subspace."""

import itertools
import signal
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ncsd.cli.analysis.fills import NonNegativeFlag, PlainFlag, as_fields, in_words, warn_of_fills
from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.solvers.arrays import Floats
    from ncsd.solvers.grouse import Tracker, Update
    from ncsd.solvers.grouse.filler import Filler
    from ncsd.solvers.held_out import FillScore

_RECENT = 100  # vectors whose mean residual is reported
_LISTED_CHANGES = 1000
_HISTORY = 1024  # sums of errors that are kept for the plot, however long the stream
_HASTY = 100  # vectors, under which a chosen rank should not be saved for good


@dataclass
class _Summary:
    vectors: int = 0
    skipped: int = 0
    changes: int = 0
    changed_at: deque[int] = field(default_factory=lambda: deque(maxlen=_LISTED_CHANGES))
    residuals: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))
    negative_given: bool = False
    negative_written: int = 0
    history: list["Floats"] = field(default_factory=list)
    stride: int = 1  # vectors in each sum of the history

    def add(self, vector: "Floats", update: "Update", misses: "Floats") -> None:
        if self.vectors == _HISTORY * self.stride:
            self.history = [
                a + b for a, b in zip(self.history[::2], self.history[1::2], strict=True)
            ]
            self.stride *= 2
        self.history.append(misses + (self.history.pop() if self.vectors % self.stride else 0))
        self.negative_given |= bool((vector < 0).any())
        self.negative_written += int((update.filled < 0).sum())
        self.vectors += 1
        if update.residual is None:
            self.skipped += 1
        else:
            self.residuals.append(update.residual)
        if update.changed:
            self.changes += 1
            self.changed_at.append(self.vectors)
            print(f"ncsd: the subspace changed, seen at vector {self.vectors}", file=sys.stderr)


def command(
    file: Annotated[str, typer.Argument(help="One vector a row, blanks missing; - is a pipe.")],
    out: Annotated[str, option("The filled vectors: .csv, .npy, or - for a pipe.", "FILE")],
    picks: ColumnFlags,
    rank: Annotated[
        int | None, option("The dimension of the subspace.", default="the best one tried")
    ] = None,
    non_negative: NonNegativeFlag = False,
    plain: PlainFlag = False,
    step: Annotated[
        Literal["auto", "constant", "diminishing"], option("auto tunes itself.")
    ] = "auto",
    rate: Annotated[float | None, option("The size of a constant or diminishing step.")] = None,
    state: Annotated[
        Path | None, option("An .npz to go on from, if it exists, and to save to.")
    ] = None,
    seed: Annotated[int, option("Seeds the start and the held-out entries.", min=0)] = 0,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fill each vector of a stream from the subspace of those before it, and flag changes."""
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis.complete_inputs import read_vectors
    from ncsd.files import RowWriter, check_output, write_arrays
    from ncsd.solvers.grouse.filler import Filler
    from ncsd.solvers.held_out import LEAST_ENTRIES

    if out == "-" and as_json:
        raise InputError("--json and --out - would both write to standard output")
    check_outputs(None if out == "-" else Path(out), plot, [])
    if state:
        check_output(state, endings=(".npz",))
    rows = read_vectors(file, picks)
    if (first := next(rows, None)) is None:
        raise InputError(f"{file} has no row of numbers")
    trackers = _trackers(len(first), rank, state, step=step, rate=rate, seed=seed)
    filler = Filler(trackers, plain=plain, non_negative=non_negative, seed=seed)
    summary, vectors = _Summary(), itertools.chain([first], rows)
    endless = file == "-" or Path(file).is_fifo()
    with threadpool_limits(1), RowWriter(out, column_names=rows.column_names) as writer:
        for vector in _until_signalled(vectors) if endless else vectors:
            update = filler.update(vector)
            writer.write(update.filled, rows.row_name)
            summary.add(vector, update, filler.misses)
    if state:
        write_arrays(state, **filler.tracker.state())
        if len(trackers) > 1 and summary.vectors < _HASTY:
            warn(
                f"{state} keeps rank {filler.tracker.rank} for good, though only "
                f"{summary.vectors} vectors chose it; start it with more, or with --rank"
            )
    score = filler.score if filler.score.entries >= LEAST_ENTRIES else None
    if plot:
        from ncsd.cli.analysis.fill_plots import plot_tracking

        history = summary.stride, summary.history
        plot_tracking(plot, score, filler.tried, filler.tracker.rank, history, summary.changed_at)
    asked = {"non_negative": non_negative, "rank_chosen": len(trackers) > 1}
    _report(summary, filler, score, asked | {"out": out, "plot": plot and str(plot)}, as_json)


def _until_signalled(vectors: Iterator["Floats"]) -> Iterator["Floats"]:
    """End a pipe's input at SIGINT or SIGTERM, between two vectors, so that nothing is lost."""
    waiting = stopped = False

    def stop(*_: object) -> None:
        nonlocal stopped
        stopped = True
        if waiting:
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    with suppress(KeyboardInterrupt, StopIteration):
        while not stopped:
            waiting = True
            vector = next(vectors)
            waiting = False
            yield vector
    waiting = False


def _trackers(dimension: int, rank: int | None, state: Path | None, **how: Any) -> list["Tracker"]:
    """The saved one, or else a new one for each rank that is in question."""
    from ncsd.files import read_arrays
    from ncsd.solvers.grouse import Tracker
    from ncsd.solvers.grouse.filler import ranks_to_try

    if state is None or not state.exists():
        ranks = ranks_to_try(dimension) if rank is None else [rank]
        return [Tracker(dimension, each, **how) for each in ranks]
    saved, fresh = Tracker.restore(read_arrays(state)), Tracker(dimension, 1, **how)
    asked = {"dimension": dimension, "rank": rank, "step": fresh.step, "rate": fresh.rate}
    for setting, ours in asked.items():
        if ours is not None and (theirs := getattr(saved, setting)) != ours:
            raise InputError(f"{state} has the {setting} {theirs}, and this run has {ours}")
    return [saved]


def _report(
    summary: _Summary,
    filler: "Filler",
    score: "FillScore | None",
    asked: dict[str, Any],
    as_json: bool,
) -> None:
    tracker = filler.tracker
    if summary.skipped:
        warn(
            f"{summary.skipped:,} of {summary.vectors:,} vectors taught nothing: "
            f"they were all zeros, or had under {tracker.rank + 1} entries"
        )
    warn_of_fills(score, 0 if summary.negative_given else summary.negative_written)
    residual = sum(summary.residuals) / len(summary.residuals) if summary.residuals else None
    if as_json:
        shape = {"dimension": tracker.dimension, "rank": tracker.rank, "blended": filler.blended}
        counts = {name: getattr(summary, name) for name in ("vectors", "skipped", "changes")}
        found = {"changed_at": list(summary.changed_at), "residual": residual}
        print_json(shape | counts | found | as_fields(score, filler.tried) | asked)
        return
    fit = "" if residual is None else f"; recent residual {residual:.2g}"
    model = f"rank {tracker.rank}" + ", blended with the latest readings" * filler.blended
    if asked["out"] != "-":
        print(f"filled {summary.vectors:,} vectors; {summary.changes:,} changes{fit}; {model}")
        print(in_words(score))
    elif score:
        print(f"ncsd: {model}; {in_words(score)}", file=sys.stderr)
