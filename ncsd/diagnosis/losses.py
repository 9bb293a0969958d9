"""Finding the groups between which probes are being lost.

Each guess at the groups is scored by the log likelihood ratio of its probes: at the loss that they
show, against the usual loss. The best guess is taken, and the next must explain other probes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from ncsd.diagnosis import incidents
from ncsd.diagnosis.incidents import Incident, by_place
from ncsd.diagnosis.probes import CURRENT_S, Probes
from ncsd.diagnosis.sides import OUTSIDE, PairEvidence, across, fit, pruned, seeded
from ncsd.diagnosis.summaries import MAX_GROUPS, groups_by, keys_of
from ncsd.limits import RECENT_S
from ncsd.solvers.arrays import Bools, Floats, Ints

MAX_LOSSES = 16
# Loss begins at this share, and ends below half of it. Up to USUAL is no evidence of any.
LOSSY = 0.05
USUAL = 0.02
# Chance reaches this score about once a year among some thousands of guesses.
_SURE = 18.0
# The loss that hosts with no tags are sorted by.
_TYPICAL = 0.25
_FEWEST_TO_END = 40
_KEYS = 8


class _Rule(NamedTuple):
    """Sides by the values of a ``key``, or by names if that is None, which hosts can join later.

    With no ``other`` it is ``one`` against the rest, and with neither it is all against all.
    """

    key: str | None = None
    one: str | None = None
    other: str | None = None

    def sides(self, probes: Probes) -> Ints:
        if self.one is None:
            return np.arange(len(probes.names))
        values, groups = _groups(self.key, probes)
        one, other = (
            groups == (values.index(value) if value in values else len(values))
            for value in (self.one, self.other)
        )
        if self.other is None:
            return np.array(one, np.intp)
        if self.one == self.other:
            return np.where(one, one.cumsum() - 1, OUTSIDE)
        larger, smaller = (one, other) if one.sum() >= other.sum() else (other, one)
        return np.where(larger, 0, np.where(smaller, 1, OUTSIDE))


@dataclass(eq=False)
class Loss(Incident):
    """With no ``rule``, its sides follow the evidence. ``lost_at`` is of its last lost probe."""

    rule: _Rule | None = None
    lost_at: float = 0.0


class _Guess(NamedTuple):
    score: float
    sides: Ints | _Rule


class LossFinder:
    def __init__(self) -> None:
        self.found: list[Loss] = []
        self._excused_until: dict[str, float] = {}

    def excuse(self, names: Iterable[str], until: float) -> None:
        """What these hosts lose until then is the tail of a cut."""
        self._excused_until |= dict.fromkeys(names, until)

    def look(self, probes: Probes, now: float, cuts: Sequence[dict[str, int]] = ()) -> None:
        """What is lost across the ``cuts`` is left out."""
        left, found = probes.counted & ~incidents.between_any(cuts, probes)[probes.pairs.of], []
        excused = {name: at for name, at in self._excused_until.items() if now - at < RECENT_S}
        until, self._excused_until = (
            np.array([excused.get(n, -np.inf) for n in probes.names]),
            excused,
        )
        left &= now - probes.age_s > np.maximum(until[probes.source], until[probes.target])
        for loss in self.found:
            sides = loss.rule.sides(probes) if loss.rule else by_place(loss.sides, probes)
            during = now - probes.age_s >= loss.since
            lost = probes.failures[left & during & across(sides, probes.source, probes.target)] > 0
            holds = loss.settled or _score(lost.sum(), len(lost), USUAL) >= _SURE / 2
            if holds and now - loss.lost_at < RECENT_S and not _has_ended(sides, left, probes):
                if not loss.rule:
                    refitted = fit(sides, _evidence(left & during, probes), cost=_cost(probes))
                    sides = sides if refitted.max() == OUTSIDE else refitted
                found.append(_updated(loss, sides, left & during, probes, now))
            left &= ~across(sides, probes.source, probes.target)
        for span_s in (CURRENT_S, probes.age_s.max(initial=0)) * (len(found) < MAX_LOSSES):
            used = left & (probes.age_s <= span_s)
            best = max(_guesses(used, probes), key=lambda guess: guess.score, default=None)
            if best is None or best.score < _SURE:
                continue
            rule = best.sides if isinstance(best.sides, _Rule) else None
            sides = rule.sides(probes) if rule else np.asarray(best.sides)
            if not _has_ended(sides, left, probes):
                loss = Loss(now - _onset_s(sides, used, probes), now, rule=rule, lost_at=now)
                found.append(_updated(loss, sides, used, probes, now))
                break
        self.found = found


def _guesses(used: Bools, probes: Probes) -> Iterator[_Guess]:
    a, b, lost = probes.source[used], probes.target[used], probes.failures[used] > 0
    if np.count_nonzero(lost) < _SURE / -np.log(USUAL):
        return
    hosts, usual = len(probes.names), float(np.clip(lost.mean(), USUAL, LOSSY))
    if hosts > 2:
        yield _Guess(float(_score(lost.sum(), len(lost), USUAL)), _Rule())
    # Against a usual loss of its own, a part of the fleet could never beat the whole.
    usual = USUAL if lost.mean() >= LOSSY else usual
    for key in None, *keys_of(probes.tags)[:_KEYS]:
        values, groups = _groups(key, probes)
        ours, theirs = groups[a], groups[b]
        ends, twice = np.r_[ours, theirs] + 1, np.tile(lost, 2)
        ends[np.tile(ours == theirs, 2)] = 0
        scores = _score(np.bincount(ends, twice, 2), np.bincount(ends, minlength=2), usual)[1:]
        yield _Guess(scores.max() - np.log(len(scores)), _Rule(key, values[int(scores.argmax())]))
        if key is not None and (count := len(values)) <= 8 * MAX_GROUPS:
            tagged = (ours >= 0) & (theirs >= 0)
            cells = (np.minimum(ours, theirs) * count + np.maximum(ours, theirs))[tagged]
            scores = _score(np.bincount(cells, lost[tagged], 1), np.bincount(cells, None, 1), usual)
            one, other = divmod(int(scores.argmax()), count)
            yield _Guess(scores.max(), _Rule(key, values[one], values[other]))
    evidence = _evidence(used, probes)
    suffering = np.tile(np.maximum(evidence.weight, 0), 2)
    seed = int(np.bincount(np.r_[evidence.a, evidence.b], suffering).argmax())
    cost = _cost(probes)
    sides = pruned(fit(seeded(seed, evidence, hosts), evidence, cost=cost), evidence, cost)
    inside = across(sides, a, b)
    score = _score(lost[inside].sum(), inside.sum(), usual)
    yield _Guess(float(score) - cost * np.count_nonzero(sides != OUTSIDE), sides)


def _groups(key: str | None, probes: Probes) -> tuple[Sequence[str], Ints]:
    if key is None:
        return probes.names, np.arange(len(probes.names))
    return groups_by(key, probes.tags)


def _between(rule: _Rule | None, sides: Ints, probes: Probes) -> str:
    if rule and rule.one is None:
        return "all hosts"
    if rule and rule.one == rule.other:
        return f"the hosts of {incidents.name_group(np.flatnonzero(sides != OUTSIDE), probes)}"
    return incidents.listed(incidents.name_sides(sides, probes))


def _score(lost: np.typing.ArrayLike, sent: np.typing.ArrayLike, usual: float) -> Floats:
    lost, sent = np.asarray(lost, float), np.asarray(sent, float)
    ratio = rel_entr(lost, usual * sent) + rel_entr(sent - lost, (1 - usual) * sent)
    return np.where(lost >= LOSSY * sent, ratio, 0.0)


def _cost(probes: Probes) -> float:
    """What it takes to pick one of the hosts by chance."""
    return float(np.log(len(probes.names)))


def _weights(used: Bools, probes: Probes) -> Floats:
    lost, answered = np.log([_TYPICAL / USUAL, (1 - _TYPICAL) / (1 - USUAL)])
    weights: Floats = np.where(probes.failures[used] > 0, lost, answered)
    return weights


def _evidence(used: Bools, probes: Probes) -> PairEvidence:
    a, b, of = probes.pairs
    return PairEvidence(a, b, np.bincount(of[used], _weights(used, probes), len(a)).astype(float))


def _onset_s(sides: Ints, used: Bools, probes: Probes) -> float:
    """The age from which the probes across the sides show loss most clearly."""
    used = used & across(sides, probes.source, probes.target)
    lost = (probes.failures[used] > 0)[::-1].cumsum()
    return float(probes.age_s[used][::-1][_score(lost, np.arange(len(lost)) + 1, USUAL).argmax()])


def _has_ended(sides: Ints, left: Bools, probes: Probes) -> bool:
    """By the last minute's probes, or the last few if those are more."""
    if len(np.unique(sides[sides != OUTSIDE])) < 2:
        return True
    crossing = np.flatnonzero(left & across(sides, probes.source, probes.target))
    current = int((probes.age_s[crossing] <= CURRENT_S).sum())
    lost = probes.failures[crossing[-max(_FEWEST_TO_END, current) :]] > 0
    return len(lost) >= _FEWEST_TO_END // 2 and bool(lost.mean() < LOSSY / 2)


def _updated(loss: Loss, sides: Ints, used: Bools, probes: Probes, now: float) -> Loss:
    loss.set_sides(sides, probes, now)
    used = used & across(sides, probes.source, probes.target) & (now - probes.age_s >= loss.since)
    if len(lost := probes.failures[used] > 0):
        between = _between(loss.rule, sides, probes)
        loss.message = f"{lost.mean():.0%} of {len(lost):,} probes were lost between {between}"
    if lost.any():
        loss.lost_at = now - probes.age_s[used][lost].min()
    return loss
