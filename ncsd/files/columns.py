"""Settles which columns of a table are numbers, which names the rows, and which are left out."""

from collections.abc import Sequence
from dataclasses import replace

from ncsd import InputError
from ncsd.files.cells import is_missing, unit_in
from ncsd.files.choice import ColumnChoice, no_column
from ncsd.files.headers import holds_labels, split_header
from ncsd.files.layout import Layout
from ncsd.files.notes import counted, doubt, left_out, listed


def choose_columns(
    label: str, layout: Layout, choice: ColumnChoice, sample: Sequence[Sequence[str]] = ()
) -> Layout:
    """``sample`` has the first rows of the body, by which columns of ids are known."""
    header = layout.header or ("",) * layout.width
    picked, skipped = choice.picked(label, header), choice.skipped(header)
    ids = [at for at in _id_columns(layout, sample) if at not in picked] if choice.find_ids else []
    name_column = layout.name_column if layout.has_row_names else next(iter(ids), None)
    if (given := choice.given(header, ["id"]).get("id")) is not None:
        if choice.roles["id"] and len(given) != 1:
            raise no_column(label, choice.roles["id"], header)
        choice.mark_used(["id"])
        name_column = next(iter(given), None)
    labels = {name_column, layout.name_column, *ids, *skipped}
    chosen = [at for at in picked or range(layout.width) if at not in labels]
    if not chosen:
        raise InputError(f"{label}: no column of numbers is left")
    if not picked and (others := [at for at in ids if at != name_column and at not in skipped]):
        doubt(
            f"{label}: {listed([layout.title(at) for at in others])} seems to hold ids or times, "
            "and is left out: to use it, list the wanted columns with --columns"
        )
    return replace(layout, name_column=name_column, chosen=tuple(chosen))


def describe(layout: Layout, rows: int | None, cell_units: Sequence[str] = ()) -> list[str]:
    """The size, the columns and the unit, for the line that says what was read."""
    size = "rows" if rows is None else counted(rows, "row")
    size += f" of {counted(len(layout.columns), 'column')}"
    if layout.header or len(layout.columns) + layout.has_row_names < layout.width:
        size += f" ({listed([layout.title(at) for at in layout.columns])})"
    stated = [split_header(name)[1] for name in layout.column_names or () if name[-1:] in ")]"]
    units = [*cell_units, *filter(None, [*stated, *map(unit_in, layout.captions)])]
    unit = f"units as they stand: {listed(list(dict.fromkeys(units)))}" if units else "no unit"
    return [size, *others_of(layout), unit]


def others_of(layout: Layout) -> list[str]:
    used = {*layout.columns, layout.name_column}
    at = layout.name_column
    return [
        "" if at is None else f"rows named by column {listed([layout.title(at)])}",
        left_out([layout.title(at) for at in range(layout.width) if at not in used]),
    ]


def _id_columns(layout: Layout, sample: Sequence[Sequence[str]]) -> list[int]:
    rows = [cells for cells in sample if len(cells) >= layout.width]
    found = [
        at
        for at, header in enumerate(layout.header or ())
        if at != layout.name_column
        and holds_labels(header, [r[at] for r in rows if not is_missing(r[at])], first=at == 0)
    ]
    found.sort(key=lambda at: -len({row[at] for row in rows}))  # the first will name the rows
    return found if len(found) < len(layout.columns) else []
