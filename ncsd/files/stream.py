"""Reads a numeric table one row at a time."""

from collections.abc import Generator, Iterator, Sequence

from ncsd.files.body import Body
from ncsd.files.cells import refuse_summary
from ncsd.files.lines import read_lines
from ncsd.files.sheet import Sheet
from ncsd.files.source import PathLike, opened
from ncsd.files.table import table_of_arrays, true_layout
from ncsd.solvers.arrays import Floats


class RowStream:
    """Yields each row once, as a 1-d array. ``row_name`` is that of the row last yielded."""

    def __init__(self, path: PathLike, key: str | Sequence[str] | None = None) -> None:
        self.column_names: tuple[str, ...] | None = None
        self.row_name: str | None = None
        self._rows = self._read(path, key)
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

    def _read(self, path: PathLike, key: str | Sequence[str] | None) -> Generator[Floats]:
        with opened(path) as source:
            if source.format != "text":
                yield from table_of_arrays(source, key).values
                return
            sheet = Sheet(source.label, read_lines(source, endless=True), live=source.live)
            layout = true_layout(path, source, sheet)
            self.column_names = layout.column_names
            body = Body(sheet, layout)
            for row in body.rows(keep_blank_end=source.live):
                names, values = body.read([row])
                self.row_name = names[0] if names else None
                yield values[0]
            refuse_summary(self.row_name or "", f"{source.label}, last row")


def stream_rows(path: PathLike, *, key: str | Sequence[str] | None = None) -> RowStream:
    """Read what `read_table` reads, lazily. From a pipe ("-"), a row comes as its line does."""
    return RowStream(path, key)
