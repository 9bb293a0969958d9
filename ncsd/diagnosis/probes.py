"""A fleet's recent probes as columns, and what they say of loss and jitter."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import DEAD_AFTER
from ncsd.solvers.arrays import Bools, Floats, Ints

# Loss and jitter are of the last minute, or of all the probes where that has too few.
CURRENT_S = 60.0
ENOUGH_PROBES = 100


class Pairs(NamedTuple):
    """The pairs that were probed, whichever way, and ``of`` which pair each probe is."""

    a: Ints
    b: Ints
    of: Ints


class Quality(NamedTuple):
    """By group. ``loss`` and ``jitter_ms`` are NaN where there is nothing to tell them from."""

    probes: Ints
    loss: Floats
    jitter_ms: Floats


@dataclass(frozen=True, eq=False)
class Probes:
    """Oldest first, with their ages. ``source`` and ``target`` are places in ``names``.

    ``failures`` counts the pair's losses in a row, and is 0 for a probe that was answered.
    ``known_ms`` is the RTT that its sender knew before, if any, and ``shifted`` whether this probe
    confirmed a change from that. A probe is ``excused`` if one of its hosts was down or cut off
    at about that time, or its target may be; of those, only the answered ones are here.
    """

    names: Sequence[str]
    tags: Sequence[Sequence[str]]
    age_s: Floats
    source: Ints
    target: Ints
    failures: NDArray[np.uint16]
    rtt_ms: Floats
    known_ms: Floats
    shifted: Bools
    excused: Bools

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def pairs(self) -> Pairs:
        count = len(self.names)
        keys = np.minimum(self.source, self.target) * count + np.maximum(self.source, self.target)
        unique, of = np.unique(keys, return_inverse=True)
        return Pairs(*np.divmod(unique, max(count, 1)), of)

    @cached_property
    def last_answered(self) -> Ints:
        return self.last(self.failures == 0)

    @cached_property
    def counted(self) -> Bools:
        """The probes that tell of loss. Losses count once a later probe that goes the same way is
        answered, which shows that they were no cut.
        """
        dead = self.last_each_way(self.failures >= DEAD_AFTER).ravel()[self._way]
        answered = self.last_each_way(self.failures == 0).ravel()[self._way]
        order = np.arange(len(dead))
        found: Bools = (dead < order) & (order <= answered) & ~self.excused
        return found

    @cached_property
    def one_way(self) -> Bools:
        """The pairs whose one end was last answered while the other's probes were being lost."""
        lost, answered = (self.last_each_way(w) for w in (self.failures > 0, self.failures == 0))
        began = self.last_each_way(self.failures == 1)
        through = (answered > lost) & (answered > began[:, ::-1]) & (lost > answered)[:, ::-1]
        found: Bools = through[:, 0] | through[:, 1]
        return found

    @cached_property
    def _way(self) -> Ints:
        return 2 * self.pairs.of + (self.source > self.target)

    def last_each_way(self, among: Bools) -> Ints:
        """``last`` as [pair, direction]."""
        found = np.full(2 * len(self.pairs.a), -1)
        np.maximum.at(found, self._way[among], np.flatnonzero(among))
        return found.reshape(-1, 2)

    def last(self, among: Bools) -> Ints:
        """For each pair, the place of its last probe among these, or -1."""
        both = self.last_each_way(among)
        return np.maximum(both[:, 0], both[:, 1])

    def ages_s(self, places: Ints) -> Floats:
        """Infinite for the place -1."""
        return np.where(places < 0, np.inf, self.age_s[places])

    def quality(self, groups: Ints, count: int) -> Quality:
        """Of the probes in each group. A probe whose group is negative is in none.

        Jitter is the median distance of a sample from the RTT that was known.
        """
        used = self.counted & (groups >= 0)
        current = self.age_s <= CURRENT_S
        enough = np.bincount(groups[used & current], minlength=count) >= ENOUGH_PROBES
        used &= current | ~enough[groups]
        probes = np.bincount(groups[used], minlength=count)
        lost = np.bincount(groups[used & (self.failures > 0)], minlength=count)
        off_ms = np.abs(self.rtt_ms - self.known_ms)
        used &= ~np.isnan(off_ms)
        jitter_ms = quantiles(off_ms[used], groups[used], count, [0.5])[0]
        return Quality(probes, lost / np.where(probes, probes, np.nan), jitter_ms)


def quantiles(values: Floats, groups: Ints, count: int, shares: Sequence[float]) -> Floats:
    """As [share, group], interpolated as ``numpy.quantile`` does. NaN for an empty group."""
    order = values.argsort()
    ordered = np.append(values[order[groups[order].argsort(kind="stable")]], np.nan)
    sizes = np.bincount(groups, minlength=count)
    at = np.where(sizes, sizes.cumsum() - sizes + np.outer(shares, sizes - 1), len(values))
    below, above = ordered[np.floor(at).astype(int)], ordered[np.ceil(at).astype(int)]
    found: Floats = below + (above - below) * (at % 1)
    return found
