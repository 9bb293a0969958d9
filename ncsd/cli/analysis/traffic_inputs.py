"""Reads routing, loads and silent pairs, and lines them up by name where they have names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from ncsd.cli.analysis import matching
from ncsd.cli.analysis.times import times_of
from ncsd.cli.terminal import warn
from ncsd.errors import InputError
from ncsd.files import (
    ColumnChoice,
    NamedColumns,
    Table,
    has_columns,
    load_table,
    read_records,
)
from ncsd.files.checks import are_counters, check_names
from ncsd.files.forms import BOTH_WAYS
from ncsd.files.headers import names_ids
from ncsd.files.pairs import END_COLUMNS
from ncsd.solvers.arrays import Bools, Floats, Ints
from ncsd.solvers.traffic import route_links
from ncsd.wording import some_of

_ARROWS = ("->", "→", "=>", ">")
_JOINERS = (*_ARROWS, " to ", "_to_", "-", "_", ":", "|", "/", " ")
_PROTOCOLS, _WEIGHTS = ("ospf", "isis", "igp", "te", "routing"), ("weight", "metric", "cost")
_LINK_ALIASES = END_COLUMNS | {
    "weight": (*_WEIGHTS, *(p + w for p in _PROTOCOLS for w in (*_WEIGHTS, "")), "weights", "wt"),
    "name": ("link", "id"),
}
_FORMS = (
    "a table of links x pairs, or links under the header from,to,weight (as CSV, Markdown or "
    ".xlsx), GraphML, SNDlib, MatrixMarket, .mat, .npy and .npz"
)
_UNIT = re.compile(r"(.+?)[ _(\[]+([kmgt]?(?:bps|b/s|bits?/s|bytes?(?:/s)?))[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class Routing:
    path: Path
    shares: sparse.csr_array  # links x all S x S pairs
    links: Sequence[str] | None = None
    other_spellings: dict[str, int] | None = None  # of the links
    nodes: Sequence[str] | None = None
    listed_pairs: Ints | None = None  # the file's columns, where it names them
    pair_names: Sequence[str] | None = None
    hint: str = ""

    @property
    def node_count(self) -> int:
        return math.isqrt(self.shares.shape[1])

    @property
    def columns(self) -> Ints:
        """The pair of each column of the output."""
        return np.arange(self.shares.shape[1]) if self.listed_pairs is None else self.listed_pairs

    def with_nodes(self, nodes: Sequence[str]) -> "Routing":
        names = self.pair_names or [f"{a}->{b}" for a in nodes for b in nodes]
        return replace(self, nodes=nodes, pair_names=names)


def read_routing(path: Path, both_ways: bool, choice: ColumnChoice | None = None) -> Routing:
    roles = (choice or ColumnChoice()).only_roles()
    if has_columns(
        path, *END_COLUMNS, aliases=END_COLUMNS, choice=roles, key="links", accepted=_FORMS
    ):
        return _routing_of_links(path, both_ways, roles)
    if both_ways:
        raise InputError(f"--both-ways needs a list of links, but {path} has no from,to header")
    table = load_table(path, ColumnChoice(find_ids=False), key="routing", accepted=_FORMS)
    wrong = (table.values < 0) | (table.values > 1 + 1e-6)
    matching.refuse_cells(table, wrong, "a pair's share on a link is between 0 and 1")
    if table.row_names:
        matching.numbered(table.row_names, matching.label_of(table))
    shares = sparse.csr_array(np.nan_to_num(table.values))
    routing = Routing(path, shares, table.row_names, pair_names=table.column_names)
    if ends := _pairs_named(table.column_names or ()):
        matching.numbered(table.column_names or (), matching.header_of(path, table))
        nodes = list(dict.fromkeys([a for a, _ in ends] + [b for _, b in ends]))
        number = {name: index for index, name in enumerate(nodes)}
        pairs = np.array([number[a] * len(nodes) + number[b] for a, b in ends])
        spread = (shares.data, pairs[shares.indices], shares.indptr)
        shares = sparse.csr_array(spread, shape=(shares.shape[0], len(nodes) ** 2))
        return replace(routing, shares=shares, nodes=nodes, listed_pairs=pairs)
    if routing.node_count**2 != shares.shape[1]:
        flipped = math.isqrt(shares.shape[0]) ** 2 == shares.shape[0]
        raise InputError(
            f"{path} has {shares.shape[1]} columns, but S nodes make S x S pairs: give links x "
            f"pairs{' (is it transposed?)' * flipped}, or links under the header from,to,weight"
        )
    return routing


def _pairs_named(names: Sequence[str]) -> list[tuple[str, str]] | None:
    """The two ends in headers such as A->B. Without an arrow, every pair must be there."""
    for joiner in _JOINERS:
        parts = [name.split(joiner) for name in names]
        if parts and all(len(part) == 2 for part in parts):
            ends = [(a.strip(), b.strip()) for a, b in parts]
            count = len({node for pair in ends for node in pair})
            if joiner in _ARROWS or len(ends) in (count * count, count * (count - 1)):
                return ends
    return None


def _routing_of_links(path: Path, both_ways: bool, choice: ColumnChoice) -> Routing:
    records = read_records(
        path,
        text=("from", "to", "name"),
        numbers=("weight",),
        optional=("name", "weight", BOTH_WAYS),
        aliases=_LINK_ALIASES,
        defaults={"weight": "every weight is 1"},
        choice=choice,
        key="links",
    )
    records.refuse_blank_names("from", "to")
    weights = records.numbers.get("weight", np.ones(len(records)))
    records.refuse_numbers("weight", ~(weights > 0), "a weight must be above 0")
    ends = list(zip(records.text["from"], records.text["to"], strict=True))
    names = _link_names(records, ends)
    undirected = records.numbers.get(BOTH_WAYS, np.zeros(len(records))) == 1
    if turned := [at for at, (a, b) in enumerate(ends) if a != b and (both_ways or undirected[at])]:
        ends += [ends[row][::-1] for row in turned]
        names += [f"{a}->{b}" for a, b in ends[len(names) :]]
        weights = np.concatenate([weights, weights[turned]])
    nodes = sorted({node for pair in ends for node in pair}, key=_natural)
    check_names(str(path), nodes)
    number = {name: index for index, name in enumerate(nodes)}
    try:
        shares = route_links([(number[a], number[b]) for a, b in ends], weights=weights)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    spellings = {
        f"{a}{joint}{b}": index
        for joiner in _JOINERS
        for joint in (joiner, f" {joiner} ")
        for index, (a, b) in enumerate(ends)
    }
    one_way = not {(b, a) for a, b in ends if a != b} & set(ends)
    hint = " (if each row stands for both directions, add --both-ways)" * one_way
    return Routing(path, shares, names, spellings, hint=hint).with_nodes(nodes)


def _link_names(records: NamedColumns, ends: list[tuple[str, str]]) -> list[str]:
    given = records.text.get("name", [""] * len(ends))
    return [name or f"{a}->{b}" for name, (a, b) in zip(given, ends, strict=True)]


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts r2 before r10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) * (index % 2), part) for index, part in enumerate(parts)]


def read_loads(
    path: Path, routing: Routing, choice: ColumnChoice | None = None, counters: bool = False
) -> tuple[Floats, Sequence[str] | None]:
    """Intervals x the routing's links, and the intervals' labels."""
    find_ids = not any(map(names_ids, [*(routing.nodes or ()), *(routing.links or ())]))
    table = load_table(path, replace(choice or ColumnChoice(), find_ids=find_ids), key="loads")
    matching.refuse_cells(table, table.values < 0, "a load cannot be negative")
    values, links = table.values, routing.shares.shape[0]
    if np.isnan(values).all():
        raise InputError(f"{path}: every load is missing")
    downwards = (table.row_names and routing.links) or len(values) == links
    if values.shape[1] == 1 < links and downwards and not counters:
        # One interval, written downwards.
        place = matching.label_of(table)
        return _by_link(path, values.T, table.row_names, routing, place), None
    place = matching.header_of(path, table)
    labels, names = table.row_names, _without_units(path, table.column_names, routing)
    if counters:
        values, labels = _differences(path, values, labels), labels and labels[1:]
    elif are_counters(values):
        warn(
            f"{path}: the loads only rise, as SNMP counters do, so the estimate may mean nothing: "
            "if they are counters, add --counters"
        )
    return _by_link(path, values, names, routing, place), labels


def _without_units(
    path: Path, names: Sequence[str] | None, routing: Routing
) -> Sequence[str] | None:
    """``a->b (Mbps)`` is the link a->b. Loads are added up, so all must have one unit."""
    found = {name: match for name in names or () if (match := _UNIT.fullmatch(name))}
    # Mb/s and MB/s differ, but Mbps and mbps do not.
    units = {re.sub("[^B]", lambda c: c[0].lower(), match[2]): match[2] for match in found.values()}
    if len(units) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(units.values())}: use one")
    bare = {name: match[1] for name, match in found.items() if name not in (routing.links or ())}
    return names and [bare.get(name, name) for name in names]


def _differences(path: Path, counters: Floats, labels: Sequence[str] | None) -> Floats:
    """Per second, where the rows have times. A counter that fell has wrapped or restarted."""
    if len(counters) < 2:
        raise InputError(f"--counters needs two rows or more, and {path} has one")
    rises = np.diff(counters, axis=0)
    if falls := int((rises < 0).sum()):
        warn(f"{path}: a counter falls {falls:,} time(s), and those loads count as missing")
    rises[rises < 0] = np.nan
    if times := times_of(labels):
        seconds = np.diff([(time - times[0]).total_seconds() for time in times])
        if not seconds.all():
            raise InputError(f"{path}: the time {times[seconds.argmin()]} stands twice")
        rises /= seconds[:, None]
        return rises
    warn(f"{path} has no ISO or Unix times in rising order, so loads are per row, not per second")
    return rises


def _by_link(
    path: Path, values: Floats, names: Sequence[str] | None, routing: Routing, place: matching.Place
) -> Floats:
    links = routing.shares.shape[0]
    if not names or not routing.links or _are_positions(names, routing.links):
        if values.shape[1] != links:
            raise InputError(
                f"{path} has {values.shape[1]} columns, but {routing.path} has {links} links: "
                f"loads are intervals x links{' (is it transposed?)' * (len(values) == links)}"
                f"{routing.hint}"
            )
        return values
    advice = f"{routing.path} (give parallel links a name column), link"
    known = (routing.other_spellings or {}) | matching.numbered(
        routing.links, lambda link: f"{advice} {link + 1}"
    )
    order = matching.look_up(names, known, place, f"a link of {routing.path}{routing.hint}")
    loads = np.full((len(values), links), np.nan)
    loads[:, order] = values
    if absent := [routing.links[link] for link in np.setdiff1d(np.arange(links), order)]:
        warn(f"{path} has no loads for {some_of(absent)}: they count as missing")
    return loads


def _are_positions(names: Sequence[str], known: Sequence[str]) -> bool:
    """Whether a header is only the 0, 1, 2 that a data frame writes for unnamed columns."""
    return list(names) == [str(at) for at in range(len(names))] and not set(names) & set(known)


def read_zeros(path: Path, routing: Routing) -> tuple[Bools, Routing]:
    """The S x S silent pairs, and the routing with the nodes' names if only this file has them."""
    table = load_table(path, ColumnChoice(find_ids=False), key=("zeros", "silent"))
    marks, count = np.nan_to_num(table.values), routing.node_count
    matching.refuse_cells(table, (marks != 0) & (marks != 1), "1 marks a silent pair and 0 others")
    if marks.shape != (count, count):
        raise InputError(
            f"{path} is {marks.shape[0]} x {marks.shape[1]}, but {routing.path} has {count} "
            f"nodes, so it must be {count} x {count}"
        )
    names = table.row_names or table.column_names
    if not names or _are_positions(names, routing.nodes or ()):
        return marks == 1, routing
    source = routing.path if routing.nodes else path
    routing = routing.with_nodes(routing.nodes or names)
    silent = np.zeros((count, count), dtype=bool)
    silent[np.ix_(*_node_order(path, table, routing, f"a node of {source}"))] = marks == 1
    return silent, routing


def _node_order(path: Path, table: Table, routing: Routing, what: str) -> tuple[Ints, Ints]:
    """The nodes of the rows and of the columns. Names on one side serve for both."""
    known = {name: index for index, name in enumerate(routing.nodes or ())}
    sides = (
        (table.row_names, matching.label_of(table)),
        (table.column_names, matching.header_of(path, table)),
    )
    orders = [matching.look_up(names, known, place, what) for names, place in sides if names]
    return orders[0], orders[-1]
