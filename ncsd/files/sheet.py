"""Splits lines of text into rows and cells, finding the separator by itself."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ncsd import InputError
from ncsd.files.cells import Numbers, is_missing, is_number, is_text
from ncsd.files.lines import JSON_START
from ncsd.files.notes import WrongForm

_DELIMITERS = "\t;|,"  # on a tie the first wins: "a;1,5" has a decimal comma
_FORMS = {",": "CSV", ";": "CSV with semicolons", "\t": "tab-separated text", " ": "spaced text"}
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 200_000
_FEWEST_SAMPLE_ROWS = 8
_MOST_LINES_IN_A_CELL = 100
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
# Not a spreadsheet's #N/A or #DIV/0!, nor a name such as #12.
_COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z/0]+[!?]|[0-9]+[,;\t])|%|//)")
_COMMENT_OR_ROW = re.compile(r"\s*(#|%|//)[^\s#].*[,;\t]\s*[0-9]")
_OPENS_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_QUOTED = re.compile(r'(?<![^,;|\t ])"(?:[^"]|"")*+(?:"|$)')
_CUT_DECIMALS = re.compile(r"[0-9]+[a-z]* +-?[0-9]+")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|([^ \t]+)')


class Row(NamedTuple):
    line: int
    text: str


class Sheet:
    """The rows of a text table: ``sample`` holds the first few, and ``rest`` yields the others.

    Comments above the table are kept in ``comments``. On a ``live`` input the sample ends at the
    first row of numbers, so that no row waits for the next. ``lines`` come with their numbers, and
    are separated by tabs if they were made from another ``form``.
    """

    def __init__(
        self,
        label: str,
        lines: Iterator[tuple[int, str]],
        *,
        form: str | None = None,
        live: bool = False,
        times: bool = False,
    ) -> None:
        self.label = label
        self.comments: list[Row] = []
        self.converted = form is not None
        self._hint = "\t" if form else None
        self.rest = self._rows(lines)
        self.sample = self._take_sample(live)
        texts = [row.text for row in self.sample if row.text.strip()]
        if not texts:
            raise InputError(f"{label} is empty")
        if JSON_START.match(texts[0]) or texts[0].startswith(
            ("<?xml", "<!DOCTYPE", "<html", "<table")
        ):
            kind = "JSON under a comment" if self.comments else "JSON or markup"
            raise WrongForm(f"{label} holds {kind}, where a table is needed")
        self.delimiter = self._hint or _find_delimiter(texts)
        self.form = form or _FORMS.get(self.delimiter, f"text separated by {self.delimiter!r}")
        self.sample_cells = [self.cells(row) for row in self.sample]
        self.numbers = Numbers(
            chain.from_iterable(self.sample_cells), delimiter=self.delimiter, times=times
        )

    def cells(self, row: Row) -> list[str]:
        try:
            return _split(row.text, self.delimiter)
        except csv.Error as error:
            raise InputError(f"{self.where(row.line)}: {error}") from error

    def rows_from(self, index: int) -> Iterator[Row]:
        return chain(self.sample[index:], self.rest)

    def where(self, line: int, column: int | None = None, name: str | None = None) -> str:
        return place(self.label, line, column, name)

    def looks_like_a_table(self) -> bool:
        """Whether a fault is more likely in one cell or row than in the form of the whole."""
        rows = [cells for cells in self.sample_cells if any(cells)] or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        numbers = sum(not is_text(cell) for cells in rows for cell in cells[:20])
        separated = self.delimiter != " " and width > 1 and count > max(0.6 * len(rows), 1)
        return separated or 2 * numbers > len(rows) * min(width, 20)

    def _rows(self, numbered: Iterator[tuple[int, str]]) -> Iterator[Row]:
        started = False
        for number, text in numbered:
            if started and text[:1].isalnum() and '"' not in text:
                yield Row(number, text)
            elif not started and (hint := _SEPARATOR_HINT.fullmatch(text)):
                self._hint = hint[1]
            elif _COMMENT.match(text):
                if started and _COMMENT_OR_ROW.match(text):
                    raise InputError(
                        f"{self.where(number)}: this may be a comment or a row: put a space "
                        "after the mark of a comment, or quotation marks around a name"
                    )
                if not started:
                    self.comments.append(Row(number, text.lstrip("#%/ ")))
            else:
                if '"' in text and text.count('"') % 2 and _OPENS_QUOTE.search(text):
                    text = self._close_quote(number, text, numbered)
                started = started or bool(text.strip(" "))
                if started:
                    yield Row(number, text)

    def _close_quote(self, number: int, text: str, numbered: Iterator[tuple[int, str]]) -> str:
        for _, (_, more) in zip(range(_MOST_LINES_IN_A_CELL), numbered, strict=False):
            text += "\n" + more
            if text.count('"') % 2 == 0:
                return text
        raise InputError(f"{self.where(number)}: a quotation mark is never closed")

    def _take_sample(self, live: bool) -> list[Row]:
        sample: list[Row] = []
        size = 0
        for row in self.rest:
            sample.append(row)
            size += len(row.text)
            enough = size > _SAMPLE_CHARACTERS and len(sample) >= _FEWEST_SAMPLE_ROWS
            if enough or len(sample) >= _SAMPLE_ROWS or (live and _is_surely_data(row.text)):
                break
        return sample


def place(label: str, line: int, column: int | None = None, name: str | None = None) -> str:
    """A place in a text file, for a message. ``column`` counts from 0."""
    where = f"{label}, line {line}" + ("" if column is None else f", column {column + 1}")
    return f"{where} ({name})" if name and name.isprintable() else where


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the labels that programs write."""
    return any(
        bool(cells) and all(cell == str(label) for label, cell in enumerate(cells, start))
        for start in (0, 1)
    )


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in text:
            return text.split()
        return [bare or inside.replace('""', '"') for inside, bare in _WORD.findall(text)]
    if '"' in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return list(map(str.strip, cells))


