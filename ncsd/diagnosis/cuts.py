"""Inferring from failed probes which groups cannot reach each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ncsd.diagnosis import incidents
from ncsd.diagnosis.checks import Check, Checker
from ncsd.diagnosis.incidents import Incident, by_name, by_place
from ncsd.diagnosis.probes import Probes
from ncsd.diagnosis.sides import OUTSIDE, PairEvidence, across, fit, pruned, seeded, widened
from ncsd.limits import DEAD_AFTER
from ncsd.solvers.arrays import Bools, Floats, Ints

MAX_CUTS = 16
# A pair is failing after so many losses in a row, which is more if both of its hosts have lately
# lost more than these shares of their probes by chance. It is the most if either has lost the last.
_FAILING = 2, 3, DEAD_AFTER
_BY_CHANCE = 0.012, 0.035
_VERY_LOSSY = 0.15
_LATELY_S = 120.0
# A pair that answers outweighs this many that fail.
_ANSWER_WEIGHT = 3.0
# A cut takes this many pairs. With as many losses as make each fail, it takes so many more.
_FEWEST_PAIRS = 4
_MORE_LOSSES = 8
# A second side must report at least this share as many failing pairs as the first.
_BOTH_SIDES = 0.15
# Each look tries so many hosts as the seed of a new cut, by the failures of the last _NEW_S.
_SEEDS = 4
_NEW_S = 45.0
# A cut has healed once this share of the probes across it are answered, of the last so many or
# of the last so many seconds, whichever are more.
_HEALED = 0.8, 8, 10.0
_MAX_OPEN = 10_000
# Answers from just before a cut may be reported this much later than its first losses.
_LATE_S = 4.0


@dataclass(eq=False, kw_only=True)
class Cut(Incident):
    """``open`` are the pairs that were answered across it, both ways round. ``fitted`` are its
    sides without the hosts that were only presumed to be on one, and ``with_targets`` its
    sides with the targets that are on one.
    """

    checker: Checker
    open: set[Check] = field(default_factory=set)
    fitted: dict[str, int] = field(default_factory=dict)
    with_targets: dict[str, int] = field(default_factory=dict)

    def parts(self, a: str, b: str) -> bool:
        ours, theirs = self.with_targets.get(a), self.with_targets.get(b)
        return ours != theirs and None not in (ours, theirs) and (a, b) not in self.open

    def parts_all(self, sources: Sequence[str], targets: Sequence[str]) -> Bools:
        """``parts`` as [from, to]."""
        rows, columns = ({name: at for at, name in enumerate(side)} for side in (sources, targets))
        known = self.with_targets
        sides = np.array([known.get(name, OUTSIDE) for name in (*sources, *targets)], np.intp)
        found = across(sides, *np.ogrid[: len(sources), len(sources) : len(sides)])
        for a, b in list(self.open):
            if a in rows and b in columns:
                found[rows[a], columns[b]] = False
        return found

    def let_through(self, a: str, b: str) -> None:
        if self.parts(a, b) and len(self.open) < _MAX_OPEN:
            self.open |= {(a, b), (b, a)}


class _Failures:
    """For each pair: whether it fails, and the ages of its first and last loss and last answer."""

    def __init__(self, probes: Probes) -> None:
        (self.a, self.b, of), answered = probes.pairs, probes.last_answered
        after = np.arange(len(of)) > answered[of]
        chance = _chance_loss(probes)
        ends = np.array([chance[self.a], chance[self.b]])
        needed = np.take(_FAILING, np.digitize(ends.min(axis=0), _BY_CHANCE))
        needed[ends.max(axis=0) > _VERY_LOSSY] = DEAD_AFTER
        self.losses = after & (probes.failures >= needed[of])
        count, last = np.bincount(of[after], minlength=len(answered)), probes.last(self.losses)
        # A pair that has long failed is seldom retried, so the log may hold only its last loss.
        self.more = np.maximum(count, np.append(probes.failures, 0)[last]) - needed
        # One end may go on failing, as when the other is behind NAT, while the other gets through.
        repeated = ((count >= needed) | (answered < 0)) & ~probes.one_way
        self.last_s = probes.ages_s(last)
        self.failing: Bools = np.isfinite(self.last_s) & repeated
        self.first_s, self.answered_s = np.zeros(len(answered)), probes.ages_s(answered)
        np.maximum.at(self.first_s, of[after], probes.age_s[after])
        self.new = self.failing & (self.first_s <= _NEW_S)
        self.new &= probes.last(after & (probes.failures == needed[of])) >= 0

    def evidence(self, age_s: float, among: Bools) -> PairEvidence:
        """For a cut of this age: what was answered before it began says nothing."""
        well = ~self.failing & (self.answered_s < age_s)
        return PairEvidence(self.a, self.b, (self.failing & among) - _ANSWER_WEIGHT * well)


class CutFinder:
    """After each look, ``checks`` are the pairs to probe first, ``freed`` the hosts that have
    come out of a cut, and ``recovered`` those of them that are in no other.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.found: list[Cut] = []
        self.checks: list[Check] = []
        self.freed: set[str] = set()
        self.recovered: set[str] = set()
        self._rng = rng
        self._early = Checker(rng, proven=False)

    def look(self, probes: Probes, now: float) -> None:
        self.checks, self.freed, self.recovered = [], set(), set()
        if not (self.found or (probes.failures[probes.age_s <= _NEW_S] >= _FAILING[0]).any()):
            return
        failures, found = _Failures(probes), []
        left = failures.failing.copy()
        before = [cut.sides for cut in self.found]
        for cut in self.found:
            # What an earlier cut explains says nothing for this one.
            sides, evidence = by_place(cut.fitted, probes), failures.evidence(now - cut.since, left)
            if _has_healed(sides, probes):
                continue
            sides = fit(sides, evidence, many=True)
            own = failures.failing & across(sides, failures.a, failures.b)
            # Two parts of one cut that were found apart may have grown into each other.
            is_new = 4 * np.count_nonzero(own & left) >= np.count_nonzero(own)
            if is_new and (sides > 0).any() and (cut.settled or own.any()):
                left &= ~own
                found.append(self._updated(cut, sides, evidence, probes, now))
        for cut, was in zip(self.found, before, strict=True):
            self.freed |= incidents.core_of(was, probes).difference(
                cut.sides if cut in found else ()
            )
        self.recovered = self.freed.difference(*(cut.sides for cut in found))
        left &= ~incidents.between_any(before, probes)
        for sides, age_s in self._candidates(failures, left, probes):
            age_s -= min(_LATE_S, age_s / 2)
            evidence = failures.evidence(age_s, left)
            if len(found) < MAX_CUTS and _is_proven(sides, failures, probes):
                cut = Cut(now - age_s, now, checker=Checker(self._rng, proven=True))
                found.append(self._updated(cut, sides, evidence, probes, now))
            elif (failures.new & across(sides, failures.a, failures.b)).any():
                self.checks += self._early.checks(sides, evidence, probes, now)
        self.found = found

    def _candidates(
        self, failures: _Failures, left: Bools, probes: Probes
    ) -> Iterator[tuple[Ints, float]]:
        a, b, hosts = failures.a, failures.b, len(probes.names)
        untried = left & (failures.last_s <= _NEW_S)
        for _ in range(_SEEDS):
            if not untried.any():
                return
            worth = np.tile(np.where(failures.new, 10.0, 1.0)[untried], 2)
            counts = np.bincount(np.r_[a[untried], b[untried]], worth, hosts)
            # By chance too, or a few hosts that always fail would have every turn.
            seed = int((counts * self._rng.uniform(0.5, 1, hosts)).argmax())
            own = untried & ((a == seed) | (b == seed))
            dated = own & failures.new if (own & failures.new).any() else own
            age_s = float(np.median(failures.first_s[dated]))
            evidence = failures.evidence(age_s, left)
            sides = pruned(fit(seeded(seed, evidence, hosts), evidence, many=True), evidence)
            left = left & ~across(sides, a, b)
            untried &= left & ~own
            if sides.max() != OUTSIDE:
                yield sides, age_s

    def _updated(
        self, cut: Cut, sides: Ints, evidence: PairEvidence, probes: Probes, now: float
    ) -> Cut:
        names, whole = probes.names, widened(sides, evidence)
        cut.fitted = by_name(sides, probes)
        cut.set_sides(whole, probes, now)
        well = (evidence.weight < 0) & across(whole, evidence.a, evidence.b)
        for a, b in zip(evidence.a[well][:_MAX_OPEN], evidence.b[well], strict=False):
            cut.let_through(names[a], names[b])
        cut.message = _described(whole, probes)
        self.checks += cut.checker.checks(sides, evidence, probes, now)
        return cut


