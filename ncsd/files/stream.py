"""Reads a numeric table one row at a time."""

from collections.abc import Generator, Iterator, Sequence

import numpy as np

from ncsd.files.body import Body
from ncsd.files.cells import refuse_summary
from ncsd.files.checks import check_counters, check_names, check_serials
from ncsd.files.choice import ColumnChoice
from ncsd.files.columns import describe
from ncsd.files.forms.detect import sheet_of
from ncsd.files.layout import Layout
from ncsd.files.notes import say_read
from ncsd.files.source import PathLike, opened
from ncsd.files.table import TABLE_FORMS, table_of_arrays, true_layout
from ncsd.solvers.arrays import Floats

_CHECKED_ROWS = 50


class RowStream:
    """Yields each row once, as a 1-d array. ``row_name`` is that of the row last yielded."""

    def __init__(
        self, path: PathLike, key: str | Sequence[str] | None, choice: ColumnChoice
    ) -> None:
        self.column_names: tuple[str, ...] | None = None
        self.row_name: str | None = None
        self._rows = self._read(path, key, choice)
        # Reading one row now finds the header, and reports a bad file before any work starts.
        self._first = next(self._rows, None)

    def __iter__(self) -> Iterator[Floats]:
        return self

    def __next__(self) -> Floats:
        first, self._first = self._first, None
        return next(self._rows) if first is None else first

    def close(self) -> None:
        """Close the file before its end."""
        self._rows.close()

    def _read(
        self, path: PathLike, key: str | Sequence[str] | None, choice: ColumnChoice
    ) -> Generator[Floats]:
        with opened(path, TABLE_FORMS) as source:
            if source.array_form:
                table = table_of_arrays(source, key, choice)
                check_counters(source.label, table.values)
                for at, values in enumerate(table.values):
                    self.row_name = table.row_names[at] if table.row_names else None
                    yield values
                return
            with sheet_of(source, key, streamed=True) as sheet:
                layout = true_layout(path, source, sheet, choice)
                self.column_names = layout.column_names
                body, top = Body(sheet, layout), []
                for at, row in enumerate(body.rows(keep_blank_end=source.live)):
                    names, values = body.read([row])
                    if not at:
                        facts = describe(layout, None, sheet.numbers.units)
                        say_read(sheet.label, sheet.form, *facts)
                    if at < _CHECKED_ROWS:
                        top.append(values[0].copy())
                    if at == _CHECKED_ROWS:  # a pipe may never end
                        _check(sheet.label, top, layout, choice)
                    self.row_name = names[0] if names else None
                    yield values[0]
                _check(sheet.label, top, layout, choice)
            refuse_summary(self.row_name or "", f"{source.label}, last row")


def _check(label: str, top: list[Floats], layout: Layout, choice: ColumnChoice) -> None:
    """Takes the rows out of ``top``, so that nothing is said twice."""
    if top:
        check_names(label, layout.column_names or ())
        check_counters(label, np.array(top))
        if not choice.keep:
            check_serials(label, np.array(top), list(map(layout.title, layout.columns)))
        top.clear()


def stream_rows(
    path: PathLike, *, key: str | Sequence[str] | None = None, choice: ColumnChoice | None = None
) -> RowStream:
    """Read what `read_table` reads, lazily. From a pipe ("-"), a row comes as its line does."""
    return RowStream(path, key, choice or ColumnChoice())
