"""``ncsd track``: fill a stream of vectors while following their subspace."""

import itertools
import signal
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.solvers.arrays import Floats
    from ncsd.solvers.grouse import Tracker, Update

_RECENT = 100  # vectors whose mean residual is reported
_LISTED_CHANGES = 1000


@dataclass
class _Summary:
    vectors: int = 0
    skipped: int = 0
    changes: int = 0
    changed_at: deque[int] = field(default_factory=lambda: deque(maxlen=_LISTED_CHANGES))
    residuals: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))

    def add(self, update: "Update") -> None:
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
    rank: Annotated[int, option("The dimension of the subspace.")],
    out: Annotated[str, option("The filled vectors: .csv, .npy, or - for a pipe.", "FILE")],
    step: Annotated[
        Literal["auto", "constant", "diminishing"], option("auto tunes itself.")
    ] = "auto",
    rate: Annotated[float | None, option("The size of a constant or diminishing step.")] = None,
    state: Annotated[
        Path | None, option("An .npz to go on from, if it exists, and to save to.")
    ] = None,
    seed: Annotated[int, option("Seeds the first subspace.", min=0)] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Fill each vector of a stream from the subspace of those before it, and flag changes."""
    from threadpoolctl import threadpool_limits

    from ncsd.files import RowWriter, check_output, stream_rows, write_arrays
    from ncsd.solvers.grouse import Tracker

    if out == "-" and as_json:
        raise InputError("--json and --out - would both write to standard output")
    if out != "-":
        check_output(out)
    if state:
        check_output(state, endings=(".npz",))
    rows = stream_rows(file)
    if (first := next(rows, None)) is None:
        raise InputError(f"{file} has no row of numbers")
    tracker = _resumed(Tracker(len(first), rank, step=step, rate=rate, seed=seed), state)
    summary, vectors = _Summary(), itertools.chain([first], rows)
    endless = file == "-" or Path(file).is_fifo()
    with threadpool_limits(1), RowWriter(out, column_names=rows.column_names) as writer:
        for vector in _until_signalled(vectors) if endless else vectors:
            update = tracker.update(vector)
            writer.write(update.filled, rows.row_name)
            summary.add(update)
    if state:
        write_arrays(state, **tracker.state())
    _report(summary, tracker, out, as_json)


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


def _resumed(fresh: "Tracker", state: Path | None) -> "Tracker":
    from ncsd.files import read_arrays
    from ncsd.solvers.grouse import Tracker

    if state is None or not state.exists():
        return fresh
    saved = Tracker.restore(read_arrays(state))
    for setting in ("dimension", "rank", "step", "rate"):
        if (theirs := getattr(saved, setting)) != (ours := getattr(fresh, setting)):
            raise InputError(f"{state} has the {setting} {theirs}, and this run has {ours}")
    return saved


def _report(summary: _Summary, tracker: "Tracker", out: str, as_json: bool) -> None:
    if summary.skipped:
        warn(
            f"{summary.skipped:,} of {summary.vectors:,} vectors taught nothing: "
            f"they were all zeros, or had under {tracker.rank + 1} entries"
        )
    residual = sum(summary.residuals) / len(summary.residuals) if summary.residuals else None
    if as_json:
        shape = {"dimension": tracker.dimension, "rank": tracker.rank}
        counts = {name: getattr(summary, name) for name in ("vectors", "skipped", "changes")}
        found = {"changed_at": list(summary.changed_at), "residual": residual, "out": out}
        print_json(shape | counts | found)
    elif out != "-":
        fit = "" if residual is None else f"; recent residual {residual:.2g}"
        print(f"filled {summary.vectors:,} vectors; {summary.changes:,} changes{fit}")
