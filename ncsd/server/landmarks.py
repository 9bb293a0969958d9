"""Deciding when the landmarks' measurements are worth solving, and solving them."""

import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ncsd.mesh.table import Table
from ncsd.positioning import Position
from ncsd.positioning.model.landmarks import solve_landmarks
from ncsd.server.landmark_choice import LandmarkChoice
from ncsd.server.registry import Registry
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats
from ncsd.stored.server import LandmarkPlan

# How long to wait for a landmark that is slow to report, before going on without it.
PATIENCE_S = 10.0
# Hosts that start together should be solved together.
_QUIET_S = 0.3
# The least time between solves when only the RTTs changed.
_REFRESH_S = 30.0
# A real change: a quarter of some landmark's RTTs moved by more than this factor.
_MOVED = 1.2

_log = logging.getLogger(__name__)


class Landmarks:
    def __init__(self, registry: Registry, rng: np.random.Generator) -> None:
        self.solves = 0
        self._registry = registry
        self._choice = LandmarkChoice(registry, rng)
        self._count, self._rng = registry.settings.landmark_count, rng
        self._solving = registry.plan
        self._seen: list[tuple[int, int]] = []
        self._rtt_ms, self._reported = _measurements(registry.memory.table, [])
        self._solved: tuple[tuple[str, ...], Floats] = (), self._rtt_ms
        self._solved_at = self._due_since = self._registry.clock()

    @property
    def forming(self) -> bool:
        """Whether a new solution is near, so that other hosts should wait for it."""
        registry, records = self._registry, self._registry.directory.records
        if registry.plan.epoch is None:
            return True
        if self._registry.clock() - registry.plan_changed_at > 2 * PATIENCE_S:
            return len(registry.plan.members) < min(len(registry.members), self._count // 2)
        return len(registry.plan.members) < min(len(registry.members), self._count) or not all(
            self._is_placed(records[name]) for name in registry.plan.members if name in records
        )

    def tend(self) -> Callable[[], list[Position | None]] | None:
        """Choose the landmarks. If a solve is due, run it on any thread and ``adopt`` the result.

        Only the leading server calls this.
        """
        registry = self._registry
        if (members := self._choice.choose()) != registry.plan.members:
            self._solved = (), self._solved[1]
            assigned = {n: p for n, p in registry.plan.assigned.items() if n in members}
            registry.replan(
                registry.plan.model_copy(update={"members": members, "assigned": assigned})
            )
        records = [registry.directory.records[name] for name in members]
        table, identities = registry.memory.table, [record.identity for record in records]
        if (seen := [(each, table.rows(each).checksum) for each in identities]) != self._seen:
            self._seen = seen
            self._rtt_ms, self._reported = _measurements(table, identities)
        if not (records and self._is_due(members)):
            return None
        self._solving, previous = registry.plan, [record.position for record in records]
        epoch = registry.plan.epoch
        return partial(solve_landmarks, self._rtt_ms, previous, epoch=epoch, rng=self._rng)

    def _is_due(self, members: tuple[str, ...]) -> bool:
        now, (solved_members, solved_ms) = self._registry.clock(), self._solved
        measured = ~np.isnan(self._rtt_ms)
        waiting = any(
            name not in self._registry.plan.assigned and (row.any() or len(members) == 1)
            for name, row in zip(members, measured | measured.T, strict=True)
        )
        rested = now - self._solved_at > _REFRESH_S
        if not (
            members != solved_members
            or (waiting and not np.array_equal(solved_ms, self._rtt_ms, equal_nan=True))
            or (waiting and rested)
            or (rested and _moved(solved_ms, self._rtt_ms))
        ):
            self._due_since = now
            return False
        too_few = len(members) < min(len(self._registry.members), self._count)
        if too_few and self._registry.plan.epoch is None and self._registry.mending:
            return False
        complete = (self._reported | self._reported.T).all()
        quiet = now - self._registry.plan_changed_at > _QUIET_S
        return bool(complete and quiet) or now - self._due_since > PATIENCE_S

    def adopt(self, solved: list[Position | None]) -> None:
        plan, members = self._solving, self._solving.members
        self._solved = members, self._rtt_ms
        self._solved_at = self._due_since = self._registry.clock()
        self.solves += 1
        placed = {name: found for name, found in zip(members, solved, strict=True) if found}
        if placed and self._registry.plan is plan:
            epoch = next(iter(placed.values())).epoch
            _log.debug("solved %d of %d landmarks, epoch %d", len(placed), len(members), epoch)
            self._registry.replan(
                LandmarkPlan(
                    members=members,
                    epoch=epoch,
                    # From the clock, so that it also differs from those of a lost state.
                    solution=max(plan.solution + 1, time.time_ns() // 10**6),
                    assigned={name: position.to_bytes() for name, position in placed.items()},
                )
            )

    def _is_placed(self, record: Record) -> bool:
        return record.position is not None and record.position.epoch == self._registry.plan.epoch


def _measurements(table: Table, identities: list[int]) -> tuple[Floats, Bools]:
    """The RTTs as [from, to], and where there is an outcome, even if it is `unreachable`."""
    rtt_ms, own = table.own_all(identities, identities), np.eye(len(identities), dtype=bool)
    return np.where(np.isinf(rtt_ms) | own, np.nan, rtt_ms), ~np.isnan(rtt_ms) | own


def _moved(before_ms: Floats, after_ms: Floats) -> bool:
    moved = np.abs(np.log(after_ms / before_ms)) > np.log(_MOVED)
    moved |= np.isnan(before_ms) & ~np.isnan(after_ms)
    return bool(moved.mean(axis=1).max() >= 0.25)
