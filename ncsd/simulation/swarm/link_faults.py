"""Faults between named groups of a swarm's hosts: a cut, a lossy link and a route change."""

import fnmatch
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools
from ncsd.wording import did_you_mean, some_of

Kind: TypeAlias = Literal["cut", "lossy", "shift"]

MAX_LINK_FAULTS = 100
_MAX_TEXT = 600
_LISTED_VALUES, _LISTED_HOSTS = 60, 12
_NUMBER = r"[0-9]{1,9}(?:\.[0-9]+)?"
_FORM = re.compile(rf"(.+)@({_NUMBER})(?:-({_NUMBER}))?(?::({_NUMBER}))?")
# The usual amount, the largest, and what it is.
_AMOUNTS = {
    "lossy": (0.3, 1, "the share of probes lost"),
    "shift": (50.0, 500, "the milliseconds added"),
}


@dataclass(frozen=True, eq=False)
class LinkFault:
    """It befalls probes either way between the hosts in ``one`` and those in ``other``."""

    kind: Kind
    between: str
    one: Bools
    other: Bools
    start_s: float
    end_s: float
    loss: float
    added_ms: float

    def crosses(self, a: int, b: int) -> bool:
        return bool((self.one[a] and self.other[b]) or (self.one[b] and self.other[a]))

    def among(self, rows: Sequence[int]) -> Bools:
        """``crosses`` for every pair of these hosts."""
        one_way = np.outer(self.one[rows], self.other[rows])
        pairs: Bools = (one_way | one_way.T) & ~np.eye(len(rows), dtype=bool)
        return pairs

    def __str__(self) -> str:
        what = {
            "cut": "a cut",
            "lossy": f"a loss of {100 * self.loss:g}%",
            "shift": f"a route {self.added_ms:g} ms longer",
        }
        return f"{what[self.kind]} between {self.between}"


class _Groups:
    def __init__(self, names: Sequence[str], tags: Sequence[Sequence[str]]) -> None:
        self._names, self._tags = names, tags

    def hosts_of(self, group: str) -> Bools:
        """By the first of these that fits: a name, a tag, a tag's value, a pattern of names."""
        for fits in (
            [name == group for name in self._names],
            [group in tags for tags in self._tags],
            [any(tag.split("=", 1)[1:] == [group] for tag in tags) for tags in self._tags],
            [fnmatch.fnmatchcase(name, group) for name in self._names],
        ):
            if any(fits):
                break
        return np.array(fits)

    def sides(self, flag: str, text: str) -> tuple[str, Bools, Bools]:
        """A name may hold a comma, so each comma is tried as the one that parts the groups."""
        if (one := self.hosts_of(text.strip())).any():
            return f"{text.strip()} and the rest", one, ~one
        unknown = text
        for comma in re.finditer(",", text):
            a, b = text[: comma.start()].strip(), text[comma.end() :].strip()
            one, other = self.hosts_of(a), self.hosts_of(b)
            if one.any() and other.any():
                return f"{a} and {b}", one, other
            if one.any() or unknown == text:
                unknown = b if one.any() else a
        raise InputError(f"{flag}: {self._explain(unknown)}")

    def _explain(self, unknown: str) -> str:
        values: dict[str, list[str]] = {}
        for key, _, value in sorted({tag.partition("=") for tags in self._tags for tag in tags}):
            values.setdefault(key, []).append(value)
        known = [*self._names, *(value for each in values.values() for value in each)]
        lines = [
            f"no group is named {unknown!r}{did_you_mean(unknown.rpartition('=')[2], known) or '.'}"
            " A group is a tag, a tag's value, a host, or a pattern of hosts with *. There are:",
            *(f"  {key}: {some_of(each, _LISTED_VALUES)}" for key, each in values.items()),
            f"  hosts: {some_of(self._names, _LISTED_HOSTS)}",
        ]
        return "\n".join(lines)


def parse_link_faults(
    given: Mapping[Kind, Sequence[str]], names: Sequence[str], tags: Sequence[Sequence[str]]
) -> tuple[LinkFault, ...]:
    """Each is ``GROUP[,GROUP]@START[-END][:AMOUNT]``, under the name of its flag."""
    if sum(map(len, given.values())) > MAX_LINK_FAULTS:
        raise InputError(f"--cut, --lossy and --shift take at most {MAX_LINK_FAULTS} faults in all")
    groups = _Groups(names, tags)
    return tuple(_parse(kind, text, groups) for kind, texts in given.items() for text in texts)


def _parse(kind: Kind, text: str, groups: _Groups) -> LinkFault:
    flag, (amount, most, meaning) = f"--{kind}", _AMOUNTS.get(kind, (1.0, 1, ""))
    form = _FORM.fullmatch(text.strip()) if len(text) <= _MAX_TEXT else None
    if not form or (form[4] and not meaning):
        last = f", and :{amount:g} after that is {meaning}" if meaning else ""
        raise InputError(
            f"{flag} is one or two groups, a start and perhaps an end in seconds, like "
            f"europe,asia@30-90{last}: not {text[:_MAX_TEXT]!r}"
        )
    start_s, end_s, amount = float(form[2]), float(form[3] or math.inf), float(form[4] or amount)
    if end_s <= start_s:
        raise InputError(f"{flag} must end after it starts: {text!r}")
    if not 0 < amount <= most:
        raise InputError(f"{flag}: {meaning} must be more than 0 and at most {most}: {text!r}")
    between, one, other = groups.sides(flag, form[1])
    if not other.any() or np.count_nonzero(one | other) < 2:
        raise InputError(f"{flag}: there is no pair of hosts between {between}")
    loss, added_ms = (0.0, amount) if kind == "shift" else (amount, 0.0)
    return LinkFault(kind, between, one, other, start_s, end_s, loss, added_ms)
