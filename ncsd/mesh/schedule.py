"""Which host to probe next, and when: a heap of tasks for each reason, under one token bucket.

At rest a host takes a turn every interval, and the reasons that have a task due share those turns.
Some reasons also get turns in between, for as long as the bucket has tokens.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ncsd.mesh.timing import Timing

Reason: TypeAlias = Literal[
    "demand", "recheck", "check", "confirm", "asked", "target", "retry", "reference", "new", "old"
]


class _Rule(NamedTuple):
    """A ``share`` is a weight. While the reason has nothing due, its turns go to its ``heir``."""

    share: float
    hurries: bool = False
    heir: Reason | None = None


def _rules(sweep: float) -> dict[Reason, _Rule]:
    sweep = max(sweep, 0.01)  # a host that does not sweep still audits
    return {
        "recheck": _Rule(12, hurries=True),  # a check has met a loss or an odd sample
        "check": _Rule(3, hurries=True),  # something has changed, and this pair may have too
        "confirm": _Rule(2),  # the last sample was lost or odd
        "asked": _Rule(1),  # a user or the server wants this pair
        "target": _Rule(1 / 2),
        "retry": _Rule(1 / 3),  # it is unreachable, or has only just risen
        "reference": _Rule(1 - sweep),
        "new": _Rule(sweep * 7 / 8, heir="old"),
        "old": _Rule(sweep / 8),
    }


# The bucket holds so many tokens, of which a join takes a third, and gains so many in an interval.
_DEPTH, _REFILL = 1500, 2
# When a turn comes late, the next pause is at least this many times the delay, up to a limit: on a
# machine that is short of CPU, probing yields to answering.
_YIELD, _MOST_YIELD_S = 4, 2.0

_Task: TypeAlias = tuple[float, int, str]  # when it is due, its number, and whom to probe


@dataclass(slots=True, eq=False)
class _Queue:
    """``served`` grows by 1 / share with each turn, and the queue with the least is next."""

    rule: _Rule
    heap: list[_Task] = field(default_factory=list)
    size: int = 0
    served: float = 0.0


class Schedule:
    """Each host has one task. A ``demand`` is sent when it is due, outside the turns.

    While ``hurried``, every reason hurries, and while ``restless``, turns come as fast as tokens,
    or a little faster while more are left than a join takes. ``on_sooner`` is called when
    ``wake_at`` comes forward.
    """

    def __init__(self, timing: Timing, sweep: float, rng: np.random.Generator, now: float) -> None:
        self.wake_at, self.hurried, self.restless = now, False, False
        self.on_sooner: Callable[[], None] = lambda: None
        self._timing, self._rng = timing, rng
        self._shared = {reason: _Queue(rule) for reason, rule in _rules(sweep).items()}
        self._demands = _Queue(_Rule(math.inf))
        self._queues: dict[Reason, _Queue] = {"demand": self._demands, **self._shared}
        self._hurrying = [queue for queue in self._shared.values() if queue.rule.hurries]
        self._tasks: dict[str, tuple[Reason, _Task]] = {}
        self._numbers = itertools.count()
        self._tokens, self._served = float(_DEPTH), 0.0
        self._turn_at = self._rest_at = self._hurry_at = now

    @property
    def resting(self) -> bool:
        return self._tokens < 1 or not (self.hurried or any(each.size for each in self._hurrying))

    def waiting(self, reason: Reason) -> int:
        return self._queues[reason].size

    def put(self, name: str, reason: Reason, due: float) -> None:
        """In place of the host's present task."""
        if (held := self._tasks.get(name)) and held[0] == reason and held[1][0] == due:
            return
        self.remove(name)
        queue, task = self._queues[reason], (due, next(self._numbers), name)
        self._tasks[name], queue.size = (reason, task), queue.size + 1
        heapq.heappush(queue.heap, task)
        if len(queue.heap) > 2 * queue.size + 16:
            queue.heap = sorted(filter(self._stands, queue.heap))
        if queue is self._demands:
            self._wake_by(due)
        elif queue.rule.hurries or self.hurried:
            self.wake_soon(due)

    def remove(self, name: str) -> None:
        if held := self._tasks.pop(name, None):
            self._queues[held[0]].size -= 1

    def wake_soon(self, due: float = -math.inf) -> None:
        """At the first turn that a hurry allows, from then on."""
        if self._tokens >= 1:
            self._wake_by(max(due, self._hurry_at))

    def take(self, now: float) -> str | None:
        """Whom to probe now, if anyone. The task is gone until it is put again."""
        queue = self._demands if self._first_due(self._demands) <= now else self._turn(now)
        name = heapq.heappop(queue.heap)[2] if queue else None
        if name is not None:
            self.remove(name)
        self.wake_at = min(self._rest_at, self._first_due(self._demands))
        if self._tokens >= 1:
            soonest = min(
                map(self._first_due, self._shared.values() if self.hurried else self._hurrying)
            )
            self.wake_at = min(self.wake_at, max(soonest, self._hurry_at))
        return name

    def _turn(self, now: float) -> _Queue | None:
        timing, at_rest = self._timing, now >= self._rest_at
        if not at_rest and (now < self._hurry_at or self._tokens < 1):
            return None
        queue = self._choose(now, everyone=at_rest or self.hurried)
        self._tokens = min(
            self._tokens + _REFILL * (now - self._turn_at) / timing.interval_s, _DEPTH
        )
        self._tokens = max(self._tokens - bool(queue), 0)
        self._turn_at = now
        # Uneven pauses keep hosts that started together from probing together.
        jitter = self._rng.uniform(0.75, 1.25)
        yield_s = min(_YIELD * (now - self.wake_at), _MOST_YIELD_S)
        self._hurry_at = now + max(jitter * timing.hurried_s, yield_s)
        if at_rest:
            turns = _REFILL + (self._tokens > _DEPTH / 3) if self.restless else 1
            self._rest_at = now + max(jitter * timing.interval_s / turns, yield_s)
        return queue

    def _choose(self, now: float, *, everyone: bool) -> _Queue | None:
        ready: dict[_Queue, _Queue] = {}  # whose turn it would be, and whose task
        for queue in self._shared.values():
            heir = queue.rule.heir and self._shared[queue.rule.heir]
            if not (everyone or queue.rule.hurries):
                continue
            if queue.size and self._first_due(queue) <= now:
                ready[queue] = queue
            elif heir and self._first_due(heir) <= now:
                ready[queue] = heir
            else:  # an idle reason saves nothing up
                queue.served = max(queue.served, self._served)
        if not ready:
            return None
        chosen = min(ready, key=lambda queue: queue.served + 1 / queue.rule.share)
        if everyone:  # a turn in between costs the others nothing
            self._served = min(queue.served for queue in ready)
            chosen.served += 1 / chosen.rule.share
        return ready[chosen]

    def _first_due(self, queue: _Queue) -> float:
        heap = queue.heap
        while len(heap) > queue.size and not self._stands(heap[0]):
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def _stands(self, task: _Task) -> bool:
        return (held := self._tasks.get(task[2])) is not None and held[1] is task

    def _wake_by(self, at: float) -> None:
        if at < self.wake_at:
            self.wake_at = at
            self.on_sooner()
