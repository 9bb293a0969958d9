"""Tells a file's form from its first lines, and opens it as a table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from ncsd import InputError
from ncsd.files.forms import Rows, arff, graphml, king, markdown, sndlib, workbook
from ncsd.files.lines import read_lines
from ncsd.files.notes import WrongForm
from ncsd.files.sheet import Sheet
from ncsd.files.source import Source

_FORMS = (arff, graphml, king, markdown, sndlib)
_UNREAD = {
    r"[^\s,;\"]+ +: +(((-|[0-9.]+)( +|$))+(\n\S+ +: |\Z)|xmt/rcv|\[[0-9]+\],)": (
        "fping's output, which has one source only: gather every host's as from,to,rtt rows"
    ),
    r"PING \S+ ?\(.* bytes|[0-9]+ bytes from |traceroute to |HOST: .* Loss%": (
        "the output of ping or traceroute, which has one source only"
    ),
    r"graph\s*\[\s*($|\w+\s+\S)": "a GML graph",
    r"(strict )?(di)?graph\b[^,;]*\{": "a Graphviz graph",
    r'[\w:]*\{\w+="': "in Prometheus's text format: save the JSON that /api/v1/query answers",
}
_HEAD_LINES, _HEAD_CHARACTERS = 60, 1 << 16
_NEEDS_QUOTES = re.compile(r'[\t"\n]|^\s*[#%/\[{<]|^sep=', re.IGNORECASE)


@contextmanager
def sheet_of(
    source: Source,
    key: str | Sequence[str] | None = None,
    *,
    lines: Iterator[str] | None = None,
    streamed: bool = False,
    times: bool = False,
) -> Iterator[Sheet]:
    """``lines`` are the source's, if the caller has begun to read them. ``key`` names a sheet."""
    if source.format == "xlsx":
        label, rows = workbook.rows(source, key)
        yield Sheet(label, _as_text(rows), form=workbook.NAME, times=times)
        return
    live = streamed and source.live
    lines = lines or read_lines(source, endless=streamed)
    head = _head(lines, 1 if live else _HEAD_LINES)
    lines = chain(head, lines)
    head = [line.strip()[:2000] for line in head if not _is_remark(line)]
    if form := next((form for form in _FORMS if head and form.recognises(head)), None):
        yield Sheet(
            source.label, _as_text(form.rows(source.label, lines)), form=form.NAME, times=times
        )
        return
    for pattern, what in _UNREAD.items():
        if re.search(f"^(?:{pattern})", "\n".join(head[:3]), re.MULTILINE):
            raise WrongForm(f"{source.label} is {what}")
    sheet = Sheet(source.label, enumerate(lines, 1), live=live, times=times)
    try:
        yield sheet
    except InputError as error:
        if sheet.looks_like_a_table():
            raise
        raise WrongForm(str(error)) from None


def _head(lines: Iterator[str], count: int) -> list[str]:
    head, size = [], 0
    for line in lines:
        head.append(line)
        if not _is_remark(line):
            count, size = count - 1, size + len(line)
            if not count or size > _HEAD_CHARACTERS:
                break
    return head


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("%", "# "))


def _as_text(rows: Rows) -> Iterator[tuple[int, str]]:
    for line, cells in rows:
        yield line, f"# {cells}" if isinstance(cells, str) else "\t".join(map(_quoted, cells))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
