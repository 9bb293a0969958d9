"""One sheet of an Excel .xlsx, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.forms import Rows
from ncsd.files.notes import doubt, listed
from ncsd.files.source import Source

NAME = "an Excel sheet"
_UNSAVED_RESULT = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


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
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(b"</f>" in xml and _UNSAVED_RESULT.search(xml) for xml in map(archive.read, sheets)):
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
    filled = [s for s in shown if any(c is not None for row in s.values for c in row)] or sheets[:1]
    if others := [sheet.title for sheet in filled[1:]]:
        doubt(
            f"{source.label}: the sheet '{filled[0].title}' is read, and not {listed(others)}: "
            f"pick one as {source.label}:NAME"
        )
    return filled[0]


def _cells(label: str, sheet: Any) -> list[list[str]]:
    table: list[list[str]] = []
    width = 1
    for values in sheet.values:
        row = list(map(_text, values))
        while row and not row[-1]:
            row.pop()
        table.append(row)
        width = max(width, len(row))
        if len(table) * width > limits.MAX_SHEET_CELLS:
            raise limits.too_large(label, limits.MAX_SHEET_CELLS, "cells")
    while table and not table[-1]:
        table.pop()
    return table


def _text(value: object) -> str:
    return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
