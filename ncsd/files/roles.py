"""Finds the header of a table with named columns, and the column that has each role."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ncsd import InputError
from ncsd.files.cells import is_number, quoted
from ncsd.files.choice import ColumnChoice, no_column
from ncsd.files.headers import Spellings, match_roles
from ncsd.files.notes import WrongForm, left_out
from ncsd.files.sheet import Row, Sheet


@dataclass(frozen=True)
class Header:
    """Where the wanted columns are, and the row of the sample at which the records start."""

    start: int
    cells: Sequence[str]
    columns: Mapping[str, int]


def find_header(
    sheet: Sheet,
    wanted: Spellings,
    optional: Sequence[str] = (),
    choice: ColumnChoice | None = None,
) -> Header | None:
    """The first row that names every required column. The user's choice beats any spelling."""
    choice = choice or ColumnChoice()
    required = [role for role in wanted if role not in optional]
    given = {role: item for role, item in choice.roles.items() if role in wanted}
    for start, row, cells in _header_candidates(sheet):
        settled = choice.given(cells, wanted)
        if not all(settled.values()) or (given and any(map(is_number, cells))):
            continue
        columns = column_roles(cells, wanted, choice)
        letters = all(len(cells[at]) == 1 for found in columns.values() for at in found)
        if letters and any(map(is_number, cells)) and {"from", "to"} <= columns.keys():
            continue  # a,b,3 is a link between two nodes, though a,b,weight is a header
        if columns and all(role in columns for role in required):
            if choice.keep:
                picked = choice.picked(sheet.label, cells)
                shown = [cell if at in picked else "" for at, cell in enumerate(cells)]
                columns = column_roles(shown, wanted, choice) | settled
                if not all(role in columns for role in required):
                    break
            for name, found in columns.items():
                if len(found) > 1:
                    raise InputError(
                        f"{sheet.where(row.line)}: columns {found[0] + 1} and {found[1] + 1} both "
                        f"stand for '{name}': rename one, or give --columns {name}={found[0] + 1}"
                    )
            choice.mark_used(given)
            return Header(start, cells, {name: found[0] for name, found in columns.items()})
    if header := _header_by_choice(sheet, wanted, required, choice):
        return header
    for item in given.values():
        if not any(
            replace(choice, roles={"": item}).given(c, [""])[""] for c in sheet.sample_cells
        ):
            raise no_column(sheet.label, item, max(sheet.sample_cells, key=len))
    return None


def describe_roles(header: Header) -> list[str]:
    """The columns used and left out, for the line that says what was read."""
    titles = [quoted(cell) if cell else str(at + 1) for at, cell in enumerate(header.cells)]
    used = (
        role if header.cells[at] == role else f"{role}={titles[at]}"
        for role, at in header.columns.items()
    )
    others = [c for at, c in enumerate(header.cells) if c and at not in header.columns.values()]
    if not any(header.cells):
        others = [str(at + 1) for at in range(len(titles)) if at not in header.columns.values()]
    return ["columns " + ", ".join(used), left_out(others)]


def unused_numbers(sheet: Sheet, header: Header) -> list[int]:
    rows = sheet.sample_cells[header.start :]
    return [
        at
        for at in range(len(header.cells))
        if at not in header.columns.values() and any(any(map(is_number, r[at:][:1])) for r in rows)
    ]


def _header_candidates(sheet: Sheet) -> Iterator[tuple[int, Row, list[str]]]:
    for index, (row, cells) in enumerate(zip(sheet.sample, sheet.sample_cells, strict=True)):
        yield index + 1, row, cells
    for row in sheet.comments[-1:]:
        yield 0, row, sheet.cells(row)


def column_roles(
    cells: Sequence[str], wanted: Spellings, choice: ColumnChoice
) -> dict[str, list[int]]:
    """The roles that the user gives, and those that spellings give to the columns that remain."""
    settled = choice.given(cells, wanted)
    hidden = {at for columns in settled.values() for at in columns}
    hidden |= choice.skipped(cells) if choice.skip and not any(map(is_number, cells)) else set()
    shown = ["" if at in hidden else cell for at, cell in enumerate(cells)]
    return (
        match_roles(shown, {role: wanted[role] for role in wanted if role not in settled}) | settled
    )


def _header_by_choice(
    sheet: Sheet, wanted: Spellings, required: Sequence[str], choice: ColumnChoice
) -> Header | None:
    """The user may name a column for each role, or else pick as many as there are roles."""
    width = max(map(len, sheet.sample_cells))
    start, cells = next(row for row in enumerate(sheet.sample_cells) if len(row[1]) == width)
    headed = not any(map(is_number, cells))
    cells = cells if headed else [""] * width
    if required and all(role in choice.roles for role in required):
        columns = choice.given(cells, wanted)
    elif choice.keep and len(picked := choice.picked(sheet.label, cells)) == len(required):
        columns = {role: [at] for role, at in zip(required, picked, strict=True)}
    else:
        return None
    for role, found in columns.items():
        if len(found) != 1:
            raise no_column(sheet.label, choice.roles[role], cells)
    choice.mark_used(columns)
    return Header(start + headed, cells, {role: found[0] for role, found in columns.items()})


def no_header(sheet: Sheet, wanted: Spellings, optional: Sequence[str] = ()) -> InputError:
    _, row, cells = max(_header_candidates(sheet), key=lambda c: len(match_roles(c[2], wanted)))
    required = [name for name in wanted if name not in optional] or list(wanted)
    absent = [name for name in required if name not in match_roles(cells, wanted)] or required
    return WrongForm(
        f"{sheet.where(row.line)}: there is no column '{absent[0]}': the header must have "
        f"{', '.join(required)}, but has {', '.join(map(quoted, cells[:8]))}; "
        f"--columns {absent[0]}=NAME says which it is"
    )