def _chance_loss(probes: Probes) -> Floats:
    """For each host, the share of the probes to and from it that were lost by chance."""
    used = probes.counted & (probes.age_s <= _LATELY_S)
    ends, hosts = np.r_[probes.source[used], probes.target[used]], len(probes.names)
    lost = np.bincount(ends, np.tile(probes.failures[used] > 0, 2), hosts)
    return lost / np.maximum(np.bincount(ends, minlength=hosts), 1)


def _is_proven(sides: Ints, failures: _Failures, probes: Probes) -> bool:
    """Failures from one side alone may only mean that the other is behind a firewall."""
    cut = failures.failing & across(sides, failures.a, failures.b)
    if (
        cut.sum() < incidents.fewest_pairs(len(sides), _FEWEST_PAIRS)
        or failures.more[cut].sum() < _MORE_LOSSES
    ):
        return False
    told = probes.last_each_way(failures.losses & cut[probes.pairs.of])
    counts = np.bincount(sides[probes.source[told[told >= 0]]])
    return int((counts >= _BOTH_SIDES * counts.max()).sum()) >= 2


def _has_healed(sides: Ints, probes: Probes) -> bool:
    share, fewest, span_s = _HEALED
    crossing = np.flatnonzero(across(sides, probes.source, probes.target))
    latest = crossing[-max(fewest, int((probes.age_s[crossing] <= span_s).sum())) :]
    answered = latest[probes.failures[latest] == 0]
    # A few pairs that are open, or one spoke that is back, are probed the most.
    backed = np.zeros(len(sides), bool)
    backed[probes.source[answered]] = backed[probes.target[answered]] = True
    lost = np.setdiff1d(latest, answered)
    stuck = ~(backed[probes.source[lost]] | backed[probes.target[lost]])
    return len(answered) >= max(fewest, share * len(latest)) and stuck.sum() < _FEWEST_PAIRS


def _described(sides: Ints, probes: Probes) -> str:
    text = f"{incidents.listed(incidents.name_sides(sides, probes))} cannot reach each other"
    if 0 < len(hub := np.flatnonzero(sides == OUTSIDE)) <= len(sides) // 2:
        return f"{text}; the cut spares {incidents.name_group(hub, probes)}"
    return text
