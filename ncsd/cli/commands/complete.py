"""``ncsd complete``: fill the missing entries of a low-rank table."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ncsd.cli.analysis.fills import NonNegativeFlag, PlainFlag, as_fields, in_words, warn_of_fills
from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, progress, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.files import Table
    from ncsd.files.entries import Listed
    from ncsd.solvers.arrays import Floats
    from ncsd.solvers.completion.central import Settings
    from ncsd.solvers.grouse import Factors
    from ncsd.solvers.held_out import Entries, FillScore

_MAX_WRITTEN = 1 << 27  # the most that ncsd reads back


@dataclass(frozen=True)
class _Outcome:
    method: str
    rows: int
    columns: int
    seen: int
    unfilled: int
    rank: int
    residual: float
    iterations: int
    converged: bool
    centred: bool = False
    interpolated: bool = False


@dataclass(frozen=True)
class _Quality:
    score: "FillScore | None"
    tried: dict[int, float]
    negative: int
    """Fills under 0, where no given entry is."""
    column: tuple[str, "Floats", "Floats"]
    """One to draw: its name, its given entries and the same filled."""


def command(
    file: Annotated[str, typer.Argument(help="A table in which blanks or NaN are missing.")],
    out: Annotated[Path, option("The filled table: .csv or .npy. GROUSE: also .npz.")],
    picks: ColumnFlags,
    rank: Annotated[
        int | None, option("The table's rank, or a bound on it.", default="the best one tried")
    ] = None,
    non_negative: NonNegativeFlag = False,
    plain: PlainFlag = False,
    agents: Annotated[int | None, option("Share the columns among this many agents.")] = None,
    method: Annotated[
        Literal["sor", "gs", "grouse"] | None,
        option("The solver.", default="sor, or grouse with --sparse"),
    ] = None,
    sparse: Annotated[
        bool, option("FILE lists entries: row,column,value, ratings, MatrixMarket or .npz.")
    ] = False,
    fixed_rank: Annotated[bool, option("Keep central sor from choosing a lower rank.")] = False,
    shrinkage: Annotated[
        float, option("How hard sor and gs guard against noise; 0 is not at all.")
    ] = 1.0,
    max_iterations: Annotated[
        int | None, option("When to give up.", default="5000, or 100 passes of grouse", min=1)
    ] = None,
    seed: Annotated[int, option("Seeds the start and the held-out entries.", min=0)] = 0,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fill the missing entries of a table that is close to a low rank."""
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis.complete_inputs import read_entries, read_gapped
    from ncsd.solvers.completion.central import Settings

    method = method or ("grouse" if sparse else "sor")
    if method == "grouse" and (agents is not None or shrinkage != 1):
        raise InputError("--agents and --shrinkage go with the methods sor and gs, not grouse")
    if sparse and method != "grouse":
        raise InputError("--sparse needs the method grouse")
    if non_negative and out.suffix.lower() == ".npz":
        raise InputError("--non-negative needs a .csv or .npy: an .npz holds factors, not fills")
    endings = (".csv", ".npy", ".npz") if method == "grouse" else (".csv", ".npy")
    check_outputs(out, plot, [], endings=endings)
    options: dict[str, Any] = {"seed": seed}
    if max_iterations:
        options["max_passes" if method == "grouse" else "max_iterations"] = max_iterations
    given: Any = (
        read_entries(file, sparse, picks) if method == "grouse" else read_gapped(file, picks)
    )
    with threadpool_limits(1), progress("completing") as options["progress"]:
        if method == "grouse":
            outcome, quality = _by_grouse(given, out, rank, non_negative, options)
        else:
            outcome, quality = _by_factoring(
                given,
                out,
                rank,
                Settings(method, shrinkage, **options),
                agents=agents,
                fixed_rank=fixed_rank,
                plain=plain,
                non_negative=non_negative,
            )
    if plot:
        from ncsd.cli.analysis.fill_plots import plot_completion

        plot_completion(plot, quality.score, quality.tried, outcome.rank, quality.column)
    _warn(outcome, quality)
    if as_json:
        asked = {"agents": agents, "non_negative": non_negative, "rank_chosen": rank is None}
        written = {"out": str(out), "plot": plot and str(plot)}
        print_json(vars(outcome) | as_fields(quality.score, quality.tried) | asked | written)
    else:
        _print(outcome, quality.score)


def _by_factoring(
    table: "Table", out: Path, rank: int | None, settings: "Settings", **how: Any
) -> tuple[_Outcome, _Quality]:
    import numpy as np

    from ncsd.files import write_table
    from ncsd.solvers.completion.judged import complete_judged
    from ncsd.solvers.held_out import Entries

    judged = complete_judged(table.values, rank, settings, **how)
    done, given = judged.completion, Entries.of_table(table.values)
    write_table(out, done.filled, row_names=table.row_names, column_names=table.column_names)
    outcome = _Outcome(
        method=settings.method,
        rows=done.filled.shape[0],
        columns=done.filled.shape[1],
        seen=len(given.values),
        unfilled=int(np.isnan(done.filled).sum()),
        rank=done.rank,
        residual=done.residual,
        iterations=done.iterations,
        converged=done.converged,
        centred=judged.model.centred,
        interpolated=judged.model.interpolated,
    )
    negative = int((done.filled < 0).sum()) if given.values.min() >= 0 else 0
    index, name = _largest_column(given, table.column_names)
    column = name, table.values[:, index], done.filled[:, index]
    return outcome, _Quality(judged.score, judged.tried, negative, column)


