"""The sweep: measuring the pairs that nobody has measured lately, and remembering them.

The server assigns pairs. The host measures each once, and then again and again, oldest first.
"""

import heapq
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from ncsd.limits import MAX_PAIRS
from ncsd.positioning.host import beacon, results
from ncsd.positioning.host.audit import Auditor
from ncsd.positioning.host.ledger import Ledger
from ncsd.positioning.host.logbook import Logbook
from ncsd.positioning.host.pair import Assignment, Pair, Verdict
from ncsd.positioning.host.recheck import CONFIRMED, Recheck
from ncsd.positioning.host.rota import Rota
from ncsd.positioning.host.spot_checks import SPOT_CHECKS, SpotChecks
from ncsd.positioning.host.trust import ChangeAlarm, Drift, shift_of

# A recheck passes over what was measured this many seconds ago.
JUST_MEASURED_S = 20.0
# A fall to under this share of an RTT is a change, however few samples that rested on.
SURE_FALL = 0.75
# What another host told is dropped at this age, by when it would have told again.
TOLD_FOR_S = 4 * 3600.0


class Sweep:
    """``incarnation`` changes when the host has moved, which voids what others remember of it."""

    def __init__(
        self, auditor: Auditor, rng: np.random.Generator, clock: Callable[[], float]
    ) -> None:
        self.ledger, self.drift, self.logbook = Ledger(), Drift(), Logbook()
        self.told: dict[str, tuple[float, float]] = {}  # others' RTTs to this host, and when
        self.alarmed = False  # set when a route has changed, until the references are hurried too
        self.answers = 0  # how many of its probes have had one
        self._auditor, self._rng, self._clock = auditor, rng, clock
        self.incarnation = self._new_incarnation()
        self._pairs, self._alarm = self.ledger.pairs, ChangeAlarm()
        self.rota = Rota(self._pairs)
        self._recheck: Recheck | None = None
        self._warnings: dict[str, float] = {}
        self._warned: set[str] = set()  # whose next result is of the probe that carried a warning
        self._must_tell: set[str] = set()
        self._checks: SpotChecks | None = None
        self._lasts_s: float | None = None

    @property
    def hurried(self) -> bool:
        rechecking = self._recheck and (self._recheck.waiting or self.rota.repeats)
        return bool(rechecking or self.rota.hurried)

    @property
    def unproven(self) -> bool:
        """Whether it is still finding out if its restored pairs hold."""
        return self._checks is not None

    def lasts_s(self) -> float | None:
        """As ``Drift.lasts_s``. While there is such a limit, every measurement is news."""
        self._lasts_s = self.drift.lasts_s()
        return self._lasts_s

    def age_s(self) -> float:
        """Each result was confirmed at most this long ago."""
        now, pairs = self._clock(), self._pairs.values()
        return now - min([p.measured_at for p in pairs if p.code != results.PENDING], default=now)

    def nearest(self, count: int) -> list[str]:
        """Of the hosts that it has measured or was told about."""
        known = {name: rtt_ms for name, (rtt_ms, _) in self.told.items()}
        known |= {name: pair.samples[-1] for name, pair in self._pairs.items() if pair.samples}
        return heapq.nsmallest(count, known, key=known.__getitem__)

    def assign(self, assignments: Iterable[Assignment], capacity: int = MAX_PAIRS) -> None:
        for assignment in assignments:
            old = self._pairs.get(assignment.name)
            if old and old.assignment.identity != assignment.identity:
                self.dismiss([old.assignment.identity])
            if self.ledger.add(assignment).code != results.PENDING:
                self._must_tell.add(assignment.name)
            if assignment.kind != "asked":
                self.rota.new.append(assignment.name)
            elif assignment.name not in self.rota.asked:
                self.rota.asked.appendleft(assignment.name)
        self.ledger.trim(capacity)

    def dismiss(self, identities: Iterable[int]) -> None:
        """These hosts have left or moved, so what they told is as void as their pairs."""
        for name in self.ledger.names_of(identities):
            self.ledger.drop(name)
            self.told.pop(name, None)

    def restore(self, incarnation: int, pairs: Iterable[tuple[Assignment, float, float]]) -> None:
        """Take up an earlier run's pairs, each with its RTT and age, and check a few at once."""
        for assignment, rtt_ms, age_s in pairs:
            pair = self.ledger.add(assignment)
            pair.samples, pair.measured_at = [rtt_ms], self._clock() - age_s
            self.ledger.stand_by(pair, pair.news())
        if names := list(self._pairs):
            self.incarnation, self._checks = incarnation, SpotChecks(self._pairs)
            self.rota.hurried.extend(
                names[at] for at in self._rng.permutation(len(names))[:SPOT_CHECKS]
            )

    def judge(self, *, final: bool) -> None:
        """Start over if most checks so far found a change. Otherwise they end only if ``final``."""
        if (moved := self._checks is not None and self._checks.moved) or final:
            self._checks = None
            self.rota.end_checks()
        if moved:
            self._start_over()

    def next_peer(self) -> str | None:
        """Whom to probe in a turn of the sweep, if anyone."""
        if name := self.rota.next_urgent(self._recheck.waiting if self._recheck else deque()):
            return name
        self._recheck = None
        return self.rota.next_usual()

    def note_for(self, name: str) -> bytes:
        """What a probe of the sweep carries."""
        if (pair := self._pairs.get(name)) is None:
            return beacon.note(0.0, 0.0, 0.0)
        age_s, shift_ms = self._clock() - pair.measured_at, self._warnings.pop(name, 0.0)
        return beacon.note(results.rtt_of(pair.code), age_s, shift_ms)

    def hear(self, name: str, note: bytes) -> None:
        """The host at the other end of a pair tells what it has measured."""
        rtt_ms, age_s, shift_ms = beacon.read_note(note)
        if rtt_ms:
            self.told.pop(name, None)
            self.told[name] = rtt_ms, (now := self._clock()) - age_s
            first, (_, at) = next(iter(self.told.items()))
            if len(self.told) > MAX_PAIRS or now - at > TOLD_FOR_S:
                del self.told[first]
            self.hint(rtt_ms - shift_ms, shift_ms)

    def hint(self, known_ms: float, shift_ms: float) -> None:
        """An RTT has changed that is not one of the sweep's."""
        if shift_ms and not self._recheck and self._alarm.rings(changed=True):
            self._suspect(known_ms, shift_ms)

    def record(self, name: str, rtt_ms: float | None) -> None:
        """The outcome of a probe."""
        if (pair := self._pairs.get(name)) is None:
            return
        known_ms, was_cut, now = pair.rtt_ms, pair.code == results.UNREACHABLE, self._clock()
        samples = len(pair.samples)
        verdict, sample_ms = pair.record(rtt_ms)
        if rtt_ms is None:
            self.logbook.lost(name, pair.failures)
        else:
            self.answers += 1
            self.log(name, sample_ms or rtt_ms, known_ms, sample_ms, samples)
        if verdict is Verdict.REPEAT:
            self.rota.repeats.append(name)
            return
        age_s, pair.measured_at = now - pair.measured_at, now
        code = pair.news() if verdict is Verdict.MEASURED else results.UNREACHABLE
        if self._alarm.restless and pair.may_be_spike:
            code |= results.SPIKE
        if code != pair.code or name in self._must_tell or self._lasts_s is not None:
            self._must_tell.discard(name)
            self.ledger.stand_by(pair, code)
        if verdict is Verdict.UNREACHABLE:
            self.rota.keep_trying(name)
        elif was_cut:
            self.rota.revive()
        elif name in self._warned:
            self._warned.remove(name)
        elif known_ms:
            self._measured_again(pair, sample_ms, known_ms, age_s)
        elif (given := pair.assignment).kind == "audit" and given.predicted_ms:
            self._auditor.note(given.predicted_ms, given.low_ms, given.high_ms, sample_ms)
        self._check(pair, verdict, sample_ms)

    def record_link(self, name: str, rtt_ms: float | None) -> None:
        """The outcome of a probe of a reference. Its pair is dropped, once no check needs it."""
        if (pair := self._pairs.get(name)) is None:
            return
        if self._is_unchecked(pair):
            self._check(pair, *pair.record(rtt_ms))
        if not self._is_unchecked(pair):
            self.ledger.drop(name)

    def log(
        self, name: str, rtt_ms: float, known_ms: float | None, new_ms: float | None, samples: int
    ) -> None:
        """Note an answer, after which the RTT is ``new_ms``. The known one had ``samples``."""
        shifted = False
        if known_ms and new_ms and shift_of(new_ms, known_ms) and not self._alarm.restless:
            # A lone sample may have been slow, which the next then shows as a fall.
            shifted = samples > 1 or not SURE_FALL * known_ms < new_ms < known_ms
            rtt_ms = new_ms if shifted else rtt_ms
        self.logbook.answered(name, rtt_ms, known_ms, shifted=shifted)

    def _shifted(self, known_ms: float, shift_ms: float) -> bool:
        """Take a new result for a known RTT, and tell whether to warn the other end."""
        if (recheck := self._recheck) is None:
            ringing = self._alarm.rings(changed=bool(shift_ms))
            self._alarm.learn(changed=bool(shift_ms))
            if ringing:
                self._suspect(known_ms, shift_ms)
            return ringing
        if not (confirmed := recheck.confirms(shift_ms)):
            self._alarm.learn(changed=bool(shift_ms))
        self.alarmed |= confirmed and recheck.found == CONFIRMED
        if recheck.proves_widespread():
            self._withdraw(recheck.waiting)
            if recheck.moved:
                self.incarnation, self.told = self._new_incarnation(), {}
        return confirmed

    def _is_unchecked(self, pair: Pair) -> bool:
        return self._checks is not None and self._checks.awaits(pair)

    def _check(self, pair: Pair, verdict: Verdict, rtt_ms: float) -> None:
        if self._checks is not None:
            self._checks.take(pair, verdict, rtt_ms)
            if self._checks.complete:
                self.judge(final=True)

    def _start_over(self) -> None:
        """The host is somewhere else: nothing that it or others remember of it holds."""
        self.incarnation, self.told = self._new_incarnation(), {}
        self._withdraw(self._pairs)
        for pair in self._pairs.values():
            pair.samples = []
        self.rota.new = deque(self._pairs)

    def _measured_again(self, pair: Pair, rtt_ms: float, known_ms: float, age_s: float) -> None:
        if self._is_unchecked(pair):
            return
        shift_ms, name = shift_of(rtt_ms, known_ms), pair.assignment.name
        if self._shifted(known_ms, shift_ms):
            self._warnings[name] = shift_ms
            self._warned.add(name)
            self.rota.repeats.append(name)
        else:
            # The lesser of two samples holds half the queueing delay, which is no drift.
            self.drift.note(min(pair.samples[-2:]), known_ms, pair.assignment.predicted_ms, age_s)

    def _suspect(self, known_ms: float, shift_ms: float) -> None:
        """Hosts behind one route are about as far, so every other turn takes the most alike."""
        before = self._clock() - JUST_MEASURED_S
        known = {
            name: abs(rtt_ms - known_ms)
            for name, pair in self._pairs.items()
            if (rtt_ms := pair.rtt_ms) and pair.measured_at < before and not pair.failures
        }
        turns = zip(sorted(known, key=known.__getitem__), known, strict=True)
        names = dict.fromkeys(name for both in turns for name in both)
        self._recheck = Recheck(names, shift_ms)

    def _withdraw(self, names: Iterable[str]) -> None:
        for name in names:
            if (pair := self._pairs.get(name)) and pair.code != results.PENDING:
                self.ledger.stand_by(pair, results.PENDING)

    def _new_incarnation(self) -> int:
        return int(self._rng.integers(1, 2**32))
