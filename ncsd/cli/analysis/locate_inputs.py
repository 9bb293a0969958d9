"""Reads anchors, and ranges or round-trip times from a file or a fleet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ncsd.cli.analysis import matching
from ncsd.cli.terminal import warn
from ncsd.errors import InputError
from ncsd.files import ColumnChoice, NamedColumns, has_columns, load_latency, read_records
from ncsd.files.cells import MS_PER_UNIT, unit_named
from ncsd.files.headers import METRES_PER_UNIT, length_named
from ncsd.files.ranges import length_in, load_ranges
from ncsd.files.records import unit_of_rows
from ncsd.solvers.arrays import Floats, Ints
from ncsd.wording import did_you_mean, some_of

if TYPE_CHECKING:
    from ncsd.client import BlockingClient

_ANCHOR_ALIASES = {
    "name": ("host", "id", "node", "anchor", "anchor id", "beacon", "station", "site", "label"),
    "x": ("easting", "east"),
    "y": ("northing", "north"),
    "z": ("height", "h", "elevation", "altitude", "alt"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng", "long"),
}
_ANCHOR_FORMS = "name,x,y or name,x,y,z or name,lat,lon rows, as CSV, Markdown or .xlsx"
_HOSTS_A_REQUEST = 1_000
_ANCHORS_A_REQUEST = 300
_MAX_FLEET = 4_000


@dataclass(frozen=True)
class Anchors:
    records: NamedColumns
    axes: tuple[str, ...]
    places: Floats
    unit: str | None = None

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
    unit: str | None = None


def read_anchors(path: Path, choice: ColumnChoice | None = None) -> Anchors:
    roles = choice and choice.only_roles()
    how: dict[str, Any] = {"choice": roles, "key": "anchors", "accepted": _ANCHOR_FORMS}
    # Eastings, heights and units beside a latitude are of no use, and may hold anything.
    on_earth = has_columns(path, "lat", "lon", aliases=_ANCHOR_ALIASES, **how)
    on_earth = on_earth and not has_columns(path, "x", "y", **how)
    every = ("x", "y", "lat", "lon")
    records = read_records(
        path,
        text=("name",) if on_earth else ("name", "unit"),
        numbers=every[2:] if on_earth else every,
        optional=() if on_earth else (*every, "z", "unit"),
        aliases=_ANCHOR_ALIASES,
        **how,
    )
    complete = [axes for axes in (every[:2], every[2:]) if set(axes) <= set(records.numbers)]
    if len(complete) != 1:
        raise InputError(f"{path} must have either the columns name,x,y or name,lat,lon")
    # A column z that is 0 or blank throughout only fills a program's third field.
    has_heights = complete[0] == ("x", "y") and np.nan_to_num(records.numbers.get("z", [])).any()
    axes = (*complete[0], "z") if has_heights else complete[0]
    records.refuse_blank_names("name")
    matching.numbered(records.text["name"], lambda row: records.where(row, "name"))
    for axis in axes:
        limit = {"lat": 90, "lon": 360}.get(axis, np.inf)
        rule = f"an anchor needs its {axis}" + f", from -{limit} to {limit}" * (limit < np.inf)
        records.refuse_numbers(axis, ~(np.abs(records.numbers[axis]) <= limit), rule)
    anchors = Anchors(records, axes, np.column_stack([records.numbers[axis] for axis in axes]))
    return anchors if anchors.on_earth else _in_one_unit(path, anchors)


def _in_one_unit(path: Path, anchors: Anchors) -> Anchors:
    """That of the first axis which states one. It also serves the axes that state none."""
    records = anchors.records
    of_rows = unit_of_rows(records, anchors.axes, length_named, METRES_PER_UNIT)
    stated = [of_rows or _length(path, records.units.get(axis)) for axis in anchors.axes]
    unit = next(filter(None, stated), length_in(records.titles))
    scales = [_ratio(own or unit, unit) for own in stated]
    places = np.column_stack([records.numbers[axis] for axis in anchors.axes])
    return replace(anchors, places=places * scales, unit=unit)


def with_heights(anchors: Anchors, path: Path) -> Anchors:
    if "z" not in anchors.records.numbers:
        raise InputError(f"--height needs the anchors' heights: give {path} a column z")
    places = np.column_stack([anchors.places, np.zeros(len(anchors.places))])
    return replace(anchors, axes=("x", "y", "z"), places=places[:, :3])


def _length(path: Path, written: str | None) -> str | None:
    if written and not length_named(written):
        known = ", ".join(METRES_PER_UNIT)
        warn(f"{path}: '{written}' is none of the lengths {known}, so it is not converted")
    return length_named(written or "")


def _ratio(unit: str | None, to: str | None) -> float:
    return METRES_PER_UNIT[unit] / METRES_PER_UNIT[to] if unit and to else 1.0


def read_ranges(
    path: Path, choice: ColumnChoice | None = None, unit: str | None = None
) -> Measurements:
    """``unit`` beats the file's own."""
    found = load_ranges(path, choice or ColumnChoice(), length_named(unit or ""))
    if unit and not length_named(unit) and not unit_named(unit):
        raise InputError(f"unknown unit '{unit}': use one of {', '.join(METRES_PER_UNIT)}")
    if unit and not length_named(unit):
        warn(f"--unit {unit} is for lat,lon anchors, and is not used: ranges are lengths")
    unit = _length(path, found.unit)
    return Measurements(str(path), found.names, found.pairs, found.values, unit)


def in_unit_of(anchors: Anchors, path: Path, measured: Measurements) -> Measurements:
    ours, theirs = measured.unit, anchors.unit
    if ours and not theirs:
        warn(
            f"{path} states no unit, so it is taken to be in {ours}, as the ranges are; "
            "if it is not, write its header as x (m)"
        )
    elif theirs and not ours:
        warn(
            f"{measured.source} states no unit, so it is taken to be in {theirs}, as the "
            "anchors are; if it is not, give --unit"
        )
    return replace(measured, values=measured.values * _ratio(ours, theirs), unit=theirs or ours)


def read_rtts(path: Path, unit: str | None, choice: ColumnChoice | None = None) -> Measurements:
    """Any latency file, or from,to,range with RTTs for ranges. Of a series, each pair's least."""
    choice = choice or ColumnChoice()
    if "rtt" not in choice.roles and has_columns(path, "range", choice=choice.only_roles()):
        found = load_ranges(path, choice, unit and _time(unit, "--unit is"))
        time = _time(found.unit or "ms", f"{path} is in")
        return Measurements(str(path), found.names, found.pairs, found.values * MS_PER_UNIT[time])
    latency = load_latency(path, unit, choice, mesh=False)
    rtt = latency.rtt_ms if latency.series is None else np.fmin.reduce(latency.series)
    return Measurements(str(path), latency.names, *_pairs_of(rtt))


def _time(written: str, subject: str) -> str:
    if (time := unit_named(written)) is None:
        raise InputError(
            f"{subject} '{written}', but lat,lon anchors need RTTs in s, ms, us or ns; "
            "for lengths, give the anchors as name,x,y"
        )
    return time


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
            raise InputError(problem + did_you_mean(name, others))
        unused = some_of([anchors.names[row] for row in absent])
        warn(f"{problem}; going on without {unused}")
    known = np.full((len(numbers), len(anchors.axes)), np.nan)
    known[[numbers[anchors.names[row]] for row in rows]] = anchors.places[rows]
    return known
