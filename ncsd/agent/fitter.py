"""When one host solves: its way through the stages of a join, and its checks at rest."""

import math
from collections.abc import Sequence

import numpy as np

from ncsd.agent import beacon
from ncsd.agent.measurer import Measurer
from ncsd.agent.recruiter import Recruiter
from ncsd.agent.references import References
from ncsd.agent.solves import Fitted, Snapshot, Solve, Solved
from ncsd.limits import ModelName
from ncsd.mesh.table import rtt_of
from ncsd.positioning.model.correction import Neighbour
from ncsd.positioning.model.knots import MAX_MEASURED
from ncsd.positioning.model.position import Position, coord_of, vectors_of, with_vectors
from ncsd.positioning.stages import MOVED, REFIT, STAGES, Stage

# All spans are in the host's own probes.
STEP_EVERY = 8
CHECK_EVERY = 64
# A stage waits at most this much longer for new references and their first samples.
GRACE = 96
# Positions are fetched this long before the stage's end needs them.
FETCH_AHEAD = 24
# A position is refitted once its misfit has grown by this share, this much more, and this share
# of the references' jitter. Until then the host stands still, so a fleet at rest cannot drift.
WORSE_SHARE = 0.15
WORSE_BY = 0.004
JITTER_SHARE = 0.6


class Fitter:
    """Plans solves and takes their results. ``sketch`` is what the host's beacons say of it."""

    def __init__(
        self,
        references: References,
        measurer: Measurer,
        recruiter: Recruiter,
        rng: np.random.Generator,
        model: ModelName,
    ) -> None:
        self.epoch: int | None = None
        self.fitted: Fitted | None = None
        self.sketch = beacon.BLANK
        self.stages: list[Stage] = []
        self.outdated: list[str] = []
        self._references, self._measurer, self._recruiter = references, measurer, recruiter
        self._rng, self._model = rng, model
        self._to_fetch: list[str] = []
        self._solve: Solve | None = None
        self._next_at = self._ends_at = 0
        self._fetch_at = math.inf

    @property
    def placed(self) -> Position | None:
        """The position, if it is of the fleet's epoch."""
        position = self.fitted.position if self.fitted else None
        return position if position and position.epoch == self.epoch else None

    def begin(self, stages: Sequence[Stage], now: int) -> None:
        """Go through these stages from now on, and disown a solve that is out."""
        self.stages, self._solve = list(stages), None
        stage = stages[0] if stages else STAGES[-1]
        self._recruiter.aim(*stage.quota(self._references.budget, self._model))
        self._ends_at = now + stage.probes
        self._next_at = now + (min(STEP_EVERY, stage.probes) if stages else CHECK_EVERY)
        self._fetch_at = self._ends_at - FETCH_AHEAD if stages and stage.probes else math.inf

    def adopt(self, position: Position) -> None:
        """Stand where someone else's solve says."""
        self._solve = None
        self._stand(Fitted(position, coord_of(position), coord_of(position)))

    def adopt_vectors(self, assigned: Position) -> None:
        """Take RNC's vectors only: the host knows its own coord better."""
        old, vectors = self.fitted, vectors_of(assigned)
        if old and not np.array_equal(vectors_of(old.position), vectors):
            self._solve = None
            self._stand(old._replace(position=with_vectors(old.position, vectors)))

    def start_over(self, now: int) -> None:
        """Many RTTs have changed."""
        again = STAGES[MOVED:]
        self.begin(max(self.stages, list(again), key=len), now)

    def suspect(self, name: str) -> None:
        """A reference that sends no beacons may have moved: fetch its position next."""
        self._to_fetch = [other for other in self._to_fetch if other != name] + [name]

    def plan(self, now: int) -> Solve | None:
        if now < self._next_at or self.epoch is None:
            return None
        placed, landmark = self.placed, bool(self._references.landmarks)
        stage = self.stages[0] if self.stages else None
        if now >= self._fetch_at:
            self._fetch_at = math.inf
            self.outdated = self._wanted(stage)
        closes = bool(stage) and now >= self._ends_at and self._is_ready(now)
        if not placed and (landmark or not closes):
            self._next_at = now + 1
            return None
        self._next_at = now + (STEP_EVERY if stage else CHECK_EVERY)
        if stage and landmark:
            stage = stage._replace(factor=False)
        if closes or not stage:
            self._references.expire_callers(now)
        neighbours = self._neighbours() if closes and stage and stage.polish else ()
        seed = int(self._rng.integers(2**32)) if closes else 0
        fitted = self.fitted if placed else None
        snapshot = self._snapshot(self.epoch)
        self._solve = Solve(snapshot, fitted, stage, self._model, closes, neighbours, seed)
        return self._solve

    def apply(self, fit: Solved, now: int) -> None:
        if fit.solve is not self._solve:
            return
        self._solve = None
        if fit.fitted:
            self._stand(fit.fitted)
        if fit.solve.closes and self.placed:
            self.begin(self.stages[1:], now)
        elif fit.misfit is not None and self.fitted:
            self._judge(fit.misfit, self.fitted.misfit, now)

    def _stand(self, fitted: Fitted) -> None:
        self.fitted, position = fitted, fitted.position
        self.sketch = beacon.sketch(position.epoch, fitted.coord, vectors_of(position))

    def _is_ready(self, now: int) -> bool:
        held = self._references.held.values()
        waiting = self._recruiter.expecting or any(each.awaited for each in held)
        return bool(held) and (not waiting or now >= self._ends_at + GRACE)

    def _judge(self, misfit: float, before: float | None, now: int) -> None:
        held = self._references.held.values()
        jitter = [each.peer.row.jitter_ms / each.rtt_ms for each in held if each.rtt_ms] or [0]
        margin = WORSE_BY + JITTER_SHARE * sum(jitter) / len(jitter)
        if before is None or misfit > (1 + WORSE_SHARE) * before + margin:
            self.begin([REFIT], now)
        else:
            self._to_fetch = self._to_fetch or self._silent()
            self.outdated += [self._to_fetch.pop()] if self._to_fetch else []

    def _silent(self) -> list[str]:
        """The live references that send no beacons, whose moves only a fetch can show."""
        held = self._references.held
        return [name for name, each in held.items() if each.rtt_ms and not each.beacons]

    def _wanted(self, stage: Stage | None) -> list[str]:
        neighbours = self._references.neighbours() if stage and stage.polish else []
        return list(dict.fromkeys(self._silent() + neighbours * (self._model != "rnc")))

    def _neighbours(self) -> list[Neighbour]:
        peers = [self._references.held[name] for name in self._references.neighbours()]
        return [
            Neighbour(peer.position, peer.rtt_ms)
            for peer in peers
            if peer.position and peer.position.epoch == self.epoch and peer.rtt_ms
        ]

    def _snapshot(self, epoch: int) -> Snapshot:
        """A reference whose latest samples are odd is left out until they are explained."""
        references, table, own = self._references, self._measurer.table, self._measurer.identity
        found = [
            (each.sketch, each.rtt_ms, each.peer.heard)
            for each in references.held.values()
            if each.rtt_ms and not each.peer.row.odd
        ]
        callers = references.newest_callers(MAX_MEASURED - min(len(found), references.budget))
        found += [(each.sketch, math.nan, each.identity) for each in callers]
        return Snapshot(
            b"".join(sketch for sketch, _, _ in found),
            [rtt_ms for _, rtt_ms, _ in found],
            [rtt_of(table.code(identity, own.value)) for _, _, identity in found],
            epoch,
        )
