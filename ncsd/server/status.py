"""How the fleet is doing, as a status and as metrics."""

import heapq
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd import __version__
from ncsd.positioning import ModelName
from ncsd.server.fleet_routes import FleetRoutes
from ncsd.server.landmarks import Landmarks
from ncsd.server.registry import Registry
from ncsd.server.sweep.calibration import Calibration
from ncsd.server.targets.routes import TargetRoutes
from ncsd.server.watch.problems import problems
from ncsd.server.watch.watcher import Watcher
from ncsd.service.access import Access
from ncsd.service.on_demand import OnDemand
from ncsd.service.operations import accuracy_metrics, labelled
from ncsd.service.routes import route
from ncsd.store.base import Store
from ncsd.wire.status import MAX_ROUTE_CHANGES, Accuracy, Finding, FleetStatus, RouteChange, Status

# The fleet's error is pooled from the recent audits of at most this many hosts.
_POOLED_HOSTS = 2000
_POOL_KEPT_S = 1.0


@dataclass(eq=False)
class ServerStatusRoutes:
    _registry: Registry
    _store: Store
    _landmarks: Landmarks
    _fleet_routes: FleetRoutes
    _calibration: Calibration
    _on_demand: OnDemand
    _watcher: Watcher
    _targets: TargetRoutes
    _model: ModelName
    _pooled: Accuracy = field(default_factory=Accuracy)
    _pooled_at: float = 0.0

    @route("GET", "/v1/status", Access.READ)
    async def status(self) -> Status:
        """The fleet's size, its self-audited error, and what is wrong."""
        found = [*problems(self._registry, self._watcher), *self._targets.problems()]
        found[:0] = self._store.damaged.problems()
        if trouble := self._store.trouble:
            found.insert(0, Finding.of("store-failing", trouble))
        return Status(
            role="server",
            version=__version__,
            uptime_s=round(time.monotonic() - self._registry.started_at, 3),
            model=self._model,
            problems=found,
            fleet=self._fleet(),
        )

    def metrics(self) -> Iterator[Metric]:
        fleet = self._fleet()
        states = {"positioned": fleet.positioned, "waiting": fleet.registered - fleet.positioned}
        yield labelled(GaugeMetricFamily, "ncsd_fleet_hosts", "Registered hosts.", "state", states)
        for name, meaning, value in (
            ("fleet_landmarks", "Hosts that serve as landmarks.", fleet.landmarks),
            ("fleet_sick_hosts", "Hosts that report a problem.", fleet.sick),
            ("fleet_measured_ratio", "Share of pairs with a measurement.", self._calibration.share),
            ("server_leader", "1 on the server that solves the landmarks.", self._store.leading),
            ("server_store_up", "1 while the store works.", not self._store.trouble),
        ):
            yield GaugeMetricFamily(f"ncsd_{name}", meaning, value)
        for name, meaning, value in (
            ("publications", "Records that hosts published.", self._fleet_routes.publications),
            ("expired_leases", "Hosts dropped for silence.", self._registry.expired),
            ("measured_on_demand", "Pairs measured for max_age_s.", self._on_demand.measured),
            ("landmark_solves", "Central solves of the landmarks.", self._landmarks.solves),
        ):
            yield CounterMetricFamily(f"ncsd_server_{name}", meaning, value)
        yield from accuracy_metrics("ncsd_fleet", fleet.accuracy)

    def _fleet(self) -> FleetStatus:
        registry, (silent, latest) = self._registry, self._watcher.chronicle.silent()
        if time.monotonic() - self._pooled_at > _POOL_KEPT_S:
            self._pooled, self._pooled_at = self._pool(), time.monotonic()
        return FleetStatus(
            registered=len(registry.members),
            positioned=len(registry.directory.positioned),
            landmarks=len(registry.plan.members),
            sick=len(registry.problems),
            epoch=registry.plan.epoch,
            accuracy=self._calibration.accuracy or self._pooled,
            measured=self._calibration.learning(),
            route_changes=self._route_changes(),
            silent=silent,
            targets=self._targets.counts(),
            silent_hosts=tuple(latest),
        )

    def _route_changes(self) -> tuple[RouteChange, ...]:
        now = time.monotonic()
        reported = (
            (min(now - told_at + change.age_s, 1e10), host, change.references)
            for host, (told_at, changes) in self._registry.route_changes.items()
            for change in changes
        )
        return tuple(
            RouteChange(host=host, age_s=round(age_s, 3), references=references)
            for age_s, host, references in heapq.nsmallest(MAX_ROUTE_CHANGES, reported)
        )

    def _pool(self) -> Accuracy:
        names = self._registry.directory.positioned
        sample = random.sample(names, min(len(names), _POOLED_HOSTS))
        audits = b"".join(self._registry.members[name].audits for name in sample)
        if not audits:
            return Accuracy()
        errors, inside = np.frombuffer(audits, np.float32).reshape(-1, 2).T.astype(float)
        median, p90 = np.quantile(errors, [0.5, 0.9]).tolist()
        return Accuracy(
            samples=len(errors), median_error=median, p90_error=p90, coverage=float(inside.mean())
        )
