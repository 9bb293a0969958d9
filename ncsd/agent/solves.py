"""One host's solves, as pure functions over a snapshot of its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncsd.agent import beacon
from ncsd.positioning.model import geometry
from ncsd.positioning.model.correction import Neighbour
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.position import Position, vectors_of
from ncsd.positioning.stages import Stage
from ncsd.solvers.arrays import Floats


class Fitted(NamedTuple):
    """Where a host stands. Its coord moves on between positions; ``before`` is its last one.

    ``misfit`` is that of the position when it was made, or None until it is first judged.
    """

    position: Position
    coord: Floats
    before: Floats
    misfit: float | None = None


class Snapshot(NamedTuple):
    """Peers' sketches end to end, and the RTTs to and from each, or NaN."""

    sketches: bytes
    out_ms: list[float]
    in_ms: list[float]
    epoch: int


class Solved(NamedTuple):
    """What a solve found: nothing without evidence, else a new position or, at rest, a misfit."""

    solve: "Solve"
    fitted: Fitted | None = None
    misfit: float | None = None


@dataclass(frozen=True, slots=True)
class Solve:
    """A step within a stage, the end of a stage, or (with no stage) a check of the position.

    ``run`` is pure and may be called on any thread.
    """

    snapshot: Snapshot
    fitted: Fitted | None
    stage: Stage | None
    model: str
    closes: bool = False
    neighbours: Sequence[Neighbour] = ()
    seed: int = 0

    @property
    def heavy(self) -> bool:
        """Whether it takes more than about 2 ms."""
        return bool(self.closes and self.stage and (self.stage.search or self.stage.factor))

    def run(self) -> Solved:
        evidence, fitted = beacon.evidence(*self.snapshot), self.fitted
        if not len(evidence.coords):
            return Solved(self)
        if self.stage and self.closes:
            return Solved(self, self._close(evidence, self.stage))
        assert fitted
        if not self.stage:
            return Solved(self, misfit=evidence.misfit(fitted.position, self.model))
        own = fitted.coord[None]
        stepped = geometry.step(own, evidence.ranges(), polish=self.stage.polish)
        coord = geometry.coast(stepped, own, fitted.before[None])[0]
        return Solved(self, fitted._replace(coord=coord, before=fitted.coord))

    def _close(self, evidence: Evidence, stage: Stage) -> Fitted:
        old, ranges = self.fitted, evidence.ranges()
        if not old or stage.search:
            rng = np.random.default_rng(self.seed)
            coord = geometry.search(ranges, rng, old.coord[None] if old else None)[0]
        else:
            coord = geometry.step(old.coord[None], ranges, polish=stage.polish)[0]
        vectors = evidence.factor() if not old or stage.factor else vectors_of(old.position)
        position = evidence.position(self.snapshot.epoch, coord, vectors, self.neighbours)
        return Fitted(position, coord, coord, evidence.misfit(position, self.model))
