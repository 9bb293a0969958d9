"""Hosts in groups by their tags, and the RTTs between those groups."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.diagnosis.probes import quantiles
from ncsd.solvers.arrays import Bools, Floats, Ints

MAX_GROUPS = 128
# Metrics have a series for each two of this many groups. The smaller ones count as one more.
MAX_METRIC_GROUPS = 32
OTHERS = "(other)"
# With no word from the operator, metrics are by the first of these keys that some host has.
USUAL_KEYS = "zone", "region", "site", "dc"

Tags = Sequence[Sequence[str]]


class Spread(NamedTuple):
    """As [from, to]. The last three are shares of the pairs, and all are NaN if there is none."""

    min_ms: Floats
    median_ms: Floats
    p90_ms: Floats
    max_ms: Floats
    measured: Floats
    unreachable: Floats
    suspect: Floats


def keys_of(tags: Tags) -> list[str]:
    """The keys of the tags ``KEY=value``, the commonest first."""
    keys = Counter(tag.partition("=")[0] for each in tags for tag in each if "=" in tag)
    return sorted(keys, key=lambda key: (-keys[key], key))


def usual_key(tags: Tags) -> str | None:
    keys = keys_of(tags)
    return next((key for key in USUAL_KEYS if key in keys), None)


def groups_by(key: str | None, tags: Tags, most: int | None = None) -> tuple[list[str], Ints]:
    """The key's values in order, and each host's place among them, or -1 if it has none.

    A host with two values counts under its first. With no key, all are in one group.
    """
    if key is None:
        return [""], np.zeros(len(tags), np.intp)
    prefix = f"{key}="
    values = [next((t[len(prefix) :] for t in each if t.startswith(prefix)), None) for each in tags]
    sizes = Counter(value for value in values if value is not None)
    kept = sorted(sorted(sizes, key=lambda value: (-sizes[value], value))[:most])
    places: dict[str | None, int] = {value: at for at, value in enumerate(kept)}
    if len(kept) < len(sizes) and places.setdefault(OTHERS, len(kept)) == len(kept):
        kept.append(OTHERS)
    places[None] = -1
    return kept, np.array([places.get(value, places.get(OTHERS)) for value in values], np.intp)


def sample(groups: Ints, ranks: Ints, most: int) -> Ints:
    """About ``most`` hosts, in equal shares of the groups as far as those have hosts.

    Within a group the lowest ranks are taken, so that the sample stays as hosts come and go.
    """
    hosts = np.flatnonzero(groups >= 0)
    hosts = hosts[np.lexsort((ranks[hosts], groups[hosts]))]
    turns = np.arange(len(hosts)) - groups[hosts].searchsorted(groups[hosts])
    return hosts[turns.argsort(kind="stable")[:most]]


def spread(
    rtt_ms: Floats,
    measured: Bools,
    suspect: Bools,
    groups: Ints,
    count: int,
    targets: Bools | None = None,
) -> Spread:
    """Of the answers among some hosts. A suspect or unreachable pair has no RTT to count.

    Two ``targets`` are no pair.
    """
    cells, size = groups[:, None] * count + groups, count * count
    apart = ~np.eye(len(groups), dtype=bool)
    if targets is not None:
        apart &= ~np.outer(targets, targets)
    pairs = np.bincount(cells[apart], minlength=size)
    usable = apart & np.isfinite(rtt_ms) & ~suspect
    figures = quantiles(rtt_ms[usable], cells[usable], size, [0, 0.5, 0.9, 1])
    shares = [
        np.bincount(cells[apart & which], minlength=size) / np.where(pairs, pairs, np.nan)
        for which in (measured, np.isinf(rtt_ms) & ~suspect, suspect)
    ]
    return Spread(*np.vstack([figures, shares]).reshape(-1, count, count))
