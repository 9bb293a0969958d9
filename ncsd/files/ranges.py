"""Reads measured distances between named points, and the unit of length that a file states."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncsd import InputError
from ncsd.files.cells import unit_named
from ncsd.files.checks import check_names
from ncsd.files.choice import ColumnChoice
from ncsd.files.forms.detect import sheet_of
from ncsd.files.headers import METRES_PER_UNIT, length_named, split_header
from ncsd.files.latency import square_of_arrays
from ncsd.files.latency_text import unheaded_pairs
from ncsd.files.notes import counted, say_read
from ncsd.files.pairs import END_COLUMNS, Measured, overrule
from ncsd.files.records import NamedColumns, records_of, unit_of_rows
from ncsd.files.roles import describe_roles, find_header, no_header
from ncsd.files.sheet import Sheet
from ncsd.files.source import PathLike, opened
from ncsd.files.square import is_framed, read_square
from ncsd.solvers.arrays import Floats, Ints

_FORMS = (
    "from,to,range rows or a table with the points' names on both sides (as CSV, Markdown or "
    ".xlsx), and a square array in MatrixMarket, .mat, .npy or .npz"
)
_MARKED = re.compile(r"(.+?) ?[(\[](\w+)[)\]]")  # a point's name and a unit, as in "door (cm)"
_ENDS = {
    "from": (
        *END_COLUMNS["from"],
        "tag id",
        "tag",
        "initiator",
        "tx",
        "sensor",
        "mobile",
        "device",
    ),
    "to": (*END_COLUMNS["to"], "anchor id", "anchor", "responder", "rx", "beacon", "base"),
}
RANGE_COLUMNS = _ENDS | {
    "range": ("range", "distance", "dist", "ranges", "distances", "length", "d"),
    "unit": ("unit", "units", "range unit", "distance unit"),
}


@dataclass(frozen=True)
class RangeList:
    """``unit`` is the one asked for, or as the file writes it, and need not be one of length."""

    names: Sequence[str]
    pairs: Ints
    values: Floats
    unit: str | None


def load_ranges(path: PathLike, choice: ColumnChoice, unit: str | None = None) -> RangeList:
    """``unit``, in its short spelling, beats the file's own."""
    with opened(path, _FORMS) as source:
        if source.array_form:
            square = square_of_arrays(source, None, ("ranges", "distances"))
            found, form, facts = _of_square(source.label, square, ()), square.form, square.facts
        else:
            with sheet_of(source, "ranges") as sheet:
                found, form, facts = _of_sheet(sheet, choice)
    if np.isnan(found.values).all():
        raise InputError(f"{source.label}: every range is blank")
    if unit:
        stated = found.unit and (length_named(found.unit) or unit_named(found.unit))
        found = replace(found, unit=overrule(source.label, stated, unit))
    size = f"{counted(len(found.names), 'point')}, {counted(len(found.values), 'range')}"
    say_read(source.label, form, size, *facts, f"unit {found.unit}" if found.unit else "no unit")
    check_names(source.label, found.names)
    return found


def length_in(captions: Iterable[str]) -> str | None:
    """The unit in a title or a corner cell, such as ``Ranges in feet`` or ``range (cm)``."""
    for caption in captions:
        stated = re.findall(r"[(\[]\s*(\w+)\s*[)\]]|\b(?:in|units?[:=]?)\s+(\w+)", caption.lower())
        words = [*map("".join, stated), caption]
        if " " not in caption:
            words.append(split_header(caption)[1] or "")
        if unit := next(filter(None, map(length_named, words)), None):
            return unit
    return None


def _of_sheet(sheet: Sheet, choice: ColumnChoice) -> tuple[RangeList, str, Sequence[str]]:
    header = None
    if not is_framed(sheet):
        header = find_header(sheet, RANGE_COLUMNS, ["unit"], choice)
        ends = header or find_header(sheet, _ENDS)
        # In a table with names along its top, a point may well be called b.
        if header is None and ends and ends.cells[0] and len(ends.cells[ends.columns["to"]]) > 1:
            raise no_header(sheet, RANGE_COLUMNS, ["unit"])
        header = header or unheaded_pairs(sheet, choice, "range")
    if header is None:
        square, captions = read_square(sheet, choice, ranges=True)
        return _of_square(sheet.label, square, captions), square.form, square.facts
    records = records_of(sheet, header, ("from", "to", "unit"))
    return _of_records(records, sheet.numbers.units), sheet.form, describe_roles(header)


def _of_square(label: str, square: Measured, captions: Sequence[str]) -> RangeList:
    if square.rtt.ndim != 2:
        raise InputError(f"{label} has the shape {square.rtt.shape}: ranges are points x points")
    seen = np.isfinite(square.rtt) & ~np.eye(len(square.rtt), dtype=bool)
    names = square.names or [f"host-{index}" for index in range(len(seen))]
    pairs, unit = np.argwhere(seen), length_in(captions)
    marked = {name: m for name in names if (m := _MARKED.fullmatch(name)) and length_named(m[2])}
    if len(units := {length_named(match[2]) for match in marked.values()}) > 1:
        raise InputError(f"{label} has columns in different units: use one")
    if len(marked) > 1:
        bare = [marked[name][1] if name in marked else name for name in names]
        numbers = {name: at for at, name in enumerate(dict.fromkeys(bare))}
        pairs = np.array([numbers[name] for name in bare])[pairs]
        names, unit = list(numbers), units.pop()
    return RangeList(names, pairs, square.rtt[seen], unit)


def _of_records(records: NamedColumns, cell_units: Sequence[str]) -> RangeList:
    records.refuse_blank_names("from", "to")
    ranges = records.numbers["range"]
    records.refuse_numbers("range", ranges < 0, "a range cannot be negative")
    numbers: dict[str, int] = {}
    ends = zip(records.text["from"], records.text["to"], strict=True)
    pairs = np.array([[numbers.setdefault(name, len(numbers)) for name in pair] for pair in ends])
    looped = (pairs[:, 0] == pairs[:, 1]) & (ranges > 0)
    records.refuse_numbers("range", looped, "a point's range to itself is 0")
    unit = (
        next(iter(cell_units), None)
        or unit_of_rows(records, ["range"], length_named, METRES_PER_UNIT)
        or records.units.get("range")
        or length_in(records.titles)
    )
    return RangeList(list(numbers), pairs, ranges, unit)
