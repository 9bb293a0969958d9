"""Writes tables as .npy, or as CSV that a spreadsheet opens safely and we read back exactly."""

import codecs
import io
import os
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from ncsd import InputError
from ncsd.files.cells import guard, is_text
from ncsd.files.output import check_output, replacing
from ncsd.files.source import PathLike

# Any separator that a spreadsheet may split at, and what our reader takes for another form.
_NEEDS_QUOTES = re.compile(r'[,;|\t"\r\n \[{]|^[#%/<]|^sep=', re.IGNORECASE)


class RowWriter:
    """Writes a table a row at a time, inside a ``with`` block.

    A file appears, whole, when the block ends without an error. "-" is CSV on standard output,
    flushed at each row. Either every row has a name or none has; an .npy keeps no names.
    """

    _corner = "name"

    def __init__(self, path: PathLike, *, column_names: Sequence[str] | None = None) -> None:
        self._path = path
        self._piped = os.fspath(path) == "-"
        if not self._piped:
            check_output(path)
        self._binary = _is_npy(path)
        self._column_names = column_names
        self._width = None if column_names is None else len(column_names)
        self._accented = not all(name.isascii() for name in column_names or ())
        self._count = 0
        self._stack = ExitStack()
        self._file: BinaryIO

    def __enter__(self) -> Self:
        if self._piped:
            sys.stdout.flush()
        self._file = (
            sys.stdout.buffer if self._piped else self._stack.enter_context(replacing(self._path))
        )
        if self._binary:
            self._file.write(self._npy_header())
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack:
            if self._binary:
                self._file.seek(0)
                self._file.write(self._npy_header())

    def write(self, row: ArrayLike, name: str | None = None) -> None:
        values = np.asarray(row, dtype="<f8")
        self._width = values.size if self._width is None else self._width
        if values.shape != (self._width,):
            raise InputError(f"a row of shape {values.shape} does not fit {self._width} columns")
        if self._binary:
            self._file.write(values.tobytes())
        else:
            if self._count == 0:
                self._start_text(name)
            self._file.write(self._line(values, name).encode())
        self._count += 1
        if self._piped:
            self._file.flush()

    def _start_text(self, name: str | None) -> None:
        if not self._piped and (self._accented or not (name or "").isascii()):
            self._file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
        if self._column_names is not None:
            framed, alone = name is not None, name is None and self._width == 1
            cells = [
                _text_cell(c, among_numbers=_could_mislead(c, at, framed=framed), alone=alone)
                for at, c in enumerate(self._column_names)
            ]
            corner = [] if name is None else [self._corner]
            self._file.write((",".join(corner + cells) + "\n").encode())

    def _line(self, values: NDArray[Any], name: str | None) -> str:
        numbers = ",".join(map(repr, values.tolist()))
        headed = self._column_names is not None
        # Outside a frame of names, blanks could pass for an empty row or a trailing separator.
        numbers = numbers.replace("nan", "" if headed and name is not None else "NaN")
        if name is None:
            return f"{numbers}\n"
        return f"{_text_cell(name, among_numbers=not headed or ',' in name)},{numbers}\n"

    def _npy_header(self) -> bytes:
        """numpy pads a header so that its row count can grow in place."""
        header = io.BytesIO()
        shape = (self._count, self._width or 0)
        npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
        return header.getvalue()


def write_table(
    path: PathLike,
    values: ArrayLike,
    *,
    row_names: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
) -> None:
    """Write .csv or .npy, by the ending, atomically and at full precision."""
    _write_rows(RowWriter(path, column_names=column_names), values, row_names)


def write_latency(path: PathLike, names: Sequence[str], rtt_ms: ArrayLike) -> None:
    """Write a fleet's [from, to] matrix so that `read_latency` gives it back."""
    writer = RowWriter(path, column_names=names)
    writer._corner = "from"
    _write_rows(writer, rtt_ms, names)


def write_records(path: PathLike, columns: Mapping[str, Sequence[Any] | NDArray[Any]]) -> None:
    """Write named columns of text, numbers or booleans (as 1 and 0). An .npy omits the text."""
    check_output(path)
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    if _is_npy(path):
        write_table(path, np.column_stack([a for a in arrays.values() if a.dtype.kind in "biuf"]))
        return
    cells = [[_text_cell(name), *map(_cell, column.tolist())] for name, column in arrays.items()]
    text = "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))
    with replacing(path) as file:
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _write_rows(writer: RowWriter, values: ArrayLike, names: Sequence[str] | None) -> None:
    table = np.asarray(values, dtype=np.float64)
    table = table[:, None] if table.ndim == 1 else table
    if names is not None and len(names) != len(table):
        raise InputError(f"{len(names)} names do not fit {len(table)} rows")
    writer._accented |= names is not None and not all(name.isascii() for name in names)
    with writer:
        for index, row in enumerate(table):
            writer.write(row, None if names is None else names[index])


def _could_mislead(label: str, column: int, *, framed: bool) -> bool:
    """Whether the reader could take this header for data, or for that of the row names."""
    if is_text(label):
        return column == 0 and not framed
    return not (framed and label.isdigit())


def _is_npy(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".npy"


def _cell(value: object) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    return repr(int(value) if isinstance(value, bool) else value)


def _text_cell(text: str, *, among_numbers: bool = False, alone: bool = False) -> str:
    cell = guard(text, among_numbers=among_numbers, alone=alone)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
