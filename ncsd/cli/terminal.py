"""What the commands print: results on standard output, progress and warnings on standard error."""

import json
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def printable(text: str) -> str:
    """The text with control characters escaped, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_json(result: object) -> None:
    """Print strict JSON on one line: NaN and infinities become null."""
    escaped = str(getattr(sys.stdout, "encoding", "")).lower() != "utf-8"
    print(json.dumps(_finite(result), ensure_ascii=escaped, allow_nan=False), flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns that are never cut, so that they also serve a pipe."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def warn(message: str) -> None:
    print(f"ncsd: warning: {printable(message)}", file=sys.stderr)


class _FileNotes(logging.Handler):
    """Prints each note once, though a command may open a file twice."""

    def __init__(self) -> None:
        super().__init__()
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._printed:
            self._printed.add(message)
            if record.levelno >= logging.WARNING:
                warn(message)
            else:
                print(f"ncsd: {printable(message)}", file=sys.stderr)


def show_file_notes() -> None:
    """Print what the readers say of each file, so that no command has to."""
    log = logging.getLogger("ncsd.files")
    log.handlers, log.propagate = [_FileNotes()], False
    log.setLevel(logging.INFO)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar that shows only on a terminal. Call what it yields with (done, total)."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
