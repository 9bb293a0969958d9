"""Reads latency from a text table: a square, or ``from,to,rtt`` rows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ncsd import InputError
from ncsd.files._cells import Numbers, is_number, is_text, quoted, unit_in
from ncsd.files._layout import find_layout
from ncsd.files._pairs import Hosts, Measured, check_host_count, mark_lost, median_matrix
from ncsd.files._records import Header, find_header, records_of
from ncsd.files._sheet import Sheet
from ncsd.files._table import Table, table_of_text

_ENDS = ("", " host", " name", " node", " region", " id", " ip", " addr")
_TIMES = ("rtt", "latency", "ping", "delay")
PAIR_COLUMNS = {
    "from": [a + b for a in ("from", "source", "src", "origin", "sender") for b in _ENDS],
    "to": [a + b for a in ("to", "destination", "dst", "dest", "target", "peer") for b in _ENDS],
    "rtt": [
        *_TIMES,
        "round trip time",
        *(
            spelling
            for statistic in ("median", "p50", "avg", "average", "mean", "min")
            for time in _TIMES
            for spelling in (statistic + time, time + statistic, statistic)
        ),
        *("ms", "value", "time"),
    ],
}


def latency_of_text(sheet: Sheet, unit: str | None) -> Measured:
    header = find_header(sheet, PAIR_COLUMNS) or _unheaded_pairs(sheet)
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


def settle_unit(label: str, numbers: Numbers, declared: str | None) -> str | None:
    """The unit of what ``numbers`` has read. A unit inside a cell beats a declared one."""
    if not numbers.units:
        return declared
    if numbers.has_bare and len({*numbers.units, declared or numbers.units[0]}) > 1:
        raise InputError(
            f"{label}: some cells state a unit ({', '.join(numbers.units)}) and others do not, "
            "so theirs is unclear: give a unit in every cell or in none"
        )
    return numbers.units[0]


def _stated_unit(captions: Iterable[str]) -> str | None:
    return next(filter(None, map(unit_in, captions)), None)


def _unheaded_pairs(sheet: Sheet) -> Header | None:
    """Rows of two names and a number, under no header or one that we do not know."""
    rows = [(index, cells) for index, cells in enumerate(sheet.sample_cells) if any(cells[1:])]
    if not rows or any(len(cells) != 3 for _, cells in rows):
        return None
    header = rows.pop(0)[1] if all(map(is_text, rows[0][1])) else ["", "", ""]
    named = all(is_text(cells[0]) and is_text(cells[1]) for _, cells in rows)
    numbered = len(rows) > 4 and all(cells[0].isdigit() and cells[1].isdigit() for _, cells in rows)
    if (named or numbered) and any(is_number(cells[2]) for _, cells in rows):
        return Header(rows[0][0], header, {"from": 0, "to": 1, "rtt": 2})
    return None


def _read_square(sheet: Sheet, unit: str | None) -> Measured:
    layout = find_layout(sheet, square=True)
    check_host_count(sheet.label, layout.width - 1)
    table = table_of_text(sheet, layout)
    unit = settle_unit(sheet.label, sheet.numbers, unit or _stated_unit(layout.captions))
    mark_lost(table.values, table.where)
    if table.row_names and table.column_names:
        return replace(_match_by_name(sheet.label, table), unit=unit)

    values = table.values
    if len(values) > values.shape[1]:
        values = values[~np.isnan(values).all(axis=1)]
    if len(values) != values.shape[1]:
        raise InputError(
            f"{sheet.label} has {len(table.values)} rows and {values.shape[1]} columns of numbers: "
            "latency is a square table, one with names on both sides, or from,to,rtt rows"
        )
    hosts = Hosts(sheet.label)
    if table.row_names:
        hosts.number_distinct(table.row_names, lambda row: table.where(row, -1))
    elif table.column_names:
        hosts.number_distinct(table.column_names, lambda at: f"{sheet.label}, column {at + 1}")
    return Measured(hosts.names or None, values, unit)


def _match_by_name(label: str, table: Table) -> Measured:
    row_names, column_names = table.row_names or (), table.column_names or ()
    # A header may differ from the names below it in letter case alone.
    folded = {name.casefold(): name for name in row_names}
    if len(folded) == len(row_names):
        column_names = tuple(folded.get(name.casefold(), name) for name in column_names)
    if not set(row_names) & set(column_names):
        raise InputError(
            f"{label}: no row has the name of a column (the first are {quoted(row_names[0])} and "
            f"{quoted(column_names[0])}): rows and columns are matched by name"
        )
    hosts = Hosts(label)
    rows = hosts.number_distinct(row_names, lambda row: table.where(row, -1))
    columns = hosts.number_distinct(column_names, lambda at: f"{label}, header, column {at + 2}")
    if row_names == column_names:
        return Measured(hosts.names, table.values)
    matrix = np.full((len(hosts.names),) * 2, np.nan)
    matrix[np.ix_(rows, columns)] = table.values
    return Measured(hosts.names, matrix)
