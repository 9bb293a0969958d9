"""A node's RTTs and loss to each group of hosts, from its references."""

from collections.abc import Iterator, Sequence

import numpy as np

from ncsd.diagnosis.summaries import MAX_METRIC_GROUPS, groups_by, usual_key
from ncsd.service.directory import Directory
from ncsd.wire.answers import Reference
from ncsd.wire.watch import GroupSummary


def summarize(
    own_tags: Sequence[str], references: Sequence[Reference], known: Directory, key: str | None
) -> Iterator[GroupSummary]:
    held = [each for each in references if each.name in known.records]
    tags = [known.records[each.name].tags for each in held]
    key = key or usual_key([own_tags, *tags])
    own, (values, groups) = groups_by(key, [own_tags])[0], groups_by(key, tags, MAX_METRIC_GROUPS)
    for place, value in enumerate(values):
        members = [each for each, group in zip(held, groups, strict=True) if group == place]
        live = [each for each in members if each.rtt_ms is not None]
        probes = sum(each.probes or 0 for each in live)
        lost = sum(each.loss * (each.probes or 0) for each in live)
        low, median, p90, high = _quantiles([each.rtt_ms for each in live], 0, 0.5, 0.9, 1)
        yield GroupSummary.model_validate(
            {"from": own[0] if own else None, "to": value, "pairs": len(members)}
            | {"min_ms": low, "median_ms": median, "p90_ms": p90, "max_ms": high}
            | {"measured": len(members), "unreachable": len(members) - len(live), "suspect": 0}
            | {"loss": lost / probes if probes else None, "probes": probes}
            | {"jitter_ms": _quantiles([each.jitter_ms for each in live], 0.5)[0]}
        )


def _quantiles(values: Sequence[float | None], *shares: float) -> list[float | None]:
    known = [value for value in values if value is not None]
    return list(np.quantile(known, shares).tolist()) if known else [None] * len(shares)
