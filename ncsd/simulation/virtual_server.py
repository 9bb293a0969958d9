"""A server's own registry, landmarks, draws and sweep, with no socket and on a given clock."""

from collections.abc import Sequence

import numpy as np

from ncsd.pacing import Clock
from ncsd.positioning import Position
from ncsd.positioning.host.positioner import Positioner
from ncsd.positioning.host.recruiter import Needs
from ncsd.server import ServerSettings
from ncsd.server.draws import Draws
from ncsd.server.landmarks import Landmarks
from ncsd.server.registry import Registry
from ncsd.server.stores.base import Store
from ncsd.server.sweep.calibration import Calibration
from ncsd.server.sweep.planner import SweepPlanner
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.watcher import Watcher
from ncsd.service.distances import AnswerTable, Distances
from ncsd.service.records import Record, columns_of
from ncsd.wire.fleet import KEY_BYTES, Draw, HostRecord, Report, SweepOrders
from ncsd.wire.sweep import SweepReport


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
        self._draws, self._planner = Draws(self.registry, rng), SweepPlanner(self.registry, rng)

    def tend(self) -> None:
        if solve := self._landmarks.tend():
            self._landmarks.adopt(solve())
        self.forming = self._landmarks.forming
        list(self.calibration.tend())
        if look := self.watcher.tend():
            look()
            self.watcher.adopt(leading=True)
        self.watcher.chronicle.tell_passages(leading=True)

    def publish(
        self, name: str, positioner: Positioner, tags: tuple[str, ...] = ()
    ) -> Position | None:
        message = HostRecord(
            name=name,
            address="127.0.0.1:9",
            tags=tags,
            position=positioner.position.to_bytes() if positioner.position else None,
            links=columns_of(positioner.links()),
            sweeps=positioner.sweep_share > 0,
            incarnation=positioner.sweep.incarnation,
        )
        positioner.mark_published()
        record = Record(message)
        record.confirmed_at = self.registry.clock()
        self.registry.put(record, b"")
        return record.position

    def renew(self, name: str, report: SweepReport) -> SweepOrders:
        self.registry.renew(name, Report(sweep=report))
        return self._planner.orders(self.records[name], report.wanted)

    def offer(self, name: str, positioner: Positioner, needs: Needs) -> int:
        """Give a host the candidates that it needs, and tell how many they were."""
        own = positioner.position if needs.near else None
        asked = Draw(
            name=name,
            key=bytes(KEY_BYTES),
            kind="random" if needs.random else "near",
            count=needs.random or needs.near,
            exclude=tuple(positioner.peers),
            position=own.to_bytes() if own else None,
        )
        if (drawn := self._draws.draw(asked)) is not None:
            positioner.offer(asked.kind, [(r.name, r.position) for r in drawn if r.position])
        return len(drawn or ())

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
