"""Reads a matrix as a list of entries, for ``ncsd complete`` by GROUSE."""

from dataclasses import dataclass

import numpy as np

from ncsd.errors import InputError
from ncsd.files import read_arrays, read_records, read_table
from ncsd.solvers.arrays import Floats, Ints


@dataclass(frozen=True)
class Listed:
    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


def read_entries(file: str, sparse: bool) -> Listed:
    listed = _scipy_entries if file.lower().endswith(".npz") else _text_entries
    return listed(file) if sparse else _table_entries(file)


def _table_entries(file: str) -> Listed:
    table = read_table(file)
    rows, columns = np.nonzero(~np.isnan(table.values))
    height, width = table.values.shape
    values = table.values[rows, columns]
    return Listed(rows, columns, values, (height, width), table.row_names, table.column_names)


def _text_entries(file: str) -> Listed:
    """Labels that are all whole numbers count from 0; any others are names."""

    def positions(labels: list[str]) -> tuple[Ints, tuple[str, ...] | None]:
        names = tuple(dict.fromkeys(labels))
        counted = all(name.isascii() and name.isdigit() and len(name) < 8 for name in names)
        position = {name: int(name) if counted else index for index, name in enumerate(names)}
        return np.array([position[label] for label in labels]), None if counted else names

    aliases = {"row": ("i",), "column": ("col", "j"), "value": ("val",)}
    records = read_records(file, text=("row", "column"), numbers=("value",), aliases=aliases)
    rows, row_names = positions(records.text["row"])
    columns, column_names = positions(records.text["column"])
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    return Listed(rows, columns, records.numbers["value"], shape, row_names, column_names)


def _scipy_entries(file: str) -> Listed:
    """By hand, since SciPy's own loader trusts the file's indices and sizes."""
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
    return Listed(rows, columns, values, (height, width))
