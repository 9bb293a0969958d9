"""Which side of a cut each target is on.

A target sends no probes, and may stop answering for reasons of its own. So the sides are found from
nodes alone, and a target is then put with the one side that still reaches it.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ncsd.diagnosis.incidents import by_place
from ncsd.diagnosis.probes import Probes
from ncsd.diagnosis.sides import OUTSIDE
from ncsd.solvers.arrays import Bools

# A cut's start is known to within about this long.
_DATED_S = 3.0


def target_sides(
    sides: Mapping[str, int], age_s: float, probes: Probes, is_target: Bools
) -> Iterator[tuple[str, int]]:
    """Another side must have lost its probes since the cut began. Where no other side probes the
    target, it is taken to be with its nearest prober.
    """
    side_of = by_place(dict(sides), probes)
    last = probes.last(is_target[probes.target])
    last = last[last >= 0]
    last = last[probes.target[last].argsort(kind="stable")]
    targets, starts = np.unique(probes.target[last], return_index=True)
    for target, own in zip(targets.tolist(), np.split(last, starts)[1:], strict=True):
        side, answered = side_of[probes.source[own]], probes.failures[own] == 0
        since = (probes.age_s[own] < age_s - _DATED_S) & (side != OUTSIDE)
        if len(reaching := set(side[since & answered].tolist())) != 1:
            continue
        (found,) = reaching
        others = (side != found) & (side != OUTSIDE)
        nearest = side[np.where(answered, probes.rtt_ms[own], np.inf).argmin()]
        if (others & since).any() or (nearest == found and not others.any()):
            yield probes.names[target], found
