"""Reads a whole numeric table from text, a workbook or an array."""

import os
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.arrays import as_floats, choose_array, load_arrays
from ncsd.files.body import Body
from ncsd.files.cells import refuse_summary
from ncsd.files.checks import check_names, check_serials
from ncsd.files.choice import ColumnChoice
from ncsd.files.columns import choose_columns, describe
from ncsd.files.forms.detect import sheet_of
from ncsd.files.layout import Layout, find_layout
from ncsd.files.lines import read_lines
from ncsd.files.notes import say_read
from ncsd.files.sheet import Row, Sheet, place
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Floats

TABLE_FORMS = "a table of numbers as CSV, Markdown, .xlsx, ARFF, MatrixMarket, .mat, .npy or .npz"
_BLOCK_CHARACTERS = 1 << 18


@dataclass(frozen=True, eq=False)
class Table:
    """A 2-d table of numbers, with NaN for each missing one."""

    values: Floats
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None
    _label: str = field(default="the table", repr=False)
    _lines: Sequence[int] | None = field(default=None, repr=False)
    _columns: Sequence[int] | None = field(default=None, repr=False)  # in the file; names last

    def where(self, row: int, column: int) -> str:
        """The place of ``values[row, column]`` in the file, for an error message.

        Column -1 is that of the row names.
        """
        at = self._columns[column] if self._columns else column
        if self._lines is None:
            return f"{self._label}, row {row + 1}, column {at + 1}"
        name = self.column_names[column] if self.column_names and column >= 0 else None
        return place(self._label, self._lines[row], at, name)


def read_table(path: PathLike, *, key: str | Sequence[str] | None = None) -> Table:
    """Read a table of numbers. Blanks and NA are NaN; 0 and -1 are ordinary numbers.

    From an .npz comes the array that ``FILE.npz:NAME`` names, else the first that ``key`` names,
    else its only table. A 1-d array is one column.
    """
    return load_table(path, ColumnChoice(), key=key)


def load_table(
    path: PathLike,
    choice: ColumnChoice,
    *,
    key: str | Sequence[str] | None = None,
    accepted: str = TABLE_FORMS,
) -> Table:
    """`read_table` for a command, whose user may choose the columns."""
    with opened(path, accepted) as source:
        if source.array_form:
            return table_of_arrays(source, key, choice)
        with sheet_of(source, key) as sheet:
            layout = true_layout(path, source, sheet, choice)
            table = table_of_text(sheet, layout)
    if table.row_names:
        refuse_summary(table.row_names[-1], table.where(-1, -1))
    say_read(sheet.label, sheet.form, *describe(layout, len(table.values), sheet.numbers.units))
    check_names(sheet.label, table.column_names or ())
    if choice.find_ids and not choice.keep:
        check_serials(sheet.label, table.values, list(map(layout.title, layout.columns)))
    return table


def table_of_arrays(source: Source, key: str | Sequence[str] | None, choice: ColumnChoice) -> Table:
    label, found = choose_array(source, load_arrays(source), key, dimensions=(2,))
    values = as_floats(label, found)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{label} has the shape {values.shape}: a table is needed")
    values = values.reshape(len(values), -1)
    layout = choose_columns(label, Layout(0, values.shape[1], None, None, ()), choice)
    at = layout.name_column
    names = None if at is None else tuple(f"{value:.15g}" for value in values[:, at])
    if layout.columns != tuple(range(layout.width)):
        values = values[:, layout.columns]
    table = Table(values, names, _label=label, _columns=(*layout.columns, at or 0))
    if (infinite := np.isinf(table.values)).any():
        raise InputError(f"{table.where(*np.argwhere(infinite)[0])}: the number is not finite")
    say_read(label, source.array_form or "", *describe(layout, len(values)))
    return table


def table_of_text(sheet: Sheet, layout: Layout, *, keep_blank_end: bool = False) -> Table:
    body = Body(sheet, layout)
    # These grow in place, so a table is never held twice.
    numbers, lines = array("d"), array("q")
    names: list[str] = []
    for rows in _blocks(body.rows(keep_blank_end=keep_blank_end)):
        if (len(lines) + len(rows)) * layout.width > limits.MAX_VALUES:
            raise limits.too_large(sheet.label, limits.MAX_VALUES, "values")
        block_names, block = body.read(rows)
        numbers.frombytes(block.tobytes())
        lines.extend(row.line for row in rows)
        names += block_names
    if not numbers:
        raise InputError(f"{sheet.label} has no row of numbers")
    values = np.frombuffer(numbers).reshape(len(lines), -1)
    row_names = tuple(names) if layout.has_row_names else None
    columns = (*layout.columns, layout.name_column or 0)
    return Table(values, row_names, layout.column_names, sheet.label, lines, columns)


def true_layout(path: PathLike, source: Source, sheet: Sheet, choice: ColumnChoice) -> Layout:
    layout = _without_blank_end(path, source, sheet)
    return choose_columns(sheet.label, layout, choice, sheet.sample_cells[layout.start :])


def _without_blank_end(path: PathLike, source: Source, sheet: Sheet) -> Layout:
    """The layout, less the last columns if they have no header and are blank to the file's end."""
    layout = find_layout(sheet)
    sample = sheet.sample_cells[layout.start :]
    used = max(map(_filled_width, sample), default=0)
    once = source.live or sheet.converted or os.fspath(path) == "-"
    if layout.column_names or used >= layout.width or once:
        return layout
    with opened(path) as again:
        whole = Sheet(again.label, enumerate(read_lines(again), 1))
        for row in whole.rows_from(layout.start):
            used = max(used, _filled_width(whole.cells(row)))
            if used >= layout.width:
                return layout
    return replace(layout, width=used) if used > layout.has_row_names else layout


def _filled_width(cells: list[str]) -> int:
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def _blocks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    block: list[Row] = []
    size = 0
    for row in rows:
        block.append(row)
        size += len(row.text) + 50  # short rows cost more than their text
        if size > _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block
