"""One host's solves, as pure jobs over a snapshot of its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncsd.positioning import beacon, geometry
from ncsd.positioning.correction import Lender
from ncsd.positioning.evidence import Evidence
from ncsd.positioning.position import Position, vectors_of
from ncsd.positioning.schedule import Stage
from ncsd.solvers.arrays import Floats


class Standing(NamedTuple):
    """Where a host stands. Its place moves on between positions; ``before`` is its last one.

    ``misfit`` is that of the position when it was made, or None until it is first judged.
    """

    position: Position
    place: Floats
    before: Floats
    misfit: float | None = None


class Snapshot(NamedTuple):
    """Peers' beacons end to end, and the host's own RTT to each or NaN."""

    beacons: bytes
    out_ms: list[float]
    epoch: int
    generation: int


class Fit(NamedTuple):
    """What a job found: nothing without evidence, else a new standing or, at rest, a misfit."""

    job: "Job"
    standing: Standing | None = None
    misfit: float | None = None


@dataclass(frozen=True, slots=True)
class Job:
    """A step within a stage, the end of a stage, or (with no stage) a check of the position.

    ``run`` is pure and may be called on any thread.
    """

    snapshot: Snapshot
    standing: Standing | None
    stage: Stage | None
    model: str
    closes: bool = False
    lenders: Sequence[Lender] = ()
    seed: int = 0

    @property
    def heavy(self) -> bool:
        """Whether it takes more than about 2 ms."""
        return bool(self.closes and self.stage and (self.stage.search or self.stage.factor))

    def run(self) -> Fit:
        evidence, standing = beacon.decode(*self.snapshot), self.standing
        if not len(evidence.places):
            return Fit(self)
        if self.stage and self.closes:
            return Fit(self, self._close(evidence, self.stage))
        assert standing
        if not self.stage:
            return Fit(self, misfit=evidence.misfit(standing.position, self.model))
        own = standing.place[None]
        stepped = geometry.step(own, evidence.ranges(), polish=self.stage.polish)
        place = geometry.coast(stepped, own, standing.before[None])[0]
        return Fit(self, standing._replace(place=place, before=standing.place))

    def _close(self, evidence: Evidence, stage: Stage) -> Standing:
        old, ranges = self.standing, evidence.ranges()
        if not old or stage.search:
            rng = np.random.default_rng(self.seed)
            place = geometry.search(ranges, rng, old.place[None] if old else None)[0]
        else:
            place = geometry.step(old.place[None], ranges, polish=stage.polish)[0]
        vectors = evidence.factor() if not old or stage.factor else vectors_of(old.position)
        position = evidence.position(self.snapshot.epoch, place, vectors, self.lenders)
        return Standing(position, place, place, evidence.misfit(position, self.model))