def _by_grouse(
    listed: "Listed",
    out: Path,
    rank: int | None,
    non_negative: bool,
    options: dict[str, Any],
) -> tuple[_Outcome, _Quality]:
    import numpy as np

    from ncsd.solvers.grouse.judged import complete_sparse_judged
    from ncsd.solvers.grouse.sparse import checked_entries

    if out.suffix.lower() != ".npz" and listed.shape[0] * listed.shape[1] > _MAX_WRITTEN:
        raise InputError(f"a table holds {_MAX_WRITTEN:,} values at most: write factors to an .npz")
    given = checked_entries(listed.rows, listed.columns, listed.values, listed.shape)
    done, score, tried = complete_sparse_judged(given, rank, non_negative=non_negative, **options)
    floor = 0.0 if non_negative else -np.inf
    negative = _write_factors(out, done, listed, floor) * bool(given.values.min() >= 0)
    rows, columns = given.shape
    filled = int(np.isfinite(done.left[:, 0]).sum()) * int(np.isfinite(done.right[:, 0]).sum())
    outcome = _Outcome(
        method="grouse",
        rows=rows,
        columns=columns,
        seen=len(given.values),
        unfilled=rows * columns - filled,
        rank=done.left.shape[1],
        residual=done.residual,
        iterations=done.passes,
        converged=done.converged,
    )
    index, name = _largest_column(given, listed.column_names)
    own, values = given.only(given.columns == index), np.full(rows, np.nan)
    values[own.rows] = own.values
    column = name, values, (done.left @ done.right[index]).clip(floor)
    return outcome, _Quality(score, tried, negative, column)


def _largest_column(given: "Entries", names: tuple[str, ...] | None) -> tuple[int, str]:
    """Of those with gaps."""
    import numpy as np

    counts = np.bincount(given.columns)
    sizes = np.bincount(given.columns, np.abs(given.values)) / counts.clip(1)
    index = int(np.argmax(sizes * (counts < given.shape[0])))
    return index, names[index] if names else str(index + 1)


def _write_factors(out: Path, factors: "Factors", given: "Listed", floor: float) -> int:
    """As they are to an .npz; otherwise multiplied out. Counts the negative entries written."""
    import numpy as np

    from ncsd.files import RowWriter, write_arrays

    if out.suffix.lower() == ".npz":
        names = {"row_names": given.row_names, "column_names": given.column_names}
        named = {key: value for key, value in names.items() if value}
        write_arrays(out, left=factors.left, right=factors.right, **named)
        return 0
    negative, order = 0, np.argsort(given.rows, kind="stable")
    starts = np.searchsorted(given.rows[order], np.arange(len(factors.left) + 1))
    with RowWriter(out, column_names=given.column_names) as writer:
        for index, weights in enumerate(factors.left):
            row, own = (
                (factors.right @ weights).clip(floor),
                order[starts[index] : starts[index + 1]],
            )
            own = own[~np.isnan(given.values[own])]
            row[given.columns[own]] = given.values[own]
            writer.write(row, given.row_names[index] if given.row_names else None)
            negative += int((row < 0).sum())
    return negative


def _warn(outcome: _Outcome, quality: _Quality) -> None:
    if not outcome.converged:
        warn(f"not converged after {outcome.iterations:,} iterations; raise --max-iterations")
    if outcome.unfilled:
        warn(f"{outcome.unfilled:,} entries stay missing: their row or column has no number")
    unknowns = outcome.rank * (outcome.rows + outcome.columns - outcome.rank)
    if outcome.seen < unknowns:
        warn(
            f"rank {outcome.rank} has {unknowns:,} unknowns and only {outcome.seen:,} entries "
            "are given, so the rest are guesses; lower --rank"
        )
    if outcome.seen < outcome.rows * outcome.columns:
        warn_of_fills(quality.score, quality.negative)


def _print(outcome: _Outcome, score: "FillScore | None") -> None:
    missing = outcome.rows * outcome.columns - outcome.seen
    model = ", centred" * outcome.centred + " and interpolated between rows" * outcome.interpolated
    print(
        f"filled {missing - outcome.unfilled:,} entries of {outcome.rows:,} x {outcome.columns:,} "
        f"at rank {outcome.rank} in {outcome.iterations:,} iterations{model}; "
        f"residual {outcome.residual:.2g}"
    )
    print(in_words(score))
