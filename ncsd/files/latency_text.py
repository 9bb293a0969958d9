"""Reads latency from a text table: a square, or ``from,to,rtt`` rows."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

import numpy as np

from ncsd import InputError
from ncsd.files.cells import as_name, is_number, is_text, quoted, refuse_summary, unit_in
from ncsd.files.layout import find_layout
from ncsd.files.pairs import (
    PAIR_COLUMNS,
    Hosts,
    Measured,
    check_host_count,
    mark_lost,
    median_matrix,
    settle_unit,
)
from ncsd.files.records import Header, find_header, plain_header, records_of
from ncsd.files.sheet import Sheet
from ncsd.files.table import Table, table_of_text
from ncsd.solvers.arrays import Bools, Floats

_TIME_HEADERS = frozenset(map(plain_header, PAIR_COLUMNS["rtt"]))


def latency_of_text(sheet: Sheet, unit: str | None) -> Measured:
    if _is_framed(sheet):
        return _read_square(sheet, unit)
    header = find_header(sheet, PAIR_COLUMNS) or _pairs_by_unit(sheet) or _unheaded_pairs(sheet)
    if header is None:
        return _read_square(sheet, unit)
    records = records_of(sheet, header, ("from", "to"))
    hosts = Hosts(sheet.label)
    sources = hosts.number(records.text["from"], lambda row: records.where(row, "from"))
    targets = hosts.number(records.text["to"], lambda row: records.where(row, "to"))
    rtt = mark_lost(records.numbers["rtt"], lambda row: records.where(row, "rtt"))
    titles = [row.text for row in (*sheet.comments, *sheet.sample[: max(header.start - 1, 0)])]
    stated = unit_in(header.cells[header.columns["rtt"]]) or _stated_unit(titles)
    matrix = median_matrix(len(hosts.names), sources, targets, rtt)
    return Measured(hosts.names, matrix, settle_unit(sheet.label, sheet.numbers, unit or stated))


def _is_framed(sheet: Sheet) -> bool:
    """Whether the rows bear the names of the first row, as they do even for a host called "to"."""
    rows = [cells for cells in sheet.sample_cells if any(cells)]
    if len(rows) < 2 or not any(map(is_text, rows[0][1:])):
        return False
    labels = set(map(as_name, rows[0][1:]))
    return all(as_name(row[0]) in labels and not any(map(is_text, row[1:3])) for row in rows[1:])


def _stated_unit(captions: Iterable[str]) -> str | None:
    return next(filter(None, map(unit_in, captions)), None)


def _pairs_by_unit(sheet: Sheet) -> Header | None:
    """Rows with from and to, whose times are under a header that we do not know."""
    header = find_header(sheet, {end: PAIR_COLUMNS[end] for end in ("from", "to")})
    if header is None or "" in header.cells[:1]:
        return None
    others = {at: c for at, c in enumerate(header.cells) if c and at not in header.columns.values()}
    vague = ("value", "time", "duration", "elapsed")
    found = [
        at
        for at, cell in others.items()
        if plain_header(cell) in vague and (len(others) == 1 or unit_in(cell))
    ]
    if len(found) != 1:
        raise InputError(
            f"{sheet.label}: none of the columns {', '.join(map(quoted, header.cells[:8]))} "
            "is known to hold round-trip times: name that one 'rtt'"
        )
    return replace(header, columns={**header.columns, "rtt": found[0]})


def _unheaded_pairs(sheet: Sheet) -> Header | None:
    """Rows of two names and a number, under no header or one that we do not know."""
    rows = [(index, cells) for index, cells in enumerate(sheet.sample_cells) if any(cells[1:])]
    if not rows or any(len(cells) != 3 for _, cells in rows):
        return None
    header = rows.pop(0)[1] if all(map(is_text, rows[0][1])) else ["", "", ""]
    named = all(is_text(cells[0]) and is_text(cells[1]) for _, cells in rows)
    numbered = len(rows) > 4 and all(cells[0].isdigit() and cells[1].isdigit() for _, cells in rows)
    if (named or numbered) and any(is_number(cells[2]) for _, cells in rows):
        if all(header) and not unit_in(header[2]) and plain_header(header[2]) not in _TIME_HEADERS:
            return None
        return Header(rows[0][0], header, {"from": 0, "to": 1, "rtt": 2})
    return None


def _read_square(sheet: Sheet, unit: str | None) -> Measured:
    layout = find_layout(sheet, square=True)
    check_host_count(sheet.label, layout.width - 1)
    table = table_of_text(sheet, layout, keep_blank_end=True)
    unit = settle_unit(sheet.label, sheet.numbers, unit or _stated_unit(layout.captions))
    names = table.row_names or table.column_names
    if not names and _has_numbered_columns(table.values):
        names = tuple(f"{label:.0f}" for label in table.values[0])
        table.values[0] = np.nan
    blank = np.isnan(table.values)
    mark_lost(table.values, table.where)
    if table.row_names and table.column_names:
        return replace(_match_by_name(sheet.label, table), unit=unit)

    values = _trim_to_square(sheet, table, blank)
    hosts = Hosts(sheet.label)
    if table.row_names:
        hosts.number_distinct(table.row_names, lambda row: table.where(row, -1))
    elif names:
        hosts.number_distinct(names, lambda at: f"{sheet.label}, header, column {at + 1}")
    return Measured(hosts.names or None, values, unit)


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
    raise InputError(
        f"{sheet.label} has {height} rows and {width} columns of numbers: "
        "latency is a square table, one with names on both sides, or from,to,rtt rows"
    )


def _match_by_name(label: str, table: Table) -> Measured:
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
    if not set(row_names) & set(column_names):
        raise InputError(
            f"{label}: no row has the name of a column (the first are {quoted(row_names[0])} and "
            f"{quoted(''.join(column_names[:1]))}): latency is a table "
            "with the same hosts on both sides, or from,to,rtt rows"
        )
    hosts = Hosts(label)
    rows = hosts.number_distinct(row_names, lambda row: table.where(row, -1))
    columns = hosts.number_distinct(column_names, lambda at: f"{label}, header, column {at + 2}")
    if row_names == column_names:
        return Measured(hosts.names, values)
    matrix = np.full((len(hosts.names),) * 2, np.nan)
    matrix[np.ix_(rows, columns)] = values
    return Measured(hosts.names, matrix)
