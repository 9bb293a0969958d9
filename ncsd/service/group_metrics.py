"""Prometheus series for the RTTs and the loss between groups of hosts."""

from collections.abc import Iterator, Sequence

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from ncsd.wire.watch import GroupSummary

_STATS = "min", "median", "p90", "max"


def group_metrics(prefix: str, groups: Sequence[GroupSummary]) -> Iterator[Metric]:
    """The labels ``from`` and ``to`` are empty for the whole fleet."""
    rtt = GaugeMetricFamily(
        f"{prefix}_rtt_seconds", "RTTs of the pairs, by group.", labels=["from", "to", "stat"]
    )
    others = [
        GaugeMetricFamily(f"{prefix}_{name}", meaning, labels=["from", "to"])
        for name, meaning in (
            ("loss_ratio", "Share of recent probes that were lost, by group."),
            ("jitter_seconds", "Median distance of a probe from its pair's RTT, by group."),
            ("recent_probes", "The probes that loss and jitter rest on, by group."),
            ("cut_ratio", "Share of pairs that are unreachable or suspect, by group."),
        )
    ]
    for group in groups:
        labels = [group.from_ or "", group.to or ""]
        for stat in _STATS:
            if (rtt_ms := getattr(group, f"{stat}_ms")) is not None:
                rtt.add_metric([*labels, stat], rtt_ms / 1000)
        jitter_s = group.jitter_ms and group.jitter_ms / 1000
        cut = (group.unreachable + group.suspect) / max(group.pairs, 1)
        for family, value in zip(others, (group.loss, jitter_s, group.probes, cut), strict=True):
            if value is not None:
                family.add_metric(labels, value)
    yield from (rtt, *others)
