"""Reads a list of a table's entries: row,column,value, ratings, MatrixMarket, or a sparse array."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncsd import InputError
from ncsd.files.arrays import as_floats, choose_array, load_arrays
from ncsd.files.cells import is_number
from ncsd.files.checks import check_names
from ncsd.files.choice import ColumnChoice
from ncsd.files.forms import market
from ncsd.files.forms.detect import sheet_of
from ncsd.files.lines import read_lines
from ncsd.files.notes import WrongForm, counted, say_read
from ncsd.files.records import records_of
from ncsd.files.roles import Header, describe_roles, find_header, no_header
from ncsd.files.sheet import Sheet
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Ints
from ncsd.solvers.held_out import Entries

_FORMS = (
    "row,column,value or user,item,rating rows (as CSV, Markdown or .xlsx, or as MovieLens has "
    "them), MatrixMarket, and a sparse matrix in .mat or in SciPy's .npz"
)
_FLOAT = re.compile(r"[0-9]+\.[0-9]+(e[-+][0-9]+)?")
_OTHER_SEPARATOR = re.compile(r"[,;|\s]")  # beside which "::" is part of an IPv6 address
_ITEMS = ("item", "movie", "product", "book", "song", "track", "artist", "business", "game")
_ITEM_IDS = ("iid", "asin", "isbn", *(item + ending for item in _ITEMS for ending in ("", "id")))
ENTRY_COLUMNS = {
    "row": ("row", "i", "row index", "row idx", "user", "userid", "uid", "customer", "reviewer"),
    "column": ("column", "col", "j", "column index", "col index", "col idx", *_ITEM_IDS),
    "value": ("value", "val", "rating", "book rating", "score", "stars", "overall", "v"),
}


@dataclass(frozen=True)
class Listed(Entries):
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


def load_entries(path: PathLike, choice: ColumnChoice) -> Listed:
    facts: list[str] = []
    with opened(path, _FORMS) as source:
        if form := source.array_form:
            found = _of_arrays(source)
        else:
            # MovieLens separates its cells with "::".
            lines = (_tabbed(line) for line in read_lines(source))
            with sheet_of(source, lines=lines) as sheet:
                header = find_header(sheet, ENTRY_COLUMNS, (), choice) or _unheaded(sheet, choice)
                found, form, facts = _of_rows(sheet, header), sheet.form, describe_roles(header)
    size = f"{len(found.values):,} entries of {counted(found.shape[0], 'row')}"
    say_read(source.label, form, f"{size} and {counted(found.shape[1], 'column')}", *facts)
    for names in (found.row_names, found.column_names):
        check_names(source.label, names or ())
    return found


def _tabbed(line: str) -> str:
    cells = line.split("::")
    return "\t".join(cells) if len(cells) > 2 and not _OTHER_SEPARATOR.search(line) else line


def _unheaded(sheet: Sheet, choice: ColumnChoice) -> Header:
    """Without a header, the columns are the row, the column, the value and perhaps a time."""
    cells = sheet.sample_cells[0]
    kept = sorted(set(range(len(cells))) - choice.skipped([""] * len(cells)))
    if len(kept) not in (3, 4) or not is_number(cells[kept[2]]):
        raise no_header(sheet, ENTRY_COLUMNS)
    labels = (c for row in sheet.sample_cells for at in kept[:2] for c in row[at:][:1])
    if any(is_number(label) and not _whole(label).isdigit() for label in labels):
        raise WrongForm(f"{sheet.label} is no list of entries: its first columns hold fractions")
    return Header(0, [""] * len(cells), dict(zip(ENTRY_COLUMNS, kept, strict=False)))


def _of_rows(sheet: Sheet, header: Header) -> Listed:
    """Whole numbers under row and column count from 0. Any other labels are names, as ids are."""
    records = records_of(sheet, header, ("row", "column"))
    records.refuse_blank_names("row", "column")
    titles = [header.cells[header.columns[role]].lower() for role in ("row", "column")]
    placed = titles[0] == "i" or titles[0].startswith("row")
    rows, row_names = _positions(records.text["row"], placed)
    columns, column_names = _positions(records.text["column"], placed)
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    return Listed(rows, columns, records.numbers["value"], shape, row_names, column_names)


def _whole(label: str) -> str:
    """NumPy and pandas write the label 7 as 7.0 or 7.000e+00 when it stands among fractions."""
    if _FLOAT.fullmatch(label) and (value := float(label)).is_integer() and value < 2**53:
        return f"{value:.0f}"
    return label


def _positions(labels: list[str], placed: bool) -> tuple[Ints, tuple[str, ...] | None]:
    spelt = {label: _whole(label) for label in dict.fromkeys(labels)}
    labels, names = [spelt[label] for label in labels], tuple(dict.fromkeys(spelt.values()))
    whole = all(name.isascii() and name.isdigit() for name in names)
    if placed and whole and max(map(len, names)) < 8:
        return np.array(list(map(int, labels))), None
    names = tuple(sorted(names, key=lambda name: (len(name), name))) if whole else names
    position = {name: index for index, name in enumerate(names)}
    return np.array([position[label] for label in labels]), names


def _of_arrays(source: Source) -> Listed:
    if source.format == "npz":
        return _of_scipy(source)
    if source.format == "mtx" and not isinstance(found := market.matrix(source), np.ndarray):
        return Listed(found.row, found.col, as_floats(source.label, found.data), found.shape)
    if source.format != "mat":
        raise WrongForm(f"{source.label} holds a dense table: leave out --sparse")
    label, found = choose_array(source, load_arrays(source), None, dimensions=(2,))
    table: Any = as_floats(label, found)
    if table.ndim != 2:
        raise InputError(f"{label} has the shape {table.shape}: a matrix is needed")
    gaps = np.isnan(table)
    rows, columns = np.nonzero(~gaps if gaps.any() else table)
    return Listed(rows, columns, table[rows, columns], table.shape)


def _of_scipy(source: Source) -> Listed:
    """By hand, since SciPy's own loader trusts the file's indices and sizes."""
    arrays = load_arrays(source)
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
        problem = "is not a COO, CSR or CSC matrix from SciPy's save_npz"
        raise InputError(f"{source.label} {problem}") from error
    return Listed(rows, columns, values, (height, width))
