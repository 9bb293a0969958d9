"""Reads rows with named columns, in any order and letter case."""

import os
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np

from ncsd import InputError
from ncsd.files.cells import BadCell, as_name, is_missing, quoted, refuse_summary
from ncsd.files.choice import ColumnChoice
from ncsd.files.forms.detect import sheet_of
from ncsd.files.headers import Spellings, split_header
from ncsd.files.notes import WrongForm, counted, doubt, listed, say_read
from ncsd.files.roles import Header, describe_roles, find_header, no_header, unused_numbers
from ncsd.files.sheet import Sheet, place
from ncsd.files.source import PathLike, opened, split_member
from ncsd.solvers.arrays import Bools, Floats

_NO_ALIASES: Mapping[str, Sequence[str]] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """Columns of one length: ``text`` and ``numbers`` (NaN for a blank), by name."""

    text: dict[str, list[str]]
    numbers: dict[str, Floats]
    _label: str = field(repr=False)
    _lines: Sequence[int] = field(repr=False)
    _columns: Mapping[str, int] = field(repr=False)
    units: dict[str, str] = field(default_factory=dict)  # as the headers write them
    titles: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self._lines)

    def where(self, row: int, column: str) -> str:
        """The place of a cell in the file, for an error message."""
        return place(self._label, self._lines[row], self._columns.get(column), column)

    def refuse_numbers(self, column: str, wrong: Bools, rule: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise broken_rule(self.where(row, column), rule, self.numbers[column][row])

    def refuse_blank_names(self, *columns: str) -> None:
        for column in columns:
            if "" in self.text[column]:
                where = self.where(self.text[column].index(""), column)
                raise InputError(f"{where}: the name is blank")


def broken_rule(where: str, rule: str, value: float) -> InputError:
    shown = "blank" if np.isnan(value) else f"{value:g}"
    return InputError(f"{where}: {rule}, but this is {shown}")


def read_records(
    path: PathLike,
    *,
    text: Sequence[str],
    numbers: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Spellings = _NO_ALIASES,
    defaults: Mapping[str, str] = MappingProxyType({}),
    choice: ColumnChoice | None = None,
    key: str | None = None,
    accepted: str = "",
) -> NamedColumns:
    """Read the ``text`` and ``numbers`` columns of a table, and leave out any others.

    Those that are also in ``optional`` may be absent; one that is only there holds numbers.
    ``aliases`` gives a column's other headers, and ``defaults`` says what its absence means.
    """
    wanted = {name: [name, *aliases.get(name, ())] for name in (*text, *numbers, *optional)}
    required = ", ".join(name for name in wanted if name not in optional)
    with opened(path, accepted or f"a table with {required} as CSV, Markdown or .xlsx") as source:
        if source.array_form:
            raise WrongForm(f"{source.label} holds arrays, which have no named columns")
        with sheet_of(source, key) as sheet:
            header = find_header(sheet, wanted, optional, choice)
            if header is None:
                raise no_header(sheet, wanted, optional)
            records = records_of(sheet, header, text)
    absent = {role: meaning for role, meaning in defaults.items() if role not in header.columns}
    say_read(
        sheet.label,
        sheet.form,
        counted(len(records), "row"),
        *describe_roles(header),
        *absent.values(),
    )
    skipped = choice.skipped(header.cells) if choice else ()
    spare = [header.cells[at] for at in unused_numbers(sheet, header) if at not in skipped]
    for role, meaning in absent.items() if spare else ():
        doubt(
            f"{sheet.label} has no {role} column, so {meaning}, and the numbers in {listed(spare)} "
            f"are left out: to use one of them, give --columns {role}=NAME"
        )
    return records


def has_columns(
    path: PathLike,
    *columns: str,
    aliases: Spellings = _NO_ALIASES,
    choice: ColumnChoice | None = None,
    key: str | None = None,
    accepted: str = "",
) -> bool:
    """Whether a file's header names these columns. A pipe cannot be read twice, so it has none."""
    file = split_member(os.fspath(path))[0]
    if not os.path.isfile(file):  # noqa: PTH113 - Path.is_file raises for a name that is too long
        return False
    wanted = {name: [name, *aliases.get(name, ())] for name in columns}
    with opened(path, accepted) as source:
        if source.array_form:
            return False
        with sheet_of(source, key) as sheet:
            return find_header(sheet, wanted, (), choice) is not None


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
    units = {role: split_header(header.cells[header.columns[role]])[1] for role in numbers}
    stated = {role: unit for role, unit in units.items() if unit}
    titles = [row.text for row in (*sheet.comments, *sheet.sample[: max(header.start - 1, 0)])]
    return NamedColumns(texts, arrays, sheet.label, lines, header.columns, stated, titles)


def unit_of_rows(
    records: NamedColumns,
    roles: Sequence[str],
    named: Callable[[str], str | None],
    sizes: Mapping[str, float],
) -> str | None:
    """Where a column gives each row's unit, bring ``roles`` to the first of them, and return it."""
    words = records.text.get("unit", [])
    if not any(words):
        return None
    units = {word: named(word) for word in dict.fromkeys(words)}
    first = next(filter(None, units.values()), None)
    given = ~np.isnan(records.numbers[roles[0]])
    for row in np.flatnonzero(given).tolist() if None in units.values() else ():
        if units[words[row]] is None:
            place = records.where(row, "unit")
            problem = f"{place}: {quoted(words[row])} is none of the units {', '.join(sizes)}"
            if first:
                raise InputError(problem)
            doubt(f"{problem}, so the column is left out")
            break
    if first:
        for role in roles:
            records.numbers[role] *= [sizes[units[word] or first] / sizes[first] for word in words]
    return first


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
