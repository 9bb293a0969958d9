"""One sheet of an Excel .xlsx, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.forms import Rows
from ncsd.files.forms.markup import refuse_entities
from ncsd.files.notes import doubt, listed
from ncsd.files.source import Source

NAME = "an Excel sheet"
_UNSAVED_RESULT = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def rows(source: Source, key: str | Sequence[str] | None) -> tuple[str, Rows]:
    """The label and rows of the sheet that the user or else the command names, or of the first."""
    import openpyxl

    try:
        _check_archive(source)
        with warnings.catch_warnings(action="ignore"):  # of styles and charts that it cannot keep
            book = openpyxl.load_workbook(source.stream, read_only=True, data_only=True)
            sheet = _choose(source, book.worksheets, [key] if isinstance(key, str) else key or [])
            table = _cells(source.label, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{source.label} is a damaged workbook: {error}") from error
    width = max(map(len, table), default=0)
    margin = min((next(at for at, c in enumerate(row) if c) for row in table if row), default=0)
    top = next((at for at, row in enumerate(table) if row), 0)
    padded = ((row + [""] * (width - len(row)))[margin:] for row in table[top:])
    return f"{source.label}:{sheet.title}", enumerate(padded, top + 1)


def _check_archive(source: Source) -> None:
    with zipfile.ZipFile(source.stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_JSON_BYTES:
            raise limits.too_large(f"{source.label}, unpacked,", limits.MAX_JSON_BYTES, "bytes")
        unsaved = False
        for xml in map(archive.read, archive.infolist()):
            refuse_entities(source.label, xml)
            unsaved = unsaved or bool(b"</f>" in xml and _UNSAVED_RESULT.search(xml))
    if unsaved:
        doubt(
            f"{source.label} has formulas whose results were never saved, and they count as "
            "blank: open it in a spreadsheet and save it"
        )


def _choose(source: Source, sheets: Sequence[Any], keys: Sequence[str]) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # what a file says of its own size is often wrong
    by_title = {sheet.title.casefold(): sheet for sheet in sheets}
    for name in [source.member] if source.member else keys:
        if name.casefold() in by_title:
            return by_title[name.casefold()]
    if source.member:
        titles = listed([sheet.title for sheet in sheets])
        raise InputError(f"{source.label} has no sheet '{source.member}': it has {titles}")
    shown = (sheet for sheet in sheets if sheet.sheet_state == "visible")
    filled = [sheet for sheet in shown if _is_filled(source.label, sheet)] or sheets[:1]
    if others := [sheet.title for sheet in filled[1:]]:
        doubt(
            f"{source.label}: the sheet '{filled[0].title}' is read, and not {listed(others)}: "
            f"pick one as {source.label}:NAME"
        )
    return filled[0]


def _values(label: str, sheet: Any) -> Iterator[Sequence[object]]:
    """openpyxl makes up every blank row and cell before one that the file has, so they count."""
    width = 1
    for count, values in enumerate(sheet.values, 1):
        width = max(width, len(values))
        if count > limits.MAX_SHEET_ROWS:
            raise limits.too_large(label, limits.MAX_SHEET_ROWS, "rows")
        if count * width > limits.MAX_SHEET_CELLS:
            raise limits.too_large(label, limits.MAX_SHEET_CELLS, "cells")
        yield values


def _is_filled(label: str, sheet: Any) -> bool:
    return any(cell is not None for row in _values(label, sheet) if row for cell in row)


def _cells(label: str, sheet: Any) -> list[list[str]]:
    table: list[list[str]] = []
    for values in _values(label, sheet):
        row = list(map(_text, values))
        while row and not row[-1]:
            row.pop()
        table.append(row)
    while table and not table[-1]:
        table.pop()
    return table


def _text(value: object) -> str:
    return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
