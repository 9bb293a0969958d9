"""Matches names between files, and points at the place of a bad value."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ncsd.errors import InputError
from ncsd.files import Table
from ncsd.files.records import broken_rule
from ncsd.solvers.arrays import Bools, Ints
from ncsd.wording import did_you_mean

Place = Callable[[int], str]


def numbered(names: Sequence[str], place: Place) -> dict[str, int]:
    """Each name's position. A name that stands twice is an error."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if positions.setdefault(name, position) != position:
            raise InputError(f"{place(position)}: '{name}' stands twice")
    return positions


def look_up(names: Sequence[str], known: Mapping[str, int], place: Place, what: str) -> Ints:
    """The number of each name, in any letter case. ``what`` ends the sentence "'x' is not"."""
    folded: dict[str, set[int]] = {}
    for name, number in known.items():
        folded.setdefault(name.casefold(), set()).add(number)
    found: dict[int, None] = {}
    for position, name in enumerate(names):
        numbers = {known[name]} if name in known else folded.get(name.casefold(), set())
        if len(numbers) != 1:
            advice = did_you_mean(name, known)
            raise InputError(f"{place(position)}: '{name}' is not {what}{advice}")
        if numbers <= found.keys():
            raise InputError(f"{place(position)}: '{name}' stands twice")
        found |= dict.fromkeys(numbers)
    return np.array(list(found), dtype=np.intp)


def header_of(path: object, table: Table) -> Place:
    columns = table._columns or range(table.values.shape[1])
    return lambda column: f"{path}, header, column {columns[column] + 1}"


def label_of(table: Table) -> Place:
    return lambda row: table.where(row, -1)


def refuse_cells(table: Table, wrong: Bools, rule: str) -> None:
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise broken_rule(table.where(int(row), int(column)), rule, table.values[row, column])