def _find_delimiter(texts: list[str]) -> str:
    """The separator that sets most numbers apart. Names have spaces, so those come last."""
    texts = [_QUOTED.sub(_without_separators, text[:2000]) for text in texts]
    splits = {d: [_split(t, d) for t in texts if d in t] for d in _DELIMITERS}
    splits = {d: rows for d, rows in splits.items() if any(len(cells) > 1 for cells in rows)}
    scores = {d: sum(not is_text(c) for r in rows for c in r) for d, rows in splits.items()}
    spaced = [cells for text in texts if len(cells := _split(text, " ")) > 1]
    with_numbers = sum(any(map(is_number, cells)) for cells in spaced)
    is_spaced = 2 * with_numbers >= len(texts)
    if not scores:
        return " " if is_spaced else ","
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if is_spaced and (scores[best] == 0 or 2 * len(splits[best]) < with_numbers):
        return " "
    cut = (_CUT_DECIMALS.fullmatch(cell) for cells in splits[best] for cell in cells[1:])
    if is_spaced and best == "," and not any('"' in text for text in texts) and any(cut):
        return " "
    return best


def _without_separators(quoted: re.Match[str]) -> str:
    return re.sub(r"[;|\t]", "_", quoted[0])


def _is_surely_data(text: str) -> bool:
    cells = _split(text[:2000], _find_delimiter([text]))
    if len(text) > 2000:
        cells = cells[:-1]
    if len(cells) == 1:
        return is_number(cells[0])
    if not cells or any(map(is_text, cells[1:])) or all(map(is_missing, cells[1:])):
        return bool(cells) and is_number(cells[0])
    # Labels that count up may be a header: only the next row can tell.
    return not (cells[0] in ("", "0") and len(cells) > 2 and counts_up(cells[1:]))
