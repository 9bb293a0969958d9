"""What a column's header says: the column's role, its unit, or that it holds labels."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from ncsd.files.cells import unit_named

METRES_PER_UNIT = {
    "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "km": 1e3,
    "in": 0.0254, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344,
}  # fmt: skip
_PREFIXES = {"mm": "milli", "cm": "centi", "dm": "deci", "m": "", "km": "kilo"}
_LENGTH_WORDS = (
    {unit: unit for unit in METRES_PER_UNIT}
    | {
        prefix + stem: unit
        for unit, prefix in _PREFIXES.items()
        for stem in ("metre", "metres", "meter", "meters")
    }
    | {"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"}
    | {"yard": "yd", "yards": "yd", "yds": "yd", "mile": "mi", "miles": "mi"}
)
# Words that may stand beside a role's name without changing it, as in "source_site".
_FILLERS = frozenset(
    {"id", "name", "label", "host", "hostname", "node", "router", "device", "server", "link"}
    | {"site", "region", "city", "zone", "az", "dc", "location", "pop", "ip", "addr", "address"}
    | {"measured", "observed", "raw", "value", "pos", "position", "coord", "coordinate"}
    | {"anchor", "icmp", "tcp", "udp", "network", "net", "uwb"}
)
_HUMP = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_FUSED = re.compile(r"(rtt|latency|delay|ping|range|distance|dist)([mun]s|[mck]?m|ft)")
_BRACKETS = re.compile(r"[(\[{]\s*(?:in\s+)?([^)\]}]*)")
_ID_WORDS = frozenset({"id", "uid", "uuid", "guid", "identifier"})
_SERIAL_WORDS = frozenset({"no", "nr", "num", "number", "key", "code", "idx", "index", "sku"})
_TIME_WORDS = frozenset({"ts", "timestamp", "epoch", "unixtime", "datetime"})
_UNIX_DIGITS = 9

Spellings = Mapping[str, Sequence[str]]


def length_named(word: str) -> str | None:
    return _LENGTH_WORDS.get(word.strip(" .").lower())


@lru_cache(maxsize=4096)
def split_header(cell: str) -> tuple[tuple[str, ...], str | None]:
    """A header's words, and its unit as it is written: ``avgRtt (µs)`` is avg, rtt and µs."""
    cell, unit = cell[:200], None
    if brackets := _BRACKETS.search(cell):
        inner = re.findall(r"[^\W_]+", cell[brackets.start() :]) if "/" not in brackets[1] else []
        unit = next(filter(_is_unit, reversed(inner)), brackets[1].strip() or None)
        cell = cell[: brackets.start()]
    words: list[str] = []
    for part in re.findall(r"[^\W_]+", cell):
        fused = _FUSED.fullmatch(part.lower())
        humps = [part] if _is_unit(part) else fused.groups() if fused else _HUMP.split(part)
        words += (word.lower() for word in humps)
    units = [word for word in words[1:] if _is_unit(word)]
    words[1:] = [word for word in words[1:] if word not in units]
    if units and not (unit and _is_unit(unit)):
        unit = units[-1]
    return tuple(words), unit


def plain_header(cell: str) -> str:
    """A header without its case, unit and punctuation: ``RTT (ms)`` is ``rtt``."""
    return "".join(split_header(cell)[0])


def match_roles(cells: Sequence[str], wanted: Spellings) -> dict[str, list[int]]:
    """The columns that could have each role. A role's earlier spellings win."""
    usable = [(at, cell) for at, cell in enumerate(cells) if cell and not cell[0].isdigit()]
    found = _match([(at, plain_header(cell)) for at, cell in usable], wanted)
    taken = {at for columns in found.values() for at in columns}
    cores = [
        (at, "".join(word for word in split_header(cell)[0] if word not in _FILLERS))
        for at, cell in usable
        if at not in taken
    ]
    loose = _match(cores, {role: wanted[role] for role in wanted if role not in found})
    found |= {role: columns for role, columns in loose.items() if len(columns) == 1}
    return {role: found[role] for role in wanted if role in found}


def names_ids(header: str) -> bool:
    """Whether a header leaves no doubt that it is over ids or times. A link's name never is."""
    words = split_header(header)[0] if ">" not in header else ()
    return bool({*words[:1], *words[-1:]} & _ID_WORDS or _TIME_WORDS.intersection(words))


def holds_labels(header: str, cells: Sequence[str], *, first: bool) -> bool:
    """Whether whole numbers under this header are ids or times, rather than amounts.

    ``customer_id`` is enough. ``order_no`` or ``userid`` may be an amount, as ``paid`` is, so it
    must be the first column and repeat no value.
    """
    words = split_header(header)[0]
    if not words or ">" in header or not cells or not all(map(str.isdigit, cells)):
        return False
    ordered = sorted(cells, key=lambda cell: (len(cell), cell)) == list(cells)
    if names_ids(header):
        unsure = "per" in words or _TIME_WORDS.intersection(words[:-1])  # "faults per epoch"
        return not unsure or ordered or min(map(len, cells)) >= _UNIX_DIGITS
    if not first or len(cells) < 5 or len(set(cells)) < len(cells):
        return False
    alike = len(set(map(len, cells))) == 1 and len(cells[0]) > 3
    serial = words[-1] in _SERIAL_WORDS or words[-1].endswith("id")
    return (serial and (ordered or alike)) or (ordered and words[-1] in ("t", "time", "date"))


def _match(names: Sequence[tuple[int, str]], wanted: Spellings) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for at, name in names:
        positions.setdefault(name, []).append(at)
    found = {
        role: next(filter(None, (positions.get(plain_header(s)) for s in spellings)), [])
        for role, spellings in wanted.items()
    }
    return {role: columns for role, columns in found.items() if columns}


def _is_unit(word: str) -> bool:
    return bool(unit_named(word) or length_named(word)) or word.lower() in ("deg", "degrees")
