"""A server's own registry, landmarks, draws and sweep, with no socket and on a given clock."""

from collections.abc import Sequence

import numpy as np

from ncsd.pacing import Clock
from ncsd.server import ServerSettings
from ncsd.server.draws import Draws
from ncsd.server.fleet_routes import FleetRoutes
from ncsd.server.landmarks import Landmarks
from ncsd.server.registry import Registry
from ncsd.server.sweep.calibration import Calibration
from ncsd.server.sweep.planner import SweepPlanner
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.watcher import Watcher
from ncsd.service.distances import AnswerTable, Distances
from ncsd.service.records import Record
from ncsd.store.base import Store
from ncsd.wire.fleet import Contact, Draw, Heartbeat, Lease, Reachability


async def _reach(_: Contact) -> Reachability:
    """No cut lies between a host and the server."""
    return Reachability(http=True, udp=True)


class VirtualServer:
    def __init__(self, settings: ServerSettings, clock: Clock, rng: np.random.Generator) -> None:
        self.registry = Registry(settings, Store(), clock)
        self.records = self.registry.directory.records
        self.calibration = Calibration(self.registry, rng)
        self.distances = Distances(self.registry.memory)
        self.forming = True
        self.journal = Journal(clock)
        self.watcher = Watcher(self.registry, self.journal, np.random.default_rng(0))
        self._landmarks = Landmarks(self.registry, rng)
        self._draws, planner = Draws(self.registry, rng), SweepPlanner(self.registry, rng)
        self._routes = FleetRoutes(self.registry, self._landmarks, self._draws, _reach, planner)

    def tend(self) -> None:
        if solve := self._landmarks.tend():
            self._landmarks.adopt(solve())
        self.forming = self._landmarks.forming
        list(self.calibration.tend())
        if look := self.watcher.tend():
            look()
            self.watcher.adopt(leading=True)
        self.watcher.chronicle.tell_passages(leading=True)

    def heartbeat(self, beat: Heartbeat) -> Lease:
        """With no store to wait for, the route runs to its end at once."""
        try:
            self._routes.heartbeat(beat).send(None)
        except StopIteration as done:
            lease: Lease = done.value
        return lease

    def draw(self, asked: Draw) -> list[Record] | None:
        """None while the host is to wait."""
        return None if self.forming else self._draws.draw(asked)

    def table(self, names: Sequence[str], *, predicted: bool) -> AnswerTable:
        """The answers among these hosts, with NaN for one that is not registered."""
        rows = [r for r, n in enumerate(names) if n in self.records]
        records = [self.records[names[row]] for row in rows]
        found = self.distances.table(records, self.registry.settings.model, predicted=predicted)
        full, measured = (
            np.full((3, len(names), len(names)), np.nan),
            np.eye(len(names), dtype=bool),
        )
        full[np.ix_(range(3), rows, rows)], measured[np.ix_(rows, rows)] = found[:3], found.measured
        suspect = np.zeros_like(measured)
        suspect[np.ix_(rows, rows)] = found.suspect
        return AnswerTable(full[0], full[1], full[2], measured, suspect)
