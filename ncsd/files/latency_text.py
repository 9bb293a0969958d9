"""Reads latency from a text table: a square, or ``from,to,rtt`` rows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ncsd.files.cells import MS_PER_UNIT, is_number, is_text, quoted, unit_in, unit_named
from ncsd.files.choice import ColumnChoice
from ncsd.files.forms import BOTH_WAYS
from ncsd.files.forms.atlas import probe_names
from ncsd.files.headers import plain_header
from ncsd.files.notes import WrongForm, counted, doubt
from ncsd.files.pairs import (
    PAIR_COLUMNS,
    Hosts,
    Measured,
    mark_lost,
    median_matrix,
    overrule,
    settle_unit,
)
from ncsd.files.records import NamedColumns, records_of, unit_of_rows
from ncsd.files.roles import Header, describe_roles, find_header
from ncsd.files.sheet import Sheet
from ncsd.files.square import is_framed, read_square

_TIME_HEADERS = frozenset(map(plain_header, PAIR_COLUMNS["rtt"]))
_OPTIONAL = {"unit": ("unit", "units", "rtt unit", "latency unit"), BOTH_WAYS: (BOTH_WAYS,)}


def latency_of_text(sheet: Sheet, unit: str | None, choice: ColumnChoice) -> Measured:
    header = None if is_framed(sheet) else _pairs_header(sheet, choice)
    if header is None:
        found, captions = read_square(sheet, choice)
        unit = overrule(sheet.label, _stated_unit(captions), unit)
        return replace(found, unit=settle_unit(sheet.label, sheet.numbers, unit))
    header = header if "from" in choice.roles else _with_probe_ids(header)
    records = records_of(sheet, header, ("from", "to", "probe", "unit"))
    hosts = Hosts(sheet.label)
    sources = hosts.number(_sources(records), lambda row: records.where(row, "from"))
    targets = hosts.number(records.text["to"], lambda row: records.where(row, "to"))
    rtt = mark_lost(records.numbers["rtt"], lambda row: records.where(row, "rtt"))
    written = records.units.get("rtt")
    stated = (
        unit_of_rows(records, ["rtt"], unit_named, MS_PER_UNIT)
        or unit_named(written or "")
        or _stated_unit([header.cells[header.columns["rtt"]], *records.titles])
    )
    unit = settle_unit(sheet.label, sheet.numbers, overrule(sheet.label, stated, unit))
    if written and not unit:
        doubt(f"{sheet.label}: {quoted(written)} is no unit that ncsd knows, so ms is assumed")
    if BOTH_WAYS in records.numbers:
        both = records.numbers[BOTH_WAYS] == 1
        sources, targets = np.append(sources, targets[both]), np.append(targets, sources[both])
        rtt = np.append(rtt, rtt[both])
    matrix = median_matrix(len(hosts.names), sources, targets, rtt)
    form = f"{sheet.form}, {counted(len(records), 'row')}"
    return Measured(hosts.names, matrix, unit, form=form, facts=describe_roles(header))


def _pairs_header(sheet: Sheet, choice: ColumnChoice) -> Header | None:
    return (
        find_header(sheet, PAIR_COLUMNS | _OPTIONAL, tuple(_OPTIONAL), choice)
        or _pairs_by_unit(sheet, choice)
        or unheaded_pairs(sheet, choice)
    )


def _with_probe_ids(header: Header) -> Header:
    """RIPE Atlas results, flattened: many probes have the same private ``src_addr``."""
    names = list(map(plain_header, header.cells))
    spellings = ("prbid", "probeid", "probe") if {"srcaddr", "dstaddr"} & {*names} else ("prbid",)
    at = next((names.index(name) for name in spellings if name in names), None)
    if at is None or at in header.columns.values():
        return header
    return replace(header, columns={**header.columns, "probe": at})


def _sources(records: NamedColumns) -> list[str]:
    if (probes := records.text.get("probe")) is None:
        return records.text["from"]
    names = probe_names(zip(probes, records.text["from"], strict=True), set(records.text["to"]))
    return [names[probe] for probe in probes]


def _stated_unit(captions: Iterable[str]) -> str | None:
    return next(filter(None, map(unit_in, captions)), None)


def _pairs_by_unit(sheet: Sheet, choice: ColumnChoice) -> Header | None:
    """Rows with from and to, whose times are under a header that we do not know."""
    ends = {end: PAIR_COLUMNS[end] for end in ("from", "to")}
    header = find_header(sheet, ends | _OPTIONAL, tuple(_OPTIONAL), choice.only_roles())
    if header is None or "" in header.cells[:1]:
        return None
    taken = {*header.columns.values(), *choice.skipped(header.cells)}
    others = {at: cell for at, cell in enumerate(header.cells) if cell and at not in taken}
    vague = ("value", "time", "duration", "elapsed")
    found = [
        at
        for at, cell in others.items()
        if plain_header(cell) in vague and (len(others) == 1 or unit_in(cell))
    ]
    if len(found) != 1:
        raise WrongForm(
            f"{sheet.label}: none of the columns {', '.join(map(quoted, header.cells[:8]))} "
            "is known to hold round-trip times: name that one 'rtt', or give --columns rtt=NAME"
        )
    return replace(header, columns={**header.columns, "rtt": found[0]})


def unheaded_pairs(sheet: Sheet, choice: ColumnChoice, role: str = "rtt") -> Header | None:
    """Rows of two names and a number, under no header or one that we do not know."""
    rows = [(index, cells) for index, cells in enumerate(sheet.sample_cells) if any(cells[1:])]
    if not rows or any(len(cells) != len(rows[0][1]) for _, cells in rows):
        return None
    whole = rows.pop(0)[1] if all(map(is_text, rows[0][1])) else [""] * len(rows[0][1])
    kept = sorted(set(range(len(whole))) - choice.skipped(whole))
    if len(kept) != 3:
        return None
    header = [whole[at] for at in kept]
    rows = [(index, [cells[at] for at in kept]) for index, cells in rows]
    named = all(is_text(cells[0]) and is_text(cells[1]) for _, cells in rows)
    numbered = len(rows) > 4 and all(cells[0].isdigit() and cells[1].isdigit() for _, cells in rows)
    if (named or numbered) and any(is_number(cells[2]) for _, cells in rows):
        if all(header) and not unit_in(header[2]) and plain_header(header[2]) not in _TIME_HEADERS:
            return None
        return Header(rows[0][0], whole, dict(zip(("from", "to", role), kept, strict=True)))
    return None
