"""Looking through the fleet's recent probes for cuts, loss and shifts, and acting on them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ncsd.diagnosis.cuts import CutFinder
from ncsd.diagnosis.losses import LossFinder
from ncsd.diagnosis.shifts import ShiftFinder
from ncsd.diagnosis.target_sides import target_sides
from ncsd.server.registry import Registry
from ncsd.server.watch.chronicle import Chronicle
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.log import RecentProbes

# It looks this many times in a lease, and for loss at one look in so many.
_LOOKS_PER_LEASE = 6
_LOSS_EVERY = 3


class Watcher:
    """Every server looks for itself, since all hear the same reports."""

    def __init__(self, registry: Registry, journal: Journal, rng: np.random.Generator) -> None:
        self.chronicle = Chronicle(registry, journal)
        self.cuts, self.losses, self.shifts = CutFinder(rng), LossFinder(), ShiftFinder()
        self._registry = registry
        self._looks, self._looked_at = 0, -math.inf

    def tend(self) -> Callable[[], None] | None:
        """If a look is due, run it on any thread, and then ``adopt`` what it found."""
        registry, now = self._registry, self._registry.clock()
        if now - self._looked_at < registry.lease_s / _LOOKS_PER_LEASE:
            return None
        self._looks, self._looked_at = self._looks + 1, now
        return partial(self._look, registry.recent_probes())

    def adopt(self, *, leading: bool) -> None:
        registry, chronicle = self._registry, self.chronicle
        records = registry.directory.records
        registry.memory.cuts = self.cuts.found
        for a, b in self.cuts.checks:
            if a in records and b in records:
                registry.memory.ask(records[a], records[b])
        # Their last failures are still being reported, and would pass for loss or a new cut.
        registry.excuse(self.cuts.recovered)
        chronicle.tell_faults(("cut-began", "cut-healed"), self.cuts.found, leading)
        chronicle.tell_faults(("loss-began", "loss-ended"), self.losses.found, leading)
        chronicle.tell_shifts(self.shifts.found, leading)

    def _look(self, snapshot: RecentProbes) -> None:
        probes, cuts = snapshot.probes(), [cut.with_targets for cut in self.cuts.found]
        # A target that stops answering, or that a firewall hides from some nodes, is no cut.
        nodes = snapshot._replace(records=[each for each in snapshot.records if not each.target])
        alike = len(nodes.records) == len(snapshot.records)
        self.cuts.look(probes if alike else nodes.probes(), snapshot.now)
        is_target = np.array([each.target for each in snapshot.records], bool)
        for cut in self.cuts.found:
            targets = target_sides(cut.sides, snapshot.now - cut.since, probes, is_target)
            cut.with_targets = cut.sides | dict(targets)
        freed = self.cuts.freed - self.cuts.recovered
        self.losses.excuse(freed, snapshot.now + self._registry.reported_s)
        self.shifts.look(probes, snapshot.now)
        if self._looks % _LOSS_EVERY == 0:
            self.losses.look(probes, snapshot.now, cuts)
