"""When a host asks the server for candidates, and what it does with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.agent.measurer import Measurer
from ncsd.agent.peer import Order
from ncsd.agent.references import References
from ncsd.limits import DrawKind, ModelName
from ncsd.positioning import selection
from ncsd.positioning.model.position import Position, coord_of, measurements_of
from ncsd.positioning.model.prediction import predict

Candidates = Sequence[tuple[Order, Position]]

MAX_CANDIDATES = 64
# All spans are in polls of ``needs``, which come about once a probe.
LOOK_EVERY = 8
FIRST_WAIT = 8
LONGEST_WAIT = 256
# A host that cannot fill its quota waits this long for each candidate that it was sent in vain.
WAIT_PER_CANDIDATE = 24
AUDIT_EVERY = 48
SCOUT_EVERY = 600
SCOUTS = 3
# A scout replaces the farthest near reference if it is predicted at under this share of its RTT.
NEARER = 0.6


class Needs(NamedTuple):
    """How many candidates to fetch from the server."""

    random: int
    near: int


NOTHING = Needs(0, 0)


class Recruiter:
    """Fills the quota of references; then finds hosts to audit, and nearer ones that came later.

    ``expecting`` is true from a new quota until the server has had its chance to fill it.
    """

    def __init__(self, references: References, measurer: Measurer, model: ModelName) -> None:
        self.expecting = False
        self._references, self._measurer = references, measurer
        self._model = model
        self._quota = 0, 0
        self._polls = self._ask_at = 0
        self._wait = FIRST_WAIT
        self._audit_at, self._scout_at = AUDIT_EVERY, SCOUT_EVERY

    def aim(self, random: int, near: int) -> None:
        """Set the quota, and ask for what it lacks without delay."""
        self._quota, self._ask_at, self._wait = (random, near), 0, FIRST_WAIT
        self.expecting = any(self._references.shortfall(random, near))

    def needs(self, position: Position | None, *, resting: bool) -> Needs:
        self._polls += 1
        if self._polls < self._ask_at:
            return NOTHING
        random, near = self._references.shortfall(*self._quota)
        if random or (near and position):
            self._back_off(0)  # in case no offer comes
            if not random:
                return Needs(0, min(near + selection.NEAR_SPARES, MAX_CANDIDATES))
            choosy = position and self._model != "rnc"
            return Needs(min(random * selection.RANDOM_CHOICE ** bool(choosy), MAX_CANDIDATES), 0)
        self._ask_at, self.expecting = self._polls + LOOK_EVERY, False
        # The sweep gives audits for nothing.
        if position and not self._measurer.swept and self._polls >= self._audit_at:
            self._audit_at = self._polls + AUDIT_EVERY
            return Needs(1, 0)
        if position and resting and self._quota[1] and self._polls >= self._scout_at:
            self._scout_at = self._polls + SCOUT_EVERY
            return Needs(0, SCOUTS)
        return NOTHING

    def offer_random(self, candidates: Candidates, position: Position | None, now: float) -> None:
        if not (count := self._references.shortfall(*self._quota)[0]):
            self._audit(candidates, position, now)
            return
        fresh = [c for c in candidates if c[0].name not in self._references.dropped]
        if position and len(fresh) > count:
            coords = np.array([coord_of(other) for _, other in fresh])
            known = measurements_of(position)[0]
            best = selection.least_known(coord_of(position), known, coords, count)
            fresh = [fresh[index] for index in best]
        self._take("random", fresh, candidates, count, now)

    def offer_near(self, candidates: Candidates, position: Position | None, now: float) -> None:
        fresh = [c for c in candidates if c[0].name not in self._references.dropped]
        callers = self._references.callers
        if count := self._references.shortfall(*self._quota)[1]:
            fresh.sort(key=lambda c: c[0].name in callers)
            self._take("near", fresh, candidates, count, now)
        elif position:
            self._scout([c for c in fresh if c[0].name not in callers], position, now)

    def _take(
        self, kind: DrawKind, fresh: Candidates, offered: Candidates, count: int, now: float
    ) -> None:
        """Take the fresh candidates first. Hosts that were dropped before are a last resort."""
        for order, position in list({c[0].name: c for c in (*fresh, *offered)}.values())[:count]:
            self._references.add(order, kind, position, now)
        self._references.trim()
        self.expecting = False
        if len(fresh) >= count:
            self._ask_at, self._wait = self._polls + 1, FIRST_WAIT
        else:
            self._back_off(len(offered) - len(fresh))

    def _back_off(self, wasted: int) -> None:
        self._ask_at = self._polls + max(self._wait, WAIT_PER_CANDIDATE * wasted)
        self._wait = min(2 * self._wait, LONGEST_WAIT)

    def _audit(self, candidates: Candidates, position: Position | None, now: float) -> None:
        for order, other in candidates[:1]:
            unseen = not (
                order.name in self._references.callers or order.name in self._measurer.peers
            )
            if position and unseen and (guess := predict(position, other, self._model)):
                rtt_ms, low_ms, high_ms, _ = guess
                order = order._replace(predicted_ms=rtt_ms, low_ms=low_ms, high_ms=high_ms)
                self._measurer.order(order._replace(role="passing"), now)

    def _scout(self, candidates: Candidates, position: Position, now: float) -> None:
        references = self._references
        for order, other in candidates:
            near = [(references.held[n].rtt_ms or 0.0, n) for n in references.live("near")]
            farthest_ms, farthest = max(near, default=(0.0, ""))
            guess = predict(position, other, self._model)
            if guess and guess.rtt_ms < NEARER * farthest_ms and guess.high_ms < farthest_ms:
                references.drop(farthest)
                references.add(order, "near", other, now)
