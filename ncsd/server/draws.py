"""Handing out candidate references, so that no host is everyone's."""

from collections import Counter

import numpy as np

from ncsd.errors import InputError
from ncsd.pacing import RateLimit
from ncsd.positioning import Position
from ncsd.positioning.model.prediction import predict_pairs
from ncsd.server.registry import Registry
from ncsd.service.records import Record
from ncsd.wire.fleet import Draw

# When a whole fleet starts at once, this makes it join in growing waves, each drawing on the last.
MAX_DRAWS_PER_HOST = 200
_DRAW_WINDOW_S = 4.0
_HALF_LIFE_S = 3600.0
_NEAR_SHORTLIST = 16


class Draws:
    def __init__(self, registry: Registry, rng: np.random.Generator) -> None:
        self._registry = registry
        self._model, self._rng = registry.settings.model, rng
        self._burst = RateLimit(MAX_DRAWS_PER_HOST, window_s=_DRAW_WINDOW_S, clock=registry.clock)
        self._load: Counter[str] = Counter()
        self._halved_at = self._registry.clock()

    def draw(self, request: Draw) -> list[Record] | None:
        """None while too many of the hosts have just been handed out."""
        excluded = {request.name, *request.exclude}
        ranked = (self._near if request.kind == "near" else self._random)(request, excluded)
        chosen = [record for record in ranked if self._burst.has_room(record.name)][: request.count]
        if len(chosen) < min(request.count, len(ranked)):
            return None
        for record in chosen:
            self._burst.allows(record.name)
            self._load[record.name] += 1
        self._forget_old_load()
        return chosen

    def _random(self, request: Draw, excluded: set[str]) -> list[Record]:
        """Twice as many as are wanted, the least drawn first."""
        sample = self._registry.directory.sample(4 * request.count + len(excluded), self._rng)
        fit = [record for record in sample if self._is_fit(record, excluded)]
        return sorted(fit[: 2 * request.count], key=lambda record: self._load[record.name])

    def _near(self, request: Draw, excluded: set[str]) -> list[Record]:
        if request.position is None:
            raise InputError("a draw of near hosts needs a position")
        origin = Position.from_bytes(request.position)
        size = max(2 * request.count, _NEAR_SHORTLIST)
        shortlist = self._registry.directory.near(origin, size + len(excluded), self._model)
        fit = [record for record in shortlist if self._is_fit(record, excluded)][:size]
        guesses = predict_pairs([(origin, r.position or origin) for r in fit], self._model)
        rtt_ms = {record: guess.rtt_ms for record, guess in zip(fit, guesses, strict=True) if guess}
        return sorted(rtt_ms, key=rtt_ms.__getitem__)

    def _is_fit(self, record: Record, excluded: set[str]) -> bool:
        """A host that has missed two heartbeats is probably dead, though its lease runs on."""
        return (
            record.name not in excluded
            and record.position is not None
            and record.position.epoch == self._registry.plan.epoch
            and self._registry.clock() - record.confirmed_at < 0.7 * self._registry.lease_s
        )

    def _forget_old_load(self) -> None:
        members = self._registry.members
        if self._registry.clock() - self._halved_at > _HALF_LIFE_S or len(self._load) > 2 * len(
            members
        ):
            self._halved_at = self._registry.clock()
            self._load = Counter({n: c // 2 for n, c in self._load.items() if n in members})
