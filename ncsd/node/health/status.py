"""How a node is doing, as a status, as metrics, and as its report to the server."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd import __version__
from ncsd.client.transport import Call
from ncsd.node.core import Core
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.health.diagnosis import Diagnosis
from ncsd.node.health.groups import summarize
from ncsd.node.measuring.duties import Duties
from ncsd.node.memory import NodeMemory
from ncsd.node.settings import NodeSettings
from ncsd.probing.prober import Prober
from ncsd.probing.reflector import Reflector
from ncsd.service.access import Access
from ncsd.service.group_metrics import group_metrics
from ncsd.service.operations import accuracy_metrics, labelled
from ncsd.service.routes import route
from ncsd.service.state_folder import DamagedFiles
from ncsd.wire.problems import ApiError
from ncsd.wire.status import Accuracy, Finding, NodeStatus, Status


@dataclass(eq=False)
class NodeStatusRoutes:
    _settings: NodeSettings
    _saving_trouble: Callable[[], str | None]
    _damaged: DamagedFiles
    _uplink: Uplink
    _core: Core
    _prober: Prober
    _reflector: Reflector
    _diagnosis: Diagnosis
    _memory: NodeMemory
    _duties: Duties
    _started_at: float = field(default_factory=time.monotonic)

    @route("GET", "/v1/status", Access.READ)
    async def status(self) -> Status:
        """This host's references, its self-audited error and the fleet's, and what is wrong."""
        fleet = None
        with suppress(ApiError):
            fleet = (await self._uplink.ask(Call("GET", "/v1/status"), Status)).fleet
        return Status(
            role="node",
            version=__version__,
            uptime_s=round(time.monotonic() - self._started_at, 3),
            model=self._settings.model,
            problems=self._problems(),
            fleet=fleet,
            node=self._node(),
        )

    def not_ready(self) -> str | None:
        if self._core.record.position is not None:
            return None
        return "; ".join(
            ["this host is not positioned yet", *(p.message for p in self._problems())]
        )

    def metrics(self) -> Iterator[Metric]:
        node = self._node()
        for name, meaning, value in (
            ("registered", "1 while its heartbeats reach a server.", node.registered),
            ("positioned", "1 once the host has a position.", node.positioned),
            ("landmark", "1 while the host is a landmark.", node.landmark),
            ("swept_hosts", "Hosts, besides its references, whose RTT it remembers.", node.swept),
            ("problems", "Problems that /v1/status explains.", len(self._problems())),
            (
                "probe_loss_ratio",
                "Recent loss, averaged over the references.",
                sum(each.loss for each in node.references) / max(len(node.references), 1),
            ),
        ):
            yield GaugeMetricFamily(f"ncsd_node_{name}", meaning, value)
        answering = sum(reference.rtt_ms is not None for reference in node.references)
        states = {"answering": answering, "unreachable": len(node.references) - answering}
        yield labelled(GaugeMetricFamily, "ncsd_node_references", "Hosts probed.", "state", states)
        for name, meaning, counts in (
            ("probes", "Probes sent, by how they ended.", self._prober.counts),
            ("reflections", "Probes received, by what was done.", self._reflector.counts),
        ):
            yield labelled(CounterMetricFamily, f"ncsd_node_{name}", meaning, "outcome", counts)
        yield CounterMetricFamily(
            "ncsd_node_revisions", "Times that its record changed.", self._core.revisions
        )
        yield from accuracy_metrics("ncsd_node", node.accuracy)
        changes = self._core.agent.measurer.route_changes.count
        yield CounterMetricFamily(
            "ncsd_node_route_changes", "Lasting, abrupt shifts in its RTTs.", changes
        )
        yield from self._duties.metrics()
        groups = summarize(
            node.tags, node.references, self._memory.directory, self._uplink.metrics_by
        )
        yield from group_metrics("ncsd_node", list(groups))

    def _problems(self) -> list[Finding]:
        return [*filter(None, [self._uplink.trouble]), *self.own_problems()]

    def own_problems(self) -> list[Finding]:
        trouble = self._saving_trouble()
        unsaved = [Finding.of("state-unwritable", trouble)] if trouble else []
        return self._diagnosis.findings + unsaved + self._damaged.problems()

    def _node(self) -> NodeStatus:
        agent, record, tallies = (
            self._core.agent,
            self._core.record,
            (self._prober, self._duties.tally),
        )
        position, audit = agent.position, agent.measurer.audits.summary()
        return NodeStatus(
            name=self._settings.name,
            address=record.address,
            tags=list(record.tags),
            registered=self._uplink.trouble is None,
            positioned=position is not None,
            landmark=record.landmark,
            epoch=position.epoch if position else None,
            probe=self._settings.probe,
            probes_sent=sum(each.sent for each in tallies),
            probes_lost=sum(each.counts["lost"] + each.counts["refused"] for each in tallies),
            swept=sum(bool(p.row.rtt_ms) and p.is_swept for p in agent.measurer.peers.values()),
            targets=self._duties.targets,
            icmp=self._duties.icmp,
            accuracy=Accuracy(
                samples=audit.samples,
                median_error=audit.median_error,
                p90_error=audit.p90_error,
                coverage=audit.coverage,
            ),
            references=self._memory.references(self._memory.directory.records[record.name]),
            route_changes=self._core.route_changes(),
        )
