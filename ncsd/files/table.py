"""Reads a whole numeric table from text, .npy or .npz."""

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
from ncsd.files.layout import Layout, find_layout
from ncsd.files.lines import read_lines
from ncsd.files.sheet import Row, Sheet, place
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Floats

_BLOCK_CHARACTERS = 1 << 18


@dataclass(frozen=True, eq=False)
class Table:
    """A 2-d table of numbers, with NaN for each missing one."""

    values: Floats
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None
    _label: str = field(default="the table", repr=False)
    _lines: Sequence[int] | None = field(default=None, repr=False)

    def where(self, row: int, column: int) -> str:
        """The place of ``values[row, column]`` in the file, for an error message.

        Column -1 is that of the row names.
        """
        if self._lines is None:
            return f"{self._label}, row {row + 1}, column {column + 1}"
        name = self.column_names[column] if self.column_names and column >= 0 else None
        return place(self._label, self._lines[row], column + (self.row_names is not None), name)


def read_table(path: PathLike, *, key: str | Sequence[str] | None = None) -> Table:
    """Read a table of numbers. Blanks and NA are NaN; 0 and -1 are ordinary numbers.

    From an .npz comes the array that ``FILE.npz:NAME`` names, else the first that ``key`` names,
    else its only table. A 1-d array is one column.
    """
    with opened(path) as source:
        if source.format != "text":
            return table_of_arrays(source, key)
        sheet = Sheet(source.label, read_lines(source))
        table = table_of_text(sheet, true_layout(path, source, sheet))
    if table.row_names:
        refuse_summary(table.row_names[-1], table.where(-1, -1))
    return table


def table_of_arrays(source: Source, key: str | Sequence[str] | None) -> Table:
    label, found = choose_array(source, load_arrays(source), key, dimensions=(2,))
    values = as_floats(label, found)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{label} has the shape {values.shape}: a table is needed")
    table = Table(values.reshape(len(values), -1), _label=label)
    if (infinite := np.isinf(table.values)).any():
        raise InputError(f"{table.where(*np.argwhere(infinite)[0])}: the number is not finite")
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
    return Table(values, row_names, layout.column_names, sheet.label, lines)


def true_layout(path: PathLike, source: Source, sheet: Sheet) -> Layout:
    """The layout, less the last columns if they have no header and are blank to the file's end."""
    layout = find_layout(sheet)
    sample = sheet.sample_cells[layout.start :]
    used = max(map(_filled_width, sample), default=0)
    if layout.column_names or used >= layout.width or source.live or os.fspath(path) == "-":
        return layout
    with opened(path) as again:
        whole = Sheet(again.label, read_lines(again))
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
