"""Finds the parts of a numeric text table: title, header, column of names and body."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import count

from ncsd import InputError
from ncsd.files.cells import LABEL_HEADER, as_name, is_missing, is_number, is_text, is_word
from ncsd.files.sheet import Sheet, counts_up


@dataclass(frozen=True)
class Layout:
    """``start`` is the first row of the body in the sample; ``width`` counts its cells.

    ``name_column`` has the rows' names. The numbers are in ``chosen``, or else in all the others.
    """

    start: int
    width: int
    name_column: int | None
    header: tuple[str, ...] | None
    captions: tuple[str, ...]  # the titles and the corner cell, which may state a unit
    chosen: tuple[int, ...] | None = None

    @property
    def has_row_names(self) -> bool:
        return self.name_column is not None

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return self.chosen or tuple(at for at in range(self.width) if at != self.name_column)

    @cached_property
    def column_names(self) -> tuple[str, ...] | None:
        return self.header and tuple(as_name(self.header[at]) for at in self.columns)

    def title(self, column: int) -> str:
        """What a user would call a column: its header, or else its number."""
        return (self.header and as_name(self.header[column])) or str(column + 1)


def find_layout(sheet: Sheet, *, square: bool = False) -> Layout:
    """For a ``square`` table, the caller tells a header of numbers from data by the shape."""
    rows = [(index, cells) for index, cells in enumerate(sheet.sample_cells) if any(cells)]
    if not rows:
        if len(sheet.sample_cells[0]) > 1 and not square:
            return Layout(0, len(sheet.sample_cells[0]), None, None, ())
        raise InputError(f"{sheet.label} is empty")
    width = _usual_width([cells for _, cells in rows])
    captions = [row.text for row in sheet.comments]
    start = 0
    while len(rows) > 1 and _is_title(rows[0][1], rows[1][1], width):
        index, title = rows.pop(0)
        captions.append(" ".join(filter(None, title)))
        start = rows[0][0]
        _refuse_lone_decimals(sheet, index, title, [cells for _, cells in rows])

    (index, first), body = rows[0], [cells for _, cells in rows[1:]]
    header: list[str] | None = None
    if _is_header(first, body, width) or (not square and _is_range_header(sheet, index, body)):
        if not body:
            raise InputError(
                f"{sheet.label} has no row of numbers under line {sheet.sample[index].line}"
            )
        header, start = first, rows[1][0] if square else index + 1
    else:
        body.insert(0, first)
        header = _commented_header(sheet, width)
    named = width > 1 and _are_names([cells[0] for cells in body])
    if header is None:
        if named and not square and index and len(sheet.sample_cells[index - 1]) == width:
            _refuse_named_blank(sheet, index - 1)
        return Layout(start, width, 0 if named else None, None, tuple(captions))

    header = _fit_header(sheet, index, header, body, width)
    named |= len(header) > 1 and (not header[0] or bool(LABEL_HEADER.fullmatch(header[0])))
    captions += header[:named]
    return Layout(start, len(header), 0 if named else None, tuple(header), tuple(captions))


def _usual_width(rows: list[list[str]]) -> int:
    if len(rows) > 1 and is_text(rows[0][0]) and not any(any(cells[1:]) for cells in rows):
        return 1
    with_numbers = [cells for cells in rows if sum(map(is_text, cells[:9])) < 2]
    with_numbers = [cells for cells in with_numbers if any(map(is_number, cells))] or rows
    return Counter(map(len, with_numbers)).most_common(1)[0][0]


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if not is_text(filled[0]):
        return False
    if width == 1:
        return len(filled) > 1 or is_word(following[0])
    if _is_all_text(following) and len(following) >= width - 1:
        return len(filled) < max(3, sum(map(bool, following))) or len(cells) != len(following)
    if len(filled) == 1:
        is_header = not cells[0] or (width == 2 and is_text(following[0]) and len(cells) == 1)
        return not is_header or len(cells) > 2
    if not is_text(filled[1]) or (len(cells) == width - 1 and is_text(following[0])):
        return False
    # A remark of a few cells or words, such as "Exported,2024-05-01", maybe padded to the width.
    is_padded = (
        len(filled) == 2 < width <= len(cells) and cells[:2] == filled and any(following[2:])
    )
    return is_padded or (abs(len(cells) - width) > 1 and len(filled) < 20)


def _is_all_text(cells: list[str]) -> bool:
    return any(map(is_text, cells[1:])) and not any(map(is_number, cells))


def _refuse_lone_decimals(
    sheet: Sheet, index: int, title: list[str], body: list[list[str]]
) -> None:
    pairs = all(len(cells) == 2 and all(c.lstrip("-").isdigit() for c in cells) for cells in body)
    if sheet.delimiter == "," and len(title) == 1 and pairs:
        raise InputError(
            f"{sheet.where(sheet.sample[index + 1].line)}: this may be two columns, or one with "
            "decimal commas: name both columns in the header, or use decimal points"
        )


def _refuse_named_blank(sheet: Sheet, index: int) -> None:
    if sheet.sample_cells[index][0] and sheet.delimiter != " ":
        raise InputError(
            f"{sheet.where(sheet.sample[index].line)}: this may be a title or a row of missing "
            "values: add a header, or write NA in the row"
        )


def _are_names(column: list[str]) -> bool:
    return sum(map(is_text, column)) > sum(map(is_number, column))


def _is_header(cells: list[str], body: list[list[str]], width: int) -> bool:
    corner, labels = cells[0], [cell for cell in cells[1:] if cell]
    if width == 1:
        return is_word(corner)
    if is_number(corner) or not labels:
        return False
    texts, numbers = sum(map(is_text, labels)), sum(map(is_number, labels))
    if numbers and body:  # text above more text is no sign of a header
        under = (all(not any(map(is_number, row[at : at + 1])) for row in body) for at in count(1))
        texts -= sum(is_text(cell) and wordy for cell, wordy in zip(cells[1:], under, strict=False))
    if texts >= max(numbers, 1):
        return True
    column = [row[0] for row in body]
    if not body or len(set(labels)) < len(labels) or (corner and is_missing(corner)):
        return False
    if not corner and _are_names(column):
        return True
    if not all(label.isdigit() or is_text(label) for label in labels):
        return False
    if corner:
        mistyped = not is_word(corner) or (len(labels) == 1 and not counts_up(labels))
        return bool(LABEL_HEADER.fullmatch(corner)) or not (mistyped or _are_names(column))
    return _is_numbered_frame(cells[1:], column, body)


def _is_numbered_frame(labels: list[str], column: list[str], body: list[list[str]]) -> bool:
    """Whether whole numbers after a blank corner are labels, rather than a row with a gap."""
    if not all(labels) or not all(column) or len(set(column)) < len(column):
        return False
    if labels[0] == "0" and counts_up(labels):
        return len(labels) > 1 or counts_up(column)
    if len(labels) < 2 or not (counts_up(column) or set(column) <= set(labels)):
        return False
    # A symmetric table with a blank diagonal also repeats its first row in its first column.
    has_diagonal = any(any(row[at : at + 1]) for at, row in enumerate(body, 1))
    has_fractions = any(is_number(c) and not c.isdigit() for row in body for c in row[1:])
    return has_diagonal or has_fractions or (len(labels) > 3 and counts_up(labels))


def _is_range_header(sheet: Sheet, index: int, body: list[list[str]]) -> bool:
    """Whether the first row is the ``0,1,2`` that pandas writes for unnamed columns."""
    cells = sheet.sample_cells[index]
    if len(cells) < 2 or cells[0] != "0" or not counts_up(cells) or not body:
        return False
    whole = [cell.lstrip("-").isdigit() for row in body for cell in row if not is_missing(cell)]
    if not any(whole):
        return True
    if len(cells) < 3 or body[0][0] == str(len(cells)):
        return False
    if len(cells) > 8:
        return True
    raise InputError(
        f"{sheet.where(sheet.sample[index].line)}: '0, 1, 2' may be a header or data: "
        "name the columns with words or, if it is data, write its first number as 0.0"
    )


def _commented_header(sheet: Sheet, width: int) -> list[str] | None:
    """The header that numpy.savetxt writes behind a '#'. With spaces, any remark might fit."""
    if not sheet.comments or sheet.delimiter == " " or width == 1:
        return None
    cells = sheet.cells(sheet.comments[-1])
    return cells if len(cells) == width and _is_all_text(cells) else None


def _fit_header(
    sheet: Sheet, index: int, header: list[str], body: list[list[str]], width: int
) -> list[str]:
    """Give the header a corner cell where it lacks one, and drop its trailing separators."""
    is_short = len(header) == width - 1 and any(row[-1] for row in body)
    while not header[-1] and not any(any(row[len(header) - 1 :]) for row in body):
        header = header[:-1]
    column = [row[0] for row in body]
    if is_short and (_are_names(column) or counts_up(column) or set(column) == set(header)):
        return ["", *header]
    if len(header) > width or (len(header) < width and any(any(r[len(header) :]) for r in body)):
        raise InputError(
            f"{sheet.where(sheet.sample[index].line)}: the header has {len(header)} cells, "
            f"but the rows below have {width}"
        )
    return header
