"""``ncsd complete``: fill the missing entries of a low-rank table."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, progress, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.solvers.arrays import Floats, Ints
    from ncsd.solvers.grouse import Factors

_MAX_WRITTEN = 1 << 27  # the most that ncsd reads back


@dataclass(frozen=True)
class _Entries:
    rows: "Ints"
    columns: "Ints"
    values: "Floats"
    shape: tuple[int, int]
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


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


def command(
    file: Annotated[str, typer.Argument(help="A table in which blanks or NaN are missing.")],
    rank: Annotated[int, option("The table's rank, or a bound on it.")],
    out: Annotated[Path, option("The filled table: .csv or .npy. GROUSE: also .npz.")],
    agents: Annotated[int | None, option("Share the columns among this many agents.")] = None,
    method: Annotated[
        Literal["sor", "gs", "grouse"] | None,
        option("The solver.", default="sor, or grouse with --sparse"),
    ] = None,
    sparse: Annotated[
        bool, option("FILE lists row,column,value or is SciPy's sparse .npz.")
    ] = False,
    fixed_rank: Annotated[bool, option("Keep central sor from choosing a lower rank.")] = False,
    shrinkage: Annotated[
        float, option("How hard sor and gs guard against noise; 0 is not at all.")
    ] = 1.0,
    max_iterations: Annotated[
        int | None, option("When to give up.", default="5000, or 100 passes of grouse", min=1)
    ] = None,
    seed: Annotated[int, option("Seeds the starting point.", min=0)] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Fill the missing entries of a table that is close to a low rank."""
    from threadpoolctl import threadpool_limits

    method = method or ("grouse" if sparse else "sor")
    if method == "grouse" and (agents is not None or shrinkage != 1):
        raise InputError("--agents and --shrinkage go with the methods sor and gs, not grouse")
    if sparse and method != "grouse":
        raise InputError("--sparse needs the method grouse")
    options: dict[str, Any] = {"seed": seed}
    if max_iterations:
        options["max_passes" if method == "grouse" else "max_iterations"] = max_iterations
    with threadpool_limits(1), progress("completing") as options["progress"]:
        if method == "grouse":
            outcome = _by_grouse(file, out, rank, sparse, options)
        else:
            options |= {"method": method, "shrinkage": shrinkage}
            if fixed_rank and agents is None:
                options["adapt_rank"] = False
            outcome = _by_factoring(file, out, rank, agents, options)
    _report(outcome, agents, out, as_json)


def _by_factoring(
    file: str, out: Path, rank: int, agents: int | None, options: dict[str, Any]
) -> _Outcome:
    import numpy as np

    from ncsd.files import check_output, read_table, write_table
    from ncsd.solvers.completion import complete, complete_with_agents

    check_output(out)
    table = read_table(file)
    if agents is None:
        done = complete(table.values, rank, **options)
    else:
        done = complete_with_agents(table.values, rank, agents, **options)
    write_table(out, done.filled, row_names=table.row_names, column_names=table.column_names)
    return _Outcome(
        method=options["method"],
        rows=done.filled.shape[0],
        columns=done.filled.shape[1],
        seen=int(np.isfinite(table.values).sum()),
        unfilled=int(np.isnan(done.filled).sum()),
        rank=done.rank,
        residual=done.residual,
        iterations=done.iterations,
        converged=done.converged,
    )


def _by_grouse(file: str, out: Path, rank: int, sparse: bool, options: dict[str, Any]) -> _Outcome:
    import numpy as np

    from ncsd.files import check_output
    from ncsd.solvers.grouse import complete_sparse

    check_output(out, endings=(".csv", ".npy", ".npz"))
    listed = _scipy_entries if file.lower().endswith(".npz") else _text_entries
    given = listed(file) if sparse else _table_entries(file)
    if out.suffix.lower() != ".npz" and given.shape[0] * given.shape[1] > _MAX_WRITTEN:
        raise InputError(f"a table holds {_MAX_WRITTEN:,} values at most: write factors to an .npz")
    done = complete_sparse(
        given.rows, given.columns, given.values, rank, shape=given.shape, **options
    )
    _write_factors(out, done, given)
    rows, columns = len(done.left), len(done.right)
    filled = int(np.isfinite(done.left[:, 0]).sum()) * int(np.isfinite(done.right[:, 0]).sum())
    return _Outcome(
        method="grouse",
        rows=rows,
        columns=columns,
        seen=int(np.isfinite(given.values).sum()),
        unfilled=rows * columns - filled,
        rank=rank,
        residual=done.residual,
        iterations=done.passes,
        converged=done.converged,
    )


