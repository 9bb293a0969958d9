"""Finding the nodes that may be beside a target, which its position alone would miss.

Such a node is about as far from each of the target's probers as the target is, and the fleet has
measured much of that already.
"""

import heapq
from collections.abc import Mapping, Sequence

import numpy as np

from ncsd.positioning import ModelName
from ncsd.service.distances import Distances
from ncsd.service.records import Record

_PROBERS = 24
_MOST_COMPARED = 256


def lookalikes(
    target: Record,
    candidates: Sequence[Record],
    known: Mapping[str, Record],
    distances: Distances,
    model: ModelName,
) -> list[Record]:
    """The first few hundred of the candidates that are not its probers, the most alike first."""
    probers = distances.memory.steady(target)
    measured = [(rtt_ms, name) for name, rtt_ms in probers.items() if rtt_ms and name in known]
    others = [each for each in candidates if each.name not in probers][:_MOST_COMPARED]
    if not (measured and others):
        return []
    rtt_ms, names = zip(*heapq.nsmallest(_PROBERS, measured), strict=True)
    theirs_ms = distances.table([known[name] for name in names], model, to=others).rtt_ms
    apart_ms = np.ma.masked_invalid(np.abs(theirs_ms - np.array(rtt_ms)[:, None])).mean(axis=0)
    return [others[at] for at in apart_ms.filled(np.inf).argsort(kind="stable").tolist()]
