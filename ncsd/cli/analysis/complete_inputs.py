"""Reads a table with gaps, whole or as a list of entries, for ``complete`` and ``track``."""

from dataclasses import replace

import numpy as np

from ncsd.cli.analysis.options import ColumnFlags
from ncsd.cli.terminal import warn
from ncsd.files import RowStream, Table, has_columns, load_table, stream_rows
from ncsd.files.checks import check_counters
from ncsd.files.entries import ENTRY_COLUMNS, Listed, load_entries
from ncsd.files.table import TABLE_FORMS
from ncsd.solvers.arrays import Floats


def read_gapped(file: str, picks: ColumnFlags) -> Table:
    is_list, table = _has_entry_header(file), None
    try:
        with picks.choosing() as choice:
            table = load_table(file, replace(choice, find_ids=not is_list))
    finally:  # also where the list's names are refused as no numbers
        if table and not np.isnan(table.values).any():
            warn(
                f"nothing is missing in {file}, so there is nothing to fill: if it is a list of "
                "entries, such as row,column,value, ratings or MatrixMarket, add --sparse"
            )
        elif is_list or (table and _are_entries(table.values)):
            warn(f"{file} looks like a list of entries, but is read as a table: add --sparse")
    if not is_list:
        check_counters(file, table.values)
    return table


def read_entries(file: str, sparse: bool, picks: ColumnFlags) -> Listed:
    if sparse:
        with picks.choosing() as choice:
            return load_entries(file, choice)
    table = read_gapped(file, picks)
    rows, columns = np.nonzero(~np.isnan(table.values))
    height, width = table.values.shape
    values = table.values[rows, columns]
    return Listed(rows, columns, values, (height, width), table.row_names, table.column_names)


def read_vectors(file: str, picks: ColumnFlags) -> RowStream:
    if _has_entry_header(file):
        warn(f"{file} looks like a list of entries, but each row is read as a vector")
    with picks.choosing() as choice:
        return stream_rows(file, choice=choice)


def _has_entry_header(file: str) -> bool:
    return has_columns(file, *ENTRY_COLUMNS, aliases=ENTRY_COLUMNS, accepted=TABLE_FORMS)


def _are_entries(values: Floats) -> bool:
    """Whether the first two of a few columns are whole, never blank, and distinct only together."""
    labels = values[:1000, :2]
    if values.shape[1] not in (3, 4) or len(values) < 10 or (labels % 1 != 0).any():
        return False
    most = max(len(np.unique(column)) for column in labels.T)
    return 2 * most <= len(np.unique(labels, axis=0)) == len(labels)
