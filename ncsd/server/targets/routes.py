"""The routes, problems and metrics of targets."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from ncsd.errors import InputError
from ncsd.mesh.sample import Status
from ncsd.server.registry import Registry
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.targets.tracked import Site, Tracked
from ncsd.service.access import Access
from ncsd.service.operations import labelled
from ncsd.service.routes import route
from ncsd.wire.base import NAME_RULE, is_name
from ncsd.wire.status import Finding
from ncsd.wire.targets import Target, TargetRequest, Targets

MAX_EXPLAINED = 20
_STATES = (
    *("waiting", "positioned", "anycast"),
    *("silent", "unresolved", "forbidden", "unassigned", "shadowed"),
)
_NEEDS = {
    "icmp": "a ping socket (net.ipv4.ping_group_range) or CAP_NET_RAW",
    "tcp": "room for another target",
    "stamp": "--probe udp",
}
_REJECTIONS = {
    Status.PROHIBITED: "a firewall prohibits them",
    Status.REFUSED: "nothing listens there, or a firewall refuses them",
    Status.HOST_UNREACHABLE: "the host is unreachable",
    Status.NETWORK_UNREACHABLE: "its network is unreachable",
    Status.TTL_EXCEEDED: "their TTL runs out, as in a routing loop",
}


class TargetRoutes:
    def __init__(self, registry: Registry, keeper: TargetKeeper) -> None:
        self._registry, self._keeper = registry, keeper

    @route("PUT", "/v1/targets/{name}", Access.WRITE)
    async def add_target(self, name: str, body: TargetRequest) -> Target:
        """Have the fleet probe a host that runs no daemon, or change how it does."""
        return self._described(await self._keeper.add(_checked(name), body))

    @route("GET", "/v1/targets", Access.READ)
    async def targets(self) -> Targets:
        """Every target, and how its probes fare."""
        tracked = self._keeper.tracked
        return Targets(targets=[self._described(tracked[name]) for name in sorted(tracked)])

    @route("DELETE", "/v1/targets/{name}", Access.WRITE)
    async def remove_target(self, name: str) -> Target:
        """Stop probing a target, and forget it."""
        removed = self._described(await self._keeper.remove(_checked(name)))
        return removed.model_copy(update={"state": "removed", "problem": None})

    def counts(self) -> dict[str, int]:
        return Counter(self._state(each)[0] for each in self._keeper.tracked.values())

    def problems(self) -> Iterator[Finding]:
        states = ((name, *self._state(each)) for name, each in self._keeper.tracked.items())
        for name, state, problem in islice((each for each in states if each[2]), MAX_EXPLAINED):
            yield Finding.of(f"target-{state}", problem or "").model_copy(update={"host": name})

    def metrics(self) -> Iterator[Metric]:
        if not (self._registry.settings.target_networks or self._keeper.tracked):
            return
        counts = dict.fromkeys(_STATES, 0) | self.counts()
        yield labelled(GaugeMetricFamily, "ncsd_fleet_targets", "Targets.", "state", counts)
        up, answering, rtt = (
            GaugeMetricFamily(f"ncsd_target_{name}", meaning, labels=["target", *labels])
            for name, meaning, *labels in (
                ("up", "0 while the target is silent or cannot be probed."),
                ("answering_ratio", "Share of its probers whose last probe it answered."),
                ("rtt_seconds", "RTTs from its probers.", "stat"),
            )
        )
        for name, each in self._keeper.tracked.items():
            up.add_metric([name], self._state(each)[1] is None)
            if each.site and (found := each.site.outcomes):
                well = {node for node, one in found.items() if not one.failures}
                answering.add_metric([name], len(well) / len(found))
                rtts_ms = self._keeper.crews.rtts_ms(each.site)
                if rtts_s := [rtts_ms[node] / 1000 for node in well & rtts_ms.keys()]:
                    rtt.add_metric([name, "min"], min(rtts_s))
                    rtt.add_metric([name, "median"], statistics.median(rtts_s))
        yield from (up, answering, rtt)

    def _described(self, tracked: Tracked) -> Target:
        entry, site, (state, problem) = tracked.entry, tracked.site, self._state(tracked)
        found = site.outcomes.values() if site else ()
        age_s = self._registry.clock() - site.answered_at if site else math.inf
        return Target(
            name=tracked.name,
            address=entry.address,
            probe=tracked.probe,
            tags=list(entry.tags),
            ttl_s=entry.ends_at and round(max(entry.ends_at - time.time(), 0), 3),
            configured=entry.configured,
            resolved=tracked.ip,
            state=state,
            problem=problem,
            probers=len(found),
            answering=sum(not each.failures for each in found),
            rejected={why.label: n for why, n in site.rejections().items()} if site else {},
            answered_age_s=round(max(age_s, 0), 3) if age_s < math.inf else None,
        )

    def _state(self, tracked: Tracked) -> tuple[str, str | None]:
        """With what is wrong, if anything."""
        if (site := tracked.site) is None:
            state, reason = tracked.trouble or ("waiting", None)
            return state, reason and f"this target is not probed: {reason}"
        where = f"{tracked.probe} probes at {tracked.address.removesuffix(':0')}"
        if site.silent:
            how = "has stopped answering" if site.has_answered else "has never answered"
            if len(tracked.ips) > 1:
                how = f"has {len(tracked.ips)} addresses, which take turns, and does not answer"
            return "silent", f"this target {how} {where}{_cause_of_silence(site)}"
        if tracked.is_unassigned(self._registry.clock(), self._registry.lease_s):
            return "unassigned", (
                f"no node can send this target {where}: one needs a position, a route there, "
                f"and {_NEEDS[tracked.probe]}"
            )
        return "anycast" if site.anycast else "positioned" if site.fitted else "waiting", None


def _cause_of_silence(site: Site) -> str:
    causes = [
        f"{_REJECTIONS[rejection]} ({count} of {len(site.outcomes)} probers)"
        for rejection, count in site.rejections().most_common()
    ]
    return f": {'; '.join(causes)}" if causes else "; check it, and the firewalls before it"


def _checked(name: str) -> str:
    if not is_name(name):
        raise InputError(f"a target's name must have {NAME_RULE}")
    return name
