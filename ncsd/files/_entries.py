"""Reads a sparse matrix as a list of its given entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files._arrays import as_floats, load_arrays
from ncsd.files._records import read_records
from ncsd.files._source import PathLike, opened
from ncsd.files._table import Table
from ncsd.solvers.arrays import Floats, Ints

_ALIASES = {"row": ("i",), "column": ("col", "j"), "value": ("val", "v")}


@dataclass(frozen=True, eq=False)
class Entries:
    """Entry (``rows[k]``, ``columns[k]``) is ``values[k]``; every other one is missing."""

    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


def entries_of(table: Table) -> Entries:
    rows, columns = np.nonzero(~np.isnan(table.values))
    height, width = table.values.shape
    values = table.values[rows, columns]
    return Entries(rows, columns, values, (height, width), table.row_names, table.column_names)


def read_entries(path: PathLike) -> Entries:
    """Read text with the columns ``row,column,value``, or what ``scipy.sparse.save_npz`` wrote.

    Rows and columns that are all whole numbers count from 0; any others are names.
    """
    if str(path).lower().endswith(".npz"):
        with opened(path) as source:
            return _of_arrays(source.label, load_arrays(source))
    records = read_records(path, text=("row", "column"), numbers=("value",), aliases=_ALIASES)
    rows, row_names = _positions(records.text["row"])
    columns, column_names = _positions(records.text["column"])
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    given = ~np.isnan(values := records.numbers["value"])
    return Entries(rows[given], columns[given], values[given], shape, row_names, column_names)


def _positions(labels: list[str]) -> tuple[Ints, tuple[str, ...] | None]:
    names = tuple(dict.fromkeys(labels))
    counted = all(name.isascii() and name.isdigit() and len(name) < 8 for name in names)
    position = {name: int(name) if counted else index for index, name in enumerate(names)}
    return np.array([position[label] for label in labels]), None if counted else names


def _of_arrays(label: str, arrays: Mapping[str, NDArray[Any]]) -> Entries:
    try:
        height, width = map(int, arrays["shape"])
        values, layout = as_floats(label, arrays["data"]), arrays["format"].astype(str).item()
        if layout == "coo":
            rows, columns = (
                arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            )
        else:
            outer = np.searchsorted(arrays["indptr"], np.arange(len(values)), side="right") - 1
            inner = arrays["indices"]
            rows, columns = {"csr": (outer, inner), "csc": (inner, outer)}[layout]
        given = ~np.isnan(values)
        return Entries(rows[given], columns[given], values[given], (height, width))
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{label} is not a COO, CSR or CSC matrix saved by scipy.sparse.save_npz"
        ) from error
