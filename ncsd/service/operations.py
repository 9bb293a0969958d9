"""The routes that an orchestrator and a monitor call."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from aiohttp import web
from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, SummaryMetricFamily

from ncsd import __version__
from ncsd.service.access import Access
from ncsd.service.dispatch import Traffic
from ncsd.service.openapi import openapi_document
from ncsd.service.routes import Route, route
from ncsd.wire.codec import JSON
from ncsd.wire.problems import Unavailable
from ncsd.wire.status import Accuracy, Health

MetricSource = Callable[[], Iterable[Metric]]

_LAG_SAMPLE_S = 1.0
_LAG_SAMPLES = 60
_METRICS_MEDIA = "text/plain; version=0.0.4; charset=utf-8"


@dataclass
class _Collected:
    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


class OperationRoutes:
    """``not_ready`` gives the reason that the daemon should get no queries yet, if there is one."""

    def __init__(
        self, role: str, not_ready: Callable[[], str | None], sources: Iterable[MetricSource]
    ) -> None:
        self.traffic = Traffic()
        self.routes: list[Route] = []
        self.before_metrics: list[Callable[[], Awaitable[None]]] = []
        self._role = role
        self._not_ready = not_ready
        self.sources = list(sources)
        self._lags_s: deque[float] = deque([0.0], maxlen=_LAG_SAMPLES)
        self._document = b""

    @route("GET", "/healthz", Access.OPEN)
    async def alive(self) -> Health:
        """Whether the daemon runs."""
        return Health()

    @route("GET", "/readyz", Access.OPEN)
    async def ready(self) -> Health:
        """Whether the daemon can answer queries."""
        if reason := self._not_ready():
            raise Unavailable(reason)
        return Health()

    @route("GET", "/metrics", Access.READ, media="text/plain")
    async def metrics(self) -> web.Response:
        """Prometheus metrics."""
        for prepare in self.before_metrics:
            await prepare()
        # Thousands of series by group take too long to write out on the loop.
        found = _Collected([*ProcessCollector(registry=None).collect(), *self.collect()])
        body = await asyncio.to_thread(generate_latest, found)
        return web.Response(body=body, headers={"Content-Type": _METRICS_MEDIA})

    @route("GET", "/openapi.json", Access.OPEN, media=JSON)
    async def openapi(self) -> web.Response:
        """This document."""
        if not self._document:
            self._document = json.dumps(
                openapi_document(f"ncsd {self._role}", self.routes)
            ).encode()
        return web.Response(body=self._document, content_type=JSON)

    async def watch_loop_lag(self) -> None:
        while True:
            due = time.monotonic() + _LAG_SAMPLE_S
            await asyncio.sleep(_LAG_SAMPLE_S)
            self._lags_s.append(max(0.0, time.monotonic() - due))

    def collect(self) -> Iterator[Metric]:
        """Built from live state at each scrape, so nothing that has gone lingers."""
        build = GaugeMetricFamily("ncsd_build_info", "The daemon.", labels=["role", "version"])
        build.add_metric([self._role, __version__], 1)
        yield build
        yield GaugeMetricFamily(
            "ncsd_event_loop_lag_seconds",
            "Worst timer delay of the last minute.",
            max(self._lags_s),
        )
        requests = CounterMetricFamily("ncsd_http_requests", "Requests.", labels=["route", "code"])
        counts = dict.fromkeys(self.traffic.seconds, 0)
        for (path, status), count in self.traffic.requests.items():
            requests.add_metric([path, str(status)], count)
            counts[path] += count
        yield requests
        durations = SummaryMetricFamily(
            "ncsd_http_request_duration_seconds", "Time spent on requests.", labels=["route"]
        )
        for path, seconds in self.traffic.seconds.items():
            durations.add_metric([path], counts[path], seconds)
        yield durations
        for source in self.sources:
            yield from source()


def labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    description: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    """A metric with one label."""
    family = kind(name, description, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def accuracy_metrics(prefix: str, accuracy: Accuracy) -> Iterator[Metric]:
    for name, meaning, value in (
        (
            "median_error_ratio",
            "Median of |predicted - measured| / measured",
            accuracy.median_error,
        ),
        ("p90_error_ratio", "90th percentile of the relative error", accuracy.p90_error),
        ("coverage_ratio", "Share of RTTs inside their 90% interval", accuracy.coverage),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"{prefix}_audit_{name}", f"{meaning}, on audit probes.", value)
