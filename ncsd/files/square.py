"""Reads a table that has the same points down its side and along its top."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ncsd.files.cells import as_name, is_text, quoted, refuse_summary
from ncsd.files.checks import twins_among
from ncsd.files.choice import ColumnChoice
from ncsd.files.columns import choose_columns, others_of
from ncsd.files.layout import find_layout
from ncsd.files.notes import WrongForm, doubt, listed
from ncsd.files.pairs import Hosts, Measured, check_host_count, mark_lost
from ncsd.files.sheet import Sheet
from ncsd.files.table import Table, table_of_text
from ncsd.solvers.arrays import Bools, Floats

_SAMPLED = 200


def is_framed(sheet: Sheet) -> bool:
    """Whether the rows bear the names of the first row, as they do even for a host called "to"."""
    rows = [cells for cells in sheet.sample_cells if any(cells)]
    if len(rows) < 2 or not any(map(is_text, rows[0][1:])):
        return False
    labels = set(map(as_name, rows[0][1:]))
    return all(as_name(row[0]) in labels and not any(map(is_text, row[1:3])) for row in rows[1:])


def read_square(
    sheet: Sheet, choice: ColumnChoice, *, ranges: bool = False
) -> tuple[Measured, Sequence[str]]:
    """The table, and the captions that may state its unit.

    A table of ``ranges`` may have other points down its side than along its top.
    """
    layout = find_layout(sheet, square=True)
    check_host_count(sheet.label, layout.width - 1)
    layout = choose_columns(sheet.label, layout, choice)
    table = table_of_text(sheet, layout, keep_blank_end=True)
    names, facts = (
        table.row_names or table.column_names,
        ["rows against columns", *others_of(layout)[1:]],
    )
    if not names and _has_frame_of_ids(sheet.label, table.values):
        top, side = (_as_names(ids[1:]) for ids in (table.values[0], table.values[:, 0]))
        lines, columns = table._lines and table._lines[1:], (*layout.columns[1:], 0)
        table = Table(table.values[1:, 1:].copy(), side, top, sheet.label, lines, columns)
        facts.append("the first row and column are ids")
    elif not names and _has_numbered_columns(table.values):
        names = _as_names(table.values[0])
        table.values[0] = np.nan
    blank = np.isnan(table.values)
    mark_lost(table.values, table.where, "range" if ranges else "round-trip time")
    if table.row_names and table.column_names:
        found = _match_by_name(sheet.label, table, ranges)
    else:
        values = _trim_to_square(sheet, table, blank)
        hosts = Hosts(sheet.label)
        if table.row_names:
            hosts.number_distinct(table.row_names, lambda row: table.where(row, -1))
        elif names:
            hosts.number_distinct(names, lambda at: f"{sheet.label}, header, column {at + 1}")
        found = Measured(hosts.names or None, values)
    return replace(found, form=sheet.form, facts=facts), layout.captions


def _as_names(ids: Floats) -> tuple[str, ...]:
    return tuple(f"{label:.0f}" for label in ids)


def _has_frame_of_ids(label: str, values: Floats) -> bool:
    """Whether the first row and column are ids, around a corner that is a number.

    A symmetric table also repeats its first row in its first column. But that row is written as
    the others are, and the distances from one host obey the triangle inequality with the rest.
    """
    top, side = values[0, 1:], values[1:, 0]
    if len(top) < 4 or (top % 1 != 0).any() or not len(set(top)) == len(top) == len(side):
        return False
    if set(top) != set(side):
        return False
    body, a, b = values[1:, 1:][:_SAMPLED], side[:_SAMPLED, None], top
    if not (known := body > 0).any():
        return False
    broken = ((body > 1.2 * (a + b)) | (1.2 * body < np.abs(a - b)))[known].mean()
    ordered = len(top) >= 6 and (np.diff(top) > 0).all()
    if (body[known] % 1 != 0).mean() > 0.5 or (ordered and broken > 0.2):
        return True
    if ordered or broken > 0.8:
        doubt(
            f"{label}: the first row and column are read as measurements, but may be ids: "
            "if they are, write 'id' in the corner"
        )
    return False


def _has_numbered_columns(values: Floats) -> bool:
    """Whether there is one row too many, and the first is 0, 1, 2, ... or 1, 2, 3, ..."""
    count = values.shape[1]
    numbered = any((values[0] == np.arange(start, start + count)).all() for start in (0, 1))
    return numbered and len(values) == count + 1 and not np.isnan(values).all(axis=1).any()


def _trim_to_square(sheet: Sheet, table: Table, blank: Bools) -> Floats:
    """Drop the empty rows and trailing columns that keep the table from being square."""
    values = table.values
    height, width = values.shape
    if height == width:
        return values
    rows = np.arange(height) if table.row_names else np.flatnonzero(~blank.all(axis=1))
    used = width if table.column_names else np.flatnonzero(~blank.all(axis=0)).max(initial=0) + 1
    if used <= len(rows) <= width:
        return values[rows, : len(rows)]
    if used <= height < width:
        return values[:, :height]
    raise WrongForm(
        f"{sheet.label} has {height} rows and {width} columns of numbers, so it is not square"
    )


def _match_by_name(label: str, table: Table, may_differ: bool) -> Measured:
    row_names, column_names = table.row_names or (), table.column_names or ()
    values = table.values
    if row_names[-1] != column_names[-1] or values[-1, -1] > 0:
        refuse_summary(row_names[-1], table.where(-1, -1))
        refuse_summary(column_names[-1], f"{label}, last column")
    if "" in column_names:
        used = np.array(list(map(bool, column_names))) | ~np.isnan(values).all(axis=0)
        values, column_names = values[:, used], tuple(compress(column_names, used))
    # A header may differ from the names below it in letter case alone.
    folded = {name.casefold(): name for name in row_names}
    if len(folded) == len(row_names):
        column_names = tuple(folded.get(name.casefold(), name) for name in column_names)
    if not may_differ and not set(row_names) & set(column_names):
        raise WrongForm(
            f"{label}: no row has the name of a column (the first are {quoted(row_names[0])} and "
            f"{quoted(''.join(column_names[:1]))})"
        )
    hosts = Hosts(label)
    rows = hosts.number_distinct(row_names, lambda row: table.where(row, -1))
    columns = hosts.number_distinct(column_names, lambda at: f"{label}, header, column {at + 2}")
    if row_names == column_names:
        return Measured(hosts.names, values)
    names = hosts.names
    only_rows, only_columns = (
        [names[at] for at in np.setdiff1d(*sides)] for sides in ((rows, columns), (columns, rows))
    )
    if only_rows and only_columns and not may_differ and not twins_among(hosts.names):
        doubt(
            f"{label} has a row but no column for {listed(only_rows)}, and a column but no row "
            f"for {listed(only_columns)}: they count as different hosts, so is one misspelt?"
        )
    matrix = np.full((len(hosts.names),) * 2, np.nan)
    matrix[np.ix_(rows, columns)] = values
    return Measured(hosts.names, matrix)
