"""Finding the groups between which the RTT has changed."""

import math
from dataclasses import dataclass

import numpy as np

from ncsd.diagnosis import incidents
from ncsd.diagnosis.incidents import Incident, by_place
from ncsd.diagnosis.probes import Probes
from ncsd.diagnosis.sides import PairEvidence, across, fit, pruned, seeded, widened
from ncsd.solvers.arrays import Bools, Floats, Ints

_FEWEST_PAIRS = 6
# A change of less is no event, and a sample within this share of the known RTT shows none.
LEAST_MS = 1.0
_STEADY = 0.05
# A new route adds the same time to every pair on it, to within this share.
_ALIKE = 0.4
_NEW_S = 120.0
_SEEDS = 3
_LARGE = 3
# For this long, pairs that are only now measured again count as part of a shift that was told.
_KEPT_S = 3600.0
_MAX_KEPT = 64


@dataclass(eq=False)
class Shift(Incident):
    """``core`` are its hosts, but for a side that is the rest of the fleet. It accounts for
    the changes that are seen ``until`` it has been undone.
    """

    by_ms: float = 0.0
    core: frozenset[str] = frozenset()
    until: float = math.inf


class _Changes:
    """For each pair: its last change, as an RTT before and after and an age, or else NaN."""

    def __init__(self, probes: Probes, shifted: Bools) -> None:
        self.a, self.b, _ = probes.pairs
        last = probes.last(shifted)
        self.before_ms = np.where(last < 0, np.nan, probes.known_ms[last])
        self.by_ms: Floats = probes.rtt_ms[last] - self.before_ms
        self.age_s = probes.ages_s(last)
        steady = np.abs(probes.rtt_ms - probes.known_ms) <= _STEADY * probes.known_ms
        self._steady_s = probes.ages_s(probes.last(steady))

    def like(self, by_ms: float) -> Bools:
        return np.abs(self.by_ms - by_ms) <= _ALIKE * abs(by_ms)

    def evidence(self, by_ms: float, age_s: float, among: Bools) -> PairEvidence:
        well = np.isnan(self.by_ms) & (self._steady_s < age_s)
        return PairEvidence(self.a, self.b, (self.like(by_ms) & among) - 2.0 * well)


class ShiftFinder:
    def __init__(self) -> None:
        self.found: list[Shift] = []

    def look(self, probes: Probes, now: float) -> None:
        found = [each for each in self.found if now - each.found_at < _KEPT_S][-_MAX_KEPT:]
        shifted = probes.shifted & (np.abs(probes.rtt_ms - probes.known_ms) >= LEAST_MS)
        fewest = incidents.fewest_pairs(len(probes.names), _FEWEST_PAIRS)
        if np.count_nonzero(shifted & (probes.age_s <= _NEW_S)) < fewest:
            self.found = [each for each in found if each.settled]
            return
        changes = _Changes(probes, shifted)
        left, kept = np.isfinite(changes.age_s), []
        for shift in found:
            if not shift.settled:
                evidence = changes.evidence(shift.by_ms, now - shift.since, left)
                sides = _fitted(by_place(shift.sides, probes), evidence)
                if not _update(shift, sides, evidence, changes, probes, now):
                    continue
            core = np.array([name in shift.core for name in probes.names])
            own = changes.like(shift.by_ms) & (core[changes.a] | core[changes.b])
            left &= ~(own & (now - changes.age_s <= shift.until))
            kept.append(shift)
        left &= changes.age_s <= _NEW_S
        for _ in range(_SEEDS):
            if np.count_nonzero(left) >= fewest and (new := _new(changes, left, probes, now)):
                for each in kept:
                    each.until = min(each.until, now) if _undoes(new, each) else each.until
                kept.append(new)
        self.found = kept


def _new(changes: _Changes, left: Bools, probes: Probes, now: float) -> Shift | None:
    """Grown from the host with the most changes. Takes what it has tried out of ``left``."""
    a, b = changes.a, changes.b
    seed = int(np.bincount(np.r_[a[left], b[left]]).argmax())
    own = left & ((a == seed) | (b == seed))
    by_ms = float(np.quantile(changes.by_ms[own], 0.5, method="nearest"))
    age_s = float(np.median(changes.age_s[own & changes.like(by_ms)]))
    evidence = changes.evidence(by_ms, age_s, left)
    sides = _fitted(seeded(seed, evidence, len(probes.names)), evidence)
    left &= ~(changes.like(by_ms) & (own | across(sides, a, b)))
    shift = Shift(now - age_s, now, by_ms=by_ms)
    return shift if _update(shift, sides, evidence, changes, probes, now) else None


def _fitted(sides: Ints, evidence: PairEvidence) -> Ints:
    """Routes also change pair by pair, so one pair does not put a host opposite a large group."""
    sides = pruned(fit(sides, evidence), evidence)
    large = np.count_nonzero(sides == 1) >= _LARGE
    return pruned(sides, evidence, 1.0) if large and widened(sides, evidence) is sides else sides


def _update(
    shift: Shift, sides: Ints, evidence: PairEvidence, changes: _Changes, probes: Probes, now: float
) -> bool:
    """Tells whether enough pairs bear it out."""
    moved = (evidence.weight > 0) & across(sides, evidence.a, evidence.b)
    if np.count_nonzero(moved) < incidents.fewest_pairs(len(sides), _FEWEST_PAIRS):
        return False
    whole = widened(sides, evidence)
    shift.set_sides(whole, probes, now)
    shift.core = incidents.core_of(shift.sides, probes)
    shift.by_ms = float(np.median(changes.by_ms[moved]))
    before_ms = float(np.median(changes.before_ms[moved]))
    after_ms = float(np.median((changes.before_ms + changes.by_ms)[moved]))
    digits, count = 1 + (min(before_ms, after_ms) < 1), np.count_nonzero(moved)
    shift.message = (
        f"the RTT between {incidents.listed(incidents.name_sides(whole, probes))} "
        f"{'rose' if shift.by_ms > 0 else 'fell'} "
        f"from {before_ms:.{digits}f} to {after_ms:.{digits}f} ms"
    ) + f" (the median of the {count:,} pairs that have shown it so far)" * int(count > 1)
    return True


def _undoes(new: Shift, old: Shift) -> bool:
    """Then the same change may come again, and is news."""
    back = abs(new.by_ms + old.by_ms) <= _ALIKE * abs(old.by_ms)
    return old.settled and back and not new.core.isdisjoint(old.core)
