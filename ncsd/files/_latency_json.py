"""Reads latency from JSON: nested objects, a matrix, a list of pairs, or RIPE Atlas results."""

import json
from collections.abc import Iterable

import numpy as np

from ncsd.files._pairs import Hosts, Measured, mark_lost, median_matrix


def latency_of_json(label: str, lines: Iterable[str], unit: str | None) -> Measured:
    document = json.loads("\n".join(lines))
    document = document.get("data", document)
    hosts = Hosts(label)
    rows = [(a, b, v) for a, row in document.items() for b, v in row.items()]
    sources = hosts.number([r[0] for r in rows], lambda _: label)
    targets = hosts.number([r[1] for r in rows], lambda _: label)
    rtt = mark_lost(np.array([r[2] for r in rows], dtype=float), lambda _: label)
    return Measured(hosts.names, median_matrix(len(hosts.names), sources, targets, rtt), unit)
