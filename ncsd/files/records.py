"""Reads rows with named columns, in any order and letter case."""

import os
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np

from ncsd import InputError
from ncsd.files.cells import BadCell, as_name, is_missing, quoted, refuse_summary
from ncsd.files.lines import read_lines
from ncsd.files.sheet import Row, Sheet, place
from ncsd.files.source import PathLike, opened
from ncsd.solvers.arrays import Floats

_NO_ALIASES: Mapping[str, Sequence[str]] = MappingProxyType({})
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*|[ _]([mun]?s|[muµ]?secs?|(milli|micro)?seconds|k?m|deg)$")


@dataclass(frozen=True)
class Header:
    """Where the wanted columns are, and the row of the sample at which the records start."""

    start: int
    cells: Sequence[str]
    columns: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """Columns of one length: ``text`` and ``numbers`` (NaN for a blank), by name."""

    text: dict[str, list[str]]
    numbers: dict[str, Floats]
    _label: str = field(repr=False)
    _lines: Sequence[int] = field(repr=False)
    _columns: Mapping[str, int] = field(repr=False)

    def __len__(self) -> int:
        return len(self._lines)

    def where(self, row: int, column: str) -> str:
        """The place of a cell in the file, for an error message."""
        return place(self._label, self._lines[row], self._columns.get(column), column)


def read_records(
    path: PathLike,
    *,
    text: Sequence[str],
    numbers: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] = _NO_ALIASES,
) -> NamedColumns:
    """Read the ``text`` and ``numbers`` columns of a text table, and ignore any others.

    Those that are also in ``optional`` may be absent; one that is only there holds numbers.
    ``aliases`` gives a column's other headers.
    """
    wanted = {name: [name, *aliases.get(name, ())] for name in (*text, *numbers, *optional)}
    with opened(path) as source:
        required = ", ".join(name for name in wanted if name not in optional)
        if source.format != "text":
            raise InputError(f"{source.label} holds arrays: a CSV with {required} is needed")
        sheet = Sheet(source.label, read_lines(source))
        header = find_header(sheet, wanted, optional)
        if header is None:
            raise _no_header(sheet, wanted, optional)
        return records_of(sheet, header, text)


def has_columns(
    path: PathLike, *columns: str, aliases: Mapping[str, Sequence[str]] = _NO_ALIASES
) -> bool:
    """Whether a file's header names these columns. A pipe cannot be read twice, so it has none."""
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for a name that is too long
        return False
    wanted = {name: [name, *aliases.get(name, ())] for name in columns}
    with opened(path) as source:
        if source.format != "text":
            return False
        return find_header(Sheet(source.label, read_lines(source)), wanted) is not None


def find_header(
    sheet: Sheet, wanted: Mapping[str, Sequence[str]], optional: Sequence[str] = ()
) -> Header | None:
    """The first row that names every required column. A column's earlier spellings win."""
    for start, row, cells in _header_candidates(sheet):
        columns = _match(cells, wanted)
        if columns and all(name in columns or name in optional for name in wanted):
            for name, found in columns.items():
                if len(found) > 1:
                    raise InputError(
                        f"{sheet.where(row.line)}: columns {found[0] + 1} and {found[1] + 1} "
                        f"both stand for '{name}': remove or rename one"
                    )
            return Header(start, cells, {name: found[0] for name, found in columns.items()})
    return None


def records_of(sheet: Sheet, header: Header, text: Sequence[str]) -> NamedColumns:
    texts: dict[str, list[str]] = {name: [] for name in header.columns if name in text}
    numbers = {name: array("d") for name in header.columns if name not in text}
    text_columns = [(header.columns[name], values.append) for name, values in texts.items()]
    number_columns = [(header.columns[name], values.append) for name, values in numbers.items()]
    names: dict[str, str] = {}  # a name that recurs is stored once
    lines = array("q")
    for line, cells in _record_rows(sheet, header):
        lines.append(line)
        for column, add_text in text_columns:
            cell = cells[column]
            add_text(names.get(cell) or names.setdefault(cell, as_name(cell)))
        for column, add_number in number_columns:
            try:
                add_number(sheet.numbers.read(cells[column]))
            except BadCell as error:
                where = sheet.where(line, column, header.cells[column])
                raise InputError(f"{where}: {error}") from None
    if not lines:
        raise InputError(f"{sheet.label} has no row under its header")
    for values in list(texts.values())[:1]:
        if values.count(values[-1]) == 1:
            refuse_summary(values[-1], sheet.where(lines[-1]))
    arrays = {name: np.frombuffer(values) for name, values in numbers.items()}
    return NamedColumns(texts, arrays, sheet.label, lines, header.columns)


def plain_header(cell: str) -> str:
    """A header without its case, unit and punctuation: ``RTT (ms)`` is ``rtt``."""
    return re.sub(r"[\W_]", "", _UNIT_SUFFIX.sub("", cell[:200].casefold()))


def _record_rows(sheet: Sheet, header: Header) -> Iterator[tuple[int, list[str]]]:
    width, needed = len(header.cells), max(header.columns.values()) + 1
    for row in sheet.rows_from(header.start):
        cells = sheet.cells(row)
        # Files joined end to end repeat the header.
        if cells == header.cells or not cells or (not cells[0] and all(map(is_missing, cells))):
            continue
        # Between spaces, a blank cell leaves no trace and shifts those after it.
        fewest = width if sheet.delimiter == " " else needed
        if len(cells) != width and (len(cells) < fewest or any(cells[width:])):
            raise InputError(
                f"{sheet.where(row.line)}: this row has {len(cells)} "
                f"cell{'s' * (len(cells) != 1)}, but the table has {width} columns"
            )
        yield row.line, cells


def _header_candidates(sheet: Sheet) -> Iterator[tuple[int, Row, list[str]]]:
    for index, (row, cells) in enumerate(zip(sheet.sample, sheet.sample_cells, strict=True)):
        yield index + 1, row, cells
    for row in sheet.comments[-1:]:
        yield 0, row, sheet.cells(row)


def _match(cells: list[str], wanted: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for column, cell in enumerate(cells):
        if cell and not cell[0].isdigit():
            positions.setdefault(plain_header(cell), []).append(column)
    found = {
        name: next(filter(None, (positions.get(plain_header(s)) for s in spellings)), [])
        for name, spellings in wanted.items()
    }
    return {name: columns for name, columns in found.items() if columns}


def _no_header(
    sheet: Sheet, wanted: Mapping[str, Sequence[str]], optional: Sequence[str]
) -> InputError:
    _, row, cells = max(_header_candidates(sheet), key=lambda c: len(_match(c[2], wanted)))
    required = [name for name in wanted if name not in optional]
    absent = [name for name in required or wanted if name not in _match(cells, wanted)]
    return InputError(
        f"{sheet.where(row.line)}: there is no column '{absent[0]}': the header must have "
        f"{', '.join(required or wanted)}, but has {', '.join(map(quoted, cells[:8]))}"
    )
