"""A server's measurements, with those between nodes and targets."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, compress

import numpy as np

from ncsd.pacing import Clock
from ncsd.positioning import Predictions
from ncsd.positioning.host.trust import LEAST_DRIFT
from ncsd.server.sweep.memory import FleetMemory
from ncsd.server.targets.tracked import Site
from ncsd.service.directory import Directory
from ncsd.service.memory import Measurement, places_of
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools


class TargetMemory(FleetMemory):
    """``sites`` are by the target's name. ``charges`` has, for each node, the sites that it probes.

    Every pair of a silent target is suspect. No pair of a target is ever swept.
    """

    def __init__(self, directory: Directory, max_pairs: int, clock: Clock) -> None:
        super().__init__(directory, max_pairs, clock)
        self.sites: dict[str, Site] = {}
        self.charges: dict[str, set[Site]] = {}

    def recall_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Predictions:
        """A target's record may be a few seconds behind its site, which has the last word."""
        found = super().recall_all(sources, targets)
        pairs = (
            (record.name, node)
            for record in {*sources, *targets}
            if record.target and (site := self.sites.get(record.name))
            for node in {*record.linked, *list(site.soundings)}
        )
        for a, b in places_of(pairs, sources, targets) if self.sites else ():
            one = self.recall(sources[a], targets[b])
            for part, value in zip(found, one or [math.nan] * 3, strict=False):
                part[a, b] = value
        return found

    def close_to(self, record: Record) -> Iterable[str]:
        own = [site.duty.name for site in self.charges.get(record.name, ())]
        return chain(super().close_to(record), own)

    def is_suspect(self, a: Record, b: Record) -> bool:
        if a.target or b.target:
            return a.name != b.name and (self.is_silent(a) or self.is_silent(b))
        return super().is_suspect(a, b)

    def suspect_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        found = super().suspect_all(sources, targets)
        rows, columns = ([*map(self.is_silent, side)] for side in (sources, targets))
        found[np.flatnonzero(rows)] = found[:, np.flatnonzero(columns)] = True
        own = [(record.name,) * 2 for record in compress(sources, rows)]
        for place in places_of(own, sources, targets) if own else ():
            found[place] = False
        return found

    def is_silent(self, record: Record) -> bool:
        return record.target and (site := self.sites.get(record.name)) is not None and site.silent

    def _ask(self, a: Record, b: Record) -> None:
        if not (a.target or b.target):
            super()._ask(a, b)

    def _published(self, a: Record, b: Record) -> Measurement | None:
        if not (a.target or b.target):
            return super()._published(a, b)
        node, target = (b, a) if a.target else (a, b)
        site = self.sites.get(target.name)
        if not (site and (found := site.soundings.get(node.name))):
            return None
        if (rtt_ms := site.rtt_of(node.name)) is None:
            return None
        at = found.probed_at if rtt_ms == math.inf else found.answered_at
        width = max(self.drift(node), LEAST_DRIFT)
        return Measurement.around(rtt_ms, width, at) if at >= node.moved_at else None
