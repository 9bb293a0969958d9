"""Reads anchors, and ranges or round-trip times from a file or a fleet."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ncsd.cli.analysis import matching
from ncsd.cli.terminal import warn
from ncsd.errors import InputError
from ncsd.files import NamedColumns, has_columns, read_latency, read_records
from ncsd.solvers.arrays import Floats, Ints

if TYPE_CHECKING:
    from ncsd.client import BlockingClient

_ANCHOR_ALIASES = {
    "name": ("host", "id", "node", "anchor"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng", "long"),
}
_RANGE_ALIASES = matching.END_ALIASES | {"range": ("distance", "dist")}
_HOSTS_A_REQUEST = 1_000
_ANCHORS_A_REQUEST = 300
_MAX_FLEET = 4_000


@dataclass(frozen=True)
class Anchors:
    records: NamedColumns
    axes: tuple[str, str]

    @property
    def names(self) -> list[str]:
        return self.records.text["name"]

    @property
    def on_earth(self) -> bool:
        return self.axes == ("lat", "lon")


@dataclass(frozen=True)
class Measurements:
    source: str
    names: Sequence[str]
    pairs: Ints
    values: Floats


def read_anchors(path: Path) -> Anchors:
    every = ("x", "y", "lat", "lon")
    records = read_records(
        path, text=("name",), numbers=every, optional=(*every, "z"), aliases=_ANCHOR_ALIASES
    )
    complete = [axes for axes in (every[:2], every[2:]) if set(axes) <= set(records.numbers)]
    if len(complete) != 1:
        raise InputError(f"{path} must have either the columns name,x,y or name,lat,lon")
    if len(np.unique(records.numbers.get("z", []))) > 1:
        raise InputError(f"{path} has a column z, but positions are found in a plane: remove it")
    matching.refuse_blank_names(records, "name")
    matching.numbered(records.text["name"], lambda row: records.where(row, "name"))
    for axis in complete[0]:
        limit = {"lat": 90, "lon": 360}.get(axis, np.inf)
        rule = f"an anchor needs its {axis}" + f", from -{limit} to {limit}" * (limit < np.inf)
        matching.refuse_numbers(records, axis, ~(np.abs(records.numbers[axis]) <= limit), rule)
    return Anchors(records, complete[0])


def read_ranges(path: Path) -> Measurements:
    records = read_records(path, text=("from", "to"), numbers=("range",), aliases=_RANGE_ALIASES)
    matching.refuse_blank_names(records, "from", "to")
    ranges = records.numbers["range"]
    matching.refuse_numbers(records, "range", ranges < 0, "a range cannot be negative")
    numbers: dict[str, int] = {}
    ends = zip(records.text["from"], records.text["to"], strict=True)
    pairs = np.array([[numbers.setdefault(name, len(numbers)) for name in pair] for pair in ends])
    looped = (pairs[:, 0] == pairs[:, 1]) & (ranges > 0)
    matching.refuse_numbers(records, "range", looped, "a point's range to itself is 0")
    if np.isnan(ranges).all():
        raise InputError(f"{path}: every range is blank")
    return Measurements(str(path), list(numbers), pairs, ranges)


def read_rtts(path: Path, unit: str | None) -> Measurements:
    """Any latency file, or from,to,range with RTTs for ranges. Of a series, each pair's least."""
    if has_columns(path, "range"):
        if unit:
            raise InputError(f"--unit needs {path} to name its column rtt, not range")
        return read_ranges(path)
    latency = read_latency(path, unit=unit)
    rtt = latency.rtt_ms if latency.series is None else np.fmin.reduce(latency.series)
    return Measurements(str(path), latency.names, *_pairs_of(rtt))


def _pairs_of(rtt: Floats) -> tuple[Ints, Floats]:
    least = np.fmin(rtt, rtt.T)
    seen = np.triu(np.isfinite(least), 1)
    return np.argwhere(seen), least[seen]


def ask_fleet(client: "BlockingClient", anchors: Anchors) -> Measurements:
    """RTTs as the fleet answers them. A large one is asked in parts, each with the anchors."""
    names = [host.name for host in client.hosts()]
    if len(names) > _MAX_FLEET:
        raise InputError(f"the fleet has {len(names):,} hosts; the limit is {_MAX_FLEET:,}")
    numbers = {name: index for index, name in enumerate(names)}
    fixed = [name for name in anchors.names if name in numbers]
    fixed = fixed[:: len(fixed) // _ANCHORS_A_REQUEST + 1]
    others, room = sorted(set(names) - set(fixed)), _HOSTS_A_REQUEST - len(fixed)
    parts = -(-len(others) // room)
    rtt = np.full((len(names), len(names)), np.nan)
    for part in range(parts):
        answer = client.matrix(fixed + others[part::parts])
        rows = [numbers[name] for name in answer.hosts]
        rtt[np.ix_(rows, rows)] = np.array(answer.rtt_ms, dtype=float)
    return Measurements("the fleet", names, *_pairs_of(rtt))


def known_places(anchors: Anchors, measured: Measurements) -> Floats:
    """A row for each measured point: an anchor's place, or NaN.

    An anchor that nothing measured may just be out of reach, but is more often misspelt.
    """
    numbers = {name: index for index, name in enumerate(measured.names)}
    rows = [row for row, name in enumerate(anchors.names) if name in numbers]
    if absent := sorted(set(range(len(anchors.names))) - set(rows)):
        name, others = anchors.names[absent[0]], sorted(set(numbers) - set(anchors.names))
        problem = (
            f"{anchors.records.where(absent[0], 'name')}: '{name}' is not in {measured.source}"
        )
        if len(rows) < 3 or name.casefold() in {other.casefold() for other in others}:
            raise InputError(problem + matching.suggestion(name, others))
        unused = matching.some_of([anchors.names[row] for row in absent])
        warn(f"{problem}; going on without {unused}")
    places = np.column_stack([anchors.records.numbers[axis] for axis in anchors.axes])
    known = np.full((len(numbers), 2), np.nan)
    known[[numbers[anchors.names[row]] for row in rows]] = places[rows]
    return known
