"""Picks round-trip times out of the answer to a Prometheus query, instant or over a range."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from ncsd import InputError
from ncsd.files.cells import quoted, unit_named
from ncsd.files.choice import ColumnChoice
from ncsd.files.headers import match_roles, split_header
from ncsd.files.notes import doubt, left_out, listed
from ncsd.files.pairs import PAIR_COLUMNS

NAME = "a Prometheus query result"
# Labels that exporters use for the two ends. By convention, blackbox's instance is its target.
_OTHER_LABELS = {
    "from": ("probe", "prober", "goldpinger_instance", "instance", "node", "pod", "host", "job"),
    "to": ("host", "host_ip", "ip", "instance"),
}
_PHASES = ("rtt", "connect")  # of blackbox's ICMP and HTTP probes: each is one round trip
_TIME_WORDS = {"rtt", "latency", "duration", "delay", "time"}
_PORT = re.compile(r"(?:\[(.+)\]|([^:]+)):[0-9]+")


@dataclass(frozen=True)
class QueryResult:
    probes: list[tuple[str, str, list[Any], int]]  # from, to, samples, and the series' index
    unit: str | None
    facts: list[str]


def series_in(label: str, document: Any) -> list[dict[str, Any]] | None:
    """The series, if this is the API's answer, its ``data``, or the list that promtool prints."""
    if isinstance(document, dict):
        if document.get("status") == "error" and "errorType" in document:
            raise InputError(f"{label} is Prometheus's error {quoted(str(document.get('error')))}")
        data = document.get("data", document)
        if not isinstance(data, dict) or "resultType" not in data:
            return None
        if not _are_series(data.get("result")):
            raise InputError(f"{label} is {NAME} with no series: check the query")
        document = data["result"]
    return document if _are_series(document) else None


def probes_of(label: str, series: list[dict[str, Any]], choice: ColumnChoice) -> QueryResult:
    metrics = sorted({str(one["metric"].get("__name__", "")) for one in series})
    unit = _unit_of(label, metrics)
    if any("le" in one["metric"] for one in series):
        raise InputError(f"{label} holds a histogram's buckets: query histogram_quantile(0.5, ...)")
    phases = sorted({str(one["metric"].get("phase", "")) for one in series})
    phase = next((phase for phase in _PHASES if phase in phases), None)
    if phase is None and len(phases) > 1:
        raise InputError(f"{label} has the phases {listed(phases)}: query only one round trip's")
    kept = [at for at, one in enumerate(series) if phase in (None, one["metric"].get("phase"))]
    keys = sorted({key for at in kept for key in series[at]["metric"]} - {"__name__", "phase"})
    values = {key: [str(series[at]["metric"].get(key, "")) for at in kept] for key in keys}
    source, target = _ends(label, values, choice)
    pairs = list(zip(_hosts(values[source]), _hosts(values[target]), strict=True))
    others = [key for key in keys if key not in (source, target)]
    count = len(set(pairs))
    if split := [key for key in others if len(set(zip(pairs, values[key], strict=True))) > count]:
        doubt(f"{label}: a pair's series differ in {listed(split)}, and their median is taken")
    facts = [
        f"labels from={quoted(source)}, to={quoted(target)}",
        f"metric {quoted(metrics[0])}" if metrics[0] else "",
        f"phase '{phase}', in {len(kept):,} of {len(series):,} series" if phase else "",
        left_out(others),
    ]
    probes = [
        (*pair, _samples(label, series[at]), at) for pair, at in zip(pairs, kept, strict=True)
    ]
    return QueryResult(probes, unit, facts)


def _are_series(items: Any) -> bool:
    return (
        isinstance(items, list)
        and bool(items)
        and all(isinstance(one, dict) and isinstance(one.get("metric"), dict) for one in items)
    )


def _unit_of(label: str, metrics: Sequence[str]) -> str | None:
    if len(metrics) > 1:
        raise InputError(f"{label} mixes the metrics {listed(metrics)}: query one of them")
    words, written = split_header(metrics[0])
    unit = unit_named(written or "")
    if words and words[-1] in ("sum", "count", "total", "bucket"):
        raise InputError(
            f"{label}: {quoted(metrics[0])} is a counter: query rate(..._sum) / rate(..._count)"
        )
    if words and not unit and not _TIME_WORDS.intersection(words):
        doubt(f"{label}: the metric {quoted(metrics[0])} does not sound like a round-trip time")
    return unit


def _ends(label: str, values: dict[str, list[str]], choice: ColumnChoice) -> tuple[str, str]:
    """Of the labels that could name the ends, the two that share most hosts."""
    keys = [key for key, column in values.items() if all(column)]
    found = match_roles(keys, {end: PAIR_COLUMNS[end] for end in _OTHER_LABELS})
    options = {
        end: [keys[at] for at in found.get(end, ())] + [key for key in others if key in keys]
        for end, others in _OTHER_LABELS.items()
    }
    options |= {end: [keys[at] for at in ats] for end, ats in choice.given(keys, options).items()}
    choice.mark_used(options)
    skipped = {keys[at] for at in choice.skipped(keys)}
    hosts = {key: set(_hosts(values[key])) for key in keys}
    pairs = [
        (a, b)
        for b, a in product(options["to"], options["from"])
        if a != b and not {a, b} & skipped and _hosts(values[a]) != _hosts(values[b])
    ]
    if not pairs:
        raise InputError(
            f"{label}: of the labels {listed(keys) or '(none)'}, no two are known to name the "
            "source and the target: give --columns from=LABEL,to=LABEL"
        )
    return max(pairs, key=lambda p: (len(hosts[p[0]] & hosts[p[1]]), len(hosts[p[0]]) > 1))


def _hosts(names: list[str]) -> list[str]:
    """Without the exporter's port, unless that is what tells two apart."""
    bare = {name: m[1] or m[2] if (m := _PORT.fullmatch(name)) else name for name in set(names)}
    return [bare[name] for name in names] if len(set(bare.values())) == len(bare) else names


def _samples(label: str, one: dict[str, Any]) -> list[Any]:
    points = one.get("values", [one.get("value")])
    if not isinstance(points, list) or not all(isinstance(p, list) and len(p) == 2 for p in points):
        raise InputError(f"{label}: a series has no [time, value] samples, as a histogram has none")
    return [value for _, value in points]
