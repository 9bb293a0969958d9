"""A fault between groups of hosts, and the words for those groups."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, cycle, islice

import numpy as np

from ncsd.diagnosis.probes import Probes
from ncsd.diagnosis.sides import OUTSIDE, across
from ncsd.solvers.arrays import Bools, Ints

# A tag stands for a group if this share of the hosts that are in either are in both.
_FITS = 0.8
_NAMED = 3
_PAIRS = 8
_LONGEST_NAME = 64
# An incident is settled once it has neither grown by a tenth nor shrunk by a quarter for the first
# span, or is as old as the second. Only then is it an event, which cannot be amended.
_SETTLED_S = 15.0, 60.0


@dataclass(eq=False)
class Incident:
    """``sides`` are by name, and ``hosts`` has the smaller sides first.

    ``since`` is when it began, and ``found_at`` when it was noticed.
    """

    since: float
    found_at: float
    sides: dict[str, int] = field(default_factory=dict)
    hosts: Sequence[str] = ()
    message: str = ""
    settled: bool = False
    _grown: tuple[int, float] = (0, 0.0)

    def lies_between(self, a: str, b: str) -> bool:
        ours, theirs = self.sides.get(a), self.sides.get(b)
        return ours != theirs and ours is not None and theirs is not None

    def some_pairs(self) -> list[tuple[str, str]]:
        """By which to know it again."""
        smaller = [name for name in self.hosts if self.sides[name]]
        spread = smaller[:: max(len(smaller) // _PAIRS, 1)]
        return list(islice(zip(cycle(spread), cycle(self.hosts[len(smaller) :])), _PAIRS))

    def set_sides(self, sides: Ints, probes: Probes, now: float) -> None:
        self.sides = by_name(sides, probes)
        self.hosts = sorted(self.sides, key=lambda name: (-self.sides[name], name))
        if not 0.75 < len(self.sides) / max(self._grown[0], 1) <= 1.1:
            self._grown = len(self.sides), now
        self.settled |= now - self._grown[1] >= _SETTLED_S[0]
        self.settled |= now - self.found_at >= _SETTLED_S[1]


def by_name(sides: Ints, probes: Probes) -> dict[str, int]:
    return {probes.names[at]: int(sides[at]) for at in np.flatnonzero(sides != OUTSIDE).tolist()}


def by_place(sides: dict[str, int], probes: Probes) -> Ints:
    return np.array([sides.get(name, OUTSIDE) for name in probes.names], np.intp)


def core_of(sides: dict[str, int], probes: Probes) -> frozenset[str]:
    """The hosts on any side, but for a side that is most of the fleet."""
    most = 2 * sum(side == 0 for side in sides.values()) > len(probes.names)
    return frozenset(name for name, side in sides.items() if side or not most)


def between_any(faults: Sequence[dict[str, int]], probes: Probes) -> Bools:
    """Which of the probed pairs lie across any of these sides."""
    found = np.zeros(len(probes.pairs.a), bool)
    for sides in faults:
        found |= across(by_place(sides, probes), probes.pairs.a, probes.pairs.b)
    return found


def fewest_pairs(hosts: int, most: int) -> int:
    """How many pairs make an incident. In a small fleet, one pair is much of the network."""
    return min(max(hosts // 4, 1), most)


def name_sides(sides: Ints, probes: Probes) -> list[str]:
    """The largest last, and the smallest of many as a count."""
    everywhere, count = Counter(chain.from_iterable(probes.tags)), int(sides.max()) + 1
    groups = [np.flatnonzero(sides == side) for side in range(min(count, _NAMED))]
    found = [name_group(group, probes, everywhere) for group in groups]
    if count > _NAMED:
        return [*found, f"{count - _NAMED} more group{'s' * (count > _NAMED + 1)}"]
    if count == 2 and (sides != OUTSIDE).all() and len(groups[0]) > max(_NAMED, 2 * len(groups[1])):
        found[0] = f"the rest of the fleet ({len(groups[0]):,} hosts)"
    return found[::-1]


def name_group(places: Ints, probes: Probes, everywhere: Counter[str] | None = None) -> str:
    everywhere = everywhere or Counter(chain.from_iterable(probes.tags))
    return name_hosts({probes.names[at]: probes.tags[at] for at in places}, everywhere)


def name_hosts(hosts: dict[str, Sequence[str]], everywhere: Counter[str]) -> str:
    """By the tag that fits them, or else by name. ``everywhere`` counts all hosts' tags."""
    inside = Counter(chain.from_iterable(hosts.values()))
    fits = [(n / (len(hosts) + max(everywhere[tag] - n, 0)), tag) for tag, n in inside.items()]
    fit, tag = max(fits, default=(0.0, ""))
    if fit >= _FITS and len(hosts) > 1:
        return f"{_short(tag)} ({len(hosts):,} hosts)"
    names = [_short(name) for name in sorted(hosts)[:_NAMED]]
    if len(hosts) == 1:
        return f"{names[0]} ({_short(tag)})" if fit == 1 else names[0]
    return f"{len(hosts):,} hosts ({', '.join(names)}{', ...' * (len(hosts) > _NAMED)})"


def listed(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _short(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}...{name[-half:]}"