def _table_entries(file: str) -> _Entries:
    import numpy as np

    from ncsd.files import read_table

    table = read_table(file)
    rows, columns = np.nonzero(~np.isnan(table.values))
    height, width = table.values.shape
    values = table.values[rows, columns]
    return _Entries(rows, columns, values, (height, width), table.row_names, table.column_names)


def _text_entries(file: str) -> _Entries:
    """Labels that are all whole numbers count from 0; any others are names."""
    import numpy as np

    from ncsd.files import read_records

    def positions(labels: list[str]) -> tuple["Ints", tuple[str, ...] | None]:
        names = tuple(dict.fromkeys(labels))
        counted = all(name.isascii() and name.isdigit() and len(name) < 8 for name in names)
        position = {name: int(name) if counted else index for index, name in enumerate(names)}
        return np.array([position[label] for label in labels]), None if counted else names

    aliases = {"row": ("i",), "column": ("col", "j"), "value": ("val",)}
    records = read_records(file, text=("row", "column"), numbers=("value",), aliases=aliases)
    rows, row_names = positions(records.text["row"])
    columns, column_names = positions(records.text["column"])
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    return _Entries(rows, columns, records.numbers["value"], shape, row_names, column_names)


def _scipy_entries(file: str) -> _Entries:
    """By hand, since SciPy's own loader trusts the file's indices and sizes."""
    import numpy as np

    from ncsd.files import read_arrays

    arrays = read_arrays(file)
    try:
        height, width = map(int, arrays["shape"])
        values = arrays["data"].astype(np.float64, casting="same_kind")
        if (layout := arrays["format"].astype(str).item()) == "coo":
            rows, columns = (
                arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            )
        else:
            outer = np.searchsorted(arrays["indptr"], np.arange(len(values)), side="right") - 1
            inner = arrays["indices"]
            rows, columns = {"csr": (outer, inner), "csc": (inner, outer)}[layout]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file} is not a COO, CSR or CSC matrix from SciPy's save_npz") from error
    return _Entries(rows, columns, values, (height, width))


def _write_factors(out: Path, factors: "Factors", given: _Entries) -> None:
    """As they are to an .npz; otherwise multiplied out, a row at a time."""
    import numpy as np

    from ncsd.files import RowWriter, write_arrays

    if out.suffix.lower() == ".npz":
        names = {"row_names": given.row_names, "column_names": given.column_names}
        named = {key: value for key, value in names.items() if value}
        write_arrays(out, left=factors.left, right=factors.right, **named)
        return
    order = np.argsort(given.rows, kind="stable")
    starts = np.searchsorted(given.rows[order], np.arange(len(factors.left) + 1))
    with RowWriter(out, column_names=given.column_names) as writer:
        for index, weights in enumerate(factors.left):
            row, own = factors.right @ weights, order[starts[index] : starts[index + 1]]
            own = own[~np.isnan(given.values[own])]
            row[given.columns[own]] = given.values[own]
            writer.write(row, given.row_names[index] if given.row_names else None)


def _report(outcome: _Outcome, agents: int | None, out: Path, as_json: bool) -> None:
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
    if as_json:
        print_json(vars(outcome) | {"agents": agents, "out": str(out)})
        return
    missing = outcome.rows * outcome.columns - outcome.seen
    print(
        f"filled {missing - outcome.unfilled:,} entries of {outcome.rows:,} x {outcome.columns:,} "
        f"at rank {outcome.rank} in {outcome.iterations:,} iterations; "
        f"residual {outcome.residual:.2g}"
    )
