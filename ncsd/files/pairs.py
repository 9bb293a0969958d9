"""Gathers round-trip times between named hosts into one matrix."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.cells import Numbers, quoted
from ncsd.files.notes import doubt
from ncsd.solvers.arrays import Floats, Ints

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_ENDS = ("", " host", " name", " node", " region", " id", " ip", " addr")
_TIMES = ("rtt", "latency", "ping", "delay")
PAIR_COLUMNS = {
    "from": [a + b for a in ("from", "source", "src", "origin", "sender") for b in _ENDS]
    + ["prb id", "probe", "client", "host a", "node a", "host 1", "node 1"],
    "to": [a + b for a in ("to", "destination", "dst", "dest", "target", "peer") for b in _ENDS]
    + ["receiver", "server", "host b", "node b", "host 2", "node 2"],
    "rtt": [
        *_TIMES,
        "round trip time",
        "round trip",
        "ping time",
        "response time",
        *(
            spelling
            for statistic in ("median", "p50", "avg", "average", "mean", "min")
            for time in _TIMES
            for spelling in (statistic + time, time + statistic, statistic)
        ),
        "ms",
    ],
}
# The ends of a link or of a range.
END_COLUMNS = {
    "from": (*PAIR_COLUMNS["from"], "tail", "a", "start", "u", "id 1"),
    "to": (*PAIR_COLUMNS["to"], "head", "b", "end", "v", "id 2"),
}


@dataclass(frozen=True)
class Measured:
    """A [from, to] or [time, from, to] array in the file's unit, and the unit if it states one."""

    names: Sequence[str] | None
    rtt: Floats
    unit: str | None = None
    lat: Floats | None = None
    lon: Floats | None = None
    form: str = ""
    facts: Sequence[str] = ()  # for the line that says what was read


class Hosts:
    """Numbers the hosts in the order in which they appear, and checks their names."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._numbers: dict[str, int] = {}

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def number(self, names: Sequence[str], where: Callable[[int], str]) -> Ints:
        for name in dict.fromkeys(names):
            if name not in self._numbers:
                if problem := _name_problem(name):
                    raise InputError(f"{where(names.index(name))}: {problem}")
                self._numbers[name] = len(self._numbers)
                check_host_count(self._label, len(self._numbers))
        return np.fromiter(map(self._numbers.__getitem__, names), np.intp, len(names))

    def number_distinct(self, names: Sequence[str], where: Callable[[int], str]) -> Ints:
        numbers = self.number(names, where)
        seen: set[str] = set()
        for index, name in enumerate(names):
            if name in seen:
                raise InputError(f"{where(index)}: the host {quoted(name)} appears twice")
            seen.add(name)
        return numbers


def check_host_count(label: str, count: int) -> None:
    if count > limits.MAX_HOSTS:
        raise limits.too_large(label, limits.MAX_HOSTS, "hosts")


def overrule(label: str, stated: str | None, given: str | None) -> str | None:
    """The unit that the user gives beats the one that a header states."""
    if stated and given and stated != given:
        doubt(f"{label} says that it is in {stated}, but is read in {given}, as --unit asks")
    return given or stated


def settle_unit(label: str, numbers: Numbers, declared: str | None) -> str | None:
    """The unit of what ``numbers`` has read. A unit inside a cell beats a declared one."""
    if not numbers.units:
        return declared
    if numbers.has_bare and len({*numbers.units, declared or numbers.units[0]}) > 1:
        raise InputError(
            f"{label}: some cells state a unit ({', '.join(numbers.units)}) and others do not, "
            "so theirs is unclear: give a unit in every cell or in none"
        )
    return numbers.units[0]


def mark_lost(rtt: Floats, where: Callable[..., str], noun: str = "round-trip time") -> Floats:
    """Turn 0, -1 and infinity into NaN, in place. ``where`` takes the index of a bad value."""
    rtt[(rtt == 0) | (rtt == -1) | (rtt == np.inf)] = np.nan
    if (negative := rtt < 0).any():
        index = np.unravel_index(negative.argmax(), rtt.shape)
        raise InputError(
            f"{where(*map(int, index))}: a {noun} cannot be {rtt[index]:g} "
            "(a lost probe is blank, NA, 0 or -1)"
        )
    return rtt


def median_matrix(count: int, sources: Ints, targets: Ints, rtt: Floats) -> Floats:
    """The median of each pair's answered probes."""
    answered = ~np.isnan(rtt)
    pairs, rtt = (sources * count + targets)[answered], rtt[answered]
    order = np.lexsort((rtt, pairs))
    pairs, rtt = pairs[order], rtt[order]
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))
    sizes = np.diff(starts, append=len(pairs))
    matrix = np.full((count, count), np.nan)
    matrix.flat[pairs[starts]] = (rtt[starts + (sizes - 1) // 2] + rtt[starts + sizes // 2]) / 2
    return matrix


def _name_problem(name: str) -> str | None:
    if not name:
        return "the host's name is blank"
    if len(name) > limits.MAX_NAME_CHARACTERS:
        return f"a host's name may have at most {limits.MAX_NAME_CHARACTERS} characters"
    if _CONTROL.search(name):
        return f"the host's name {quoted(name)} has a control character"
    return None
