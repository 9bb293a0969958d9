"""Turns the body of a text table into numbers: in bulk where it is plain, else cell by cell."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from pydantic_core import from_json

from ncsd import InputError
from ncsd.files.cells import BadCell, as_name, is_missing, is_number
from ncsd.files.layout import Layout
from ncsd.files.sheet import Row, Sheet
from ncsd.solvers.arrays import Floats

_NAME_THEN_REST = {
    delimiter: re.compile(rf'"[^"]*"[{delimiter}]|[^"{delimiter}]*[{delimiter}]')
    for delimiter in ",;\t| "
}


class Body:
    """The rows under the header."""

    def __init__(self, sheet: Sheet, layout: Layout) -> None:
        self._sheet = sheet
        self._layout = layout
        self._skip = int(layout.has_row_names)
        self._is_whole = layout.columns == tuple(range(self._skip, layout.width))

    def rows(self, *, keep_blank_end: bool = False) -> Iterator[Row]:
        """Leave out the empty rows that hold no place in the table.

        Where rows have no names, a row of separators alone is a row of missing values, unless
        nothing follows it. A pipe cannot wait to see that, and needs ``keep_blank_end``.
        """
        sheet, layout = self._sheet, self._layout
        filler = sheet.delimiter + ' \t"\xa0'
        held: list[Row] = []
        gap: Row | None = None
        started = False
        for row in sheet.rows_from(layout.start):
            if layout.has_row_names and not started and self._is_placeholder(row):
                continue
            if row.text.strip(filler):
                if gap and layout.width == 1:
                    raise InputError(
                        f"{sheet.where(gap.line)}: in a table of one column an empty line may be "
                        "a missing value: write NA there, or remove the line"
                    )
                yield from held
                held.clear()
                started = True
                yield row
            elif layout.has_row_names:
                continue
            elif not row.text.strip(" \xa0" if sheet.delimiter == "\t" else None):
                gap = row if started else None
            elif row.text.count(sheet.delimiter) < layout.width - 1:
                continue
            elif keep_blank_end or layout.width == 1:
                yield row
            else:
                held.append(row)

    def read(self, rows: Sequence[Row]) -> tuple[list[str], Floats]:
        """The rows' names, if they have any, and their values."""
        if self._is_whole and (plain := self._read_plain(rows)) is not None:
            return plain
        names: list[str] = []
        values = np.empty((len(rows), len(self._layout.columns)))
        known: dict[str, float] = {}
        for index, row in enumerate(rows):
            cells = self._fitted(row)
            if (name_column := self._layout.name_column) is not None:
                names.append(as_name(cells[name_column]))
            values[index] = self._read_cells(row, cells, known)
        return names, values

    def _is_placeholder(self, row: Row) -> bool:
        """A row under the header with neither a name nor a number, such as ``,-,-``."""
        cells = self._sheet.cells(row)
        return not any(cells[:1]) and all(map(is_missing, cells))

    def _read_cells(self, row: Row, cells: list[str], known: dict[str, float]) -> list[float]:
        read = self._sheet.numbers.read
        values: list[float] = []
        for column in self._layout.columns:
            cell = cells[column]
            if (value := known.get(cell)) is None:
                try:
                    value = known[cell] = read(cell)
                except BadCell as error:
                    raise self._bad_cell(row, column, error) from None
            values.append(value)
        return values

    def _bad_cell(self, row: Row, column: int, error: BadCell) -> InputError:
        sheet, layout = self._sheet, self._layout
        where = sheet.where(row.line, column, layout.title(column) if layout.header else None)
        cells = (c for cells in sheet.sample_cells[layout.start :] for c in cells[column:][:1])
        if layout.width < 3 or any(map(is_number, cells)):
            return InputError(f"{where}: {error}")
        name = shlex.quote(layout.title(column))
        return InputError(f"{where}: {error}; to leave the column out, give --skip-columns {name}")

    def _fitted(self, row: Row) -> list[str]:
        cells, width = self._sheet.cells(row), self._layout.width
        if not any(cells):
            return [""] * width
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{self._sheet.where(row.line)}: this row has {len(cells)} "
                f"cell{'s' * (len(cells) != 1)}, but the table has {width} columns"
            )
        return cells[:width]

    def _read_plain(self, rows: Sequence[Row]) -> tuple[list[str], Floats] | None:
        """Parse the rows in bulk, or return None if any cell needs a closer look."""
        delimiter, numbers = self._sheet.delimiter, self._sheet.numbers
        texts = [row.text for row in rows]
        names: list[str] = []
        if self._skip:
            pattern = _NAME_THEN_REST.get(delimiter)
            heads = [match[0] for text in texts if pattern and (match := pattern.match(text))]
            if len(heads) < len(texts) or " " in heads:
                return None
            names = [as_name(head[:-1].strip('"').strip()) for head in heads]
            texts = [text[len(head) :] for head, text in zip(heads, texts, strict=True)]
        has_point = any("." in text for text in texts)
        if numbers.mark == ",":
            if has_point or delimiter == ",":
                return None
            texts = [text.replace(",", ".") for text in texts]
        values = _parse(texts, delimiter)
        shape = (len(rows), self._layout.width - self._skip)
        if values is None or values.shape != shape or np.isinf(values).any():
            return None
        numbers.mark = "." if has_point else numbers.mark
        numbers.has_bare = numbers.has_bare or bool((values > 0).any())
        return names, values


def _parse(texts: list[str], delimiter: str) -> Floats | None:
    if not all(text and not text.isspace() for text in texts):
        return None
    with suppress(ValueError, OverflowError):
        return _parse_as_json(texts, delimiter)
    texts = [_spell_missing(text, delimiter) for text in texts]
    with suppress(ValueError, OverflowError):
        return _parse_as_json(texts, delimiter)
    with suppress(ValueError):
        separator = None if delimiter == " " else delimiter
        return np.loadtxt(texts, delimiter=separator, comments=None, ndmin=2)
    return None


def _parse_as_json(texts: list[str], delimiter: str) -> Floats:
    """Most numbers are valid JSON, and pydantic parses those over twice as fast as numpy does."""
    rows = "\0".join(texts)
    if any(mark in rows for mark in '"[{tf') or (delimiter != "," and "," in rows):
        raise ValueError("JSON would accept what is no number")
    rows = rows.replace(delimiter, ",").replace("\0", "],[")
    return np.array(from_json(f"[[{rows}]]"), dtype=np.float64)


def _spell_missing(text: str, delimiter: str) -> str:
    padded = delimiter + text + delimiter
    for missing in ("NA",) if delimiter == " " else ("NA", ""):
        old, new = delimiter + missing + delimiter, delimiter + "NaN" + delimiter
        padded = padded.replace(old, new).replace(old, new)  # neighbours share a separator
    return padded[1:-1]
