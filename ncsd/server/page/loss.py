"""Which of the heat map's pairs are losing probes."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import bdtrc

from ncsd.diagnosis.losses import USUAL
from ncsd.diagnosis.probes import CURRENT_S, Probes
from ncsd.diagnosis.sides import OUTSIDE, across

# On a full heat map at the usual loss, chance marks about one pair or none.
_CHANCE = 1e-4


def lossy_pairs(
    names: Sequence[str], probes: Probes, losses: Sequence[Mapping[str, int]]
) -> list[list[int]]:
    """Each as two places in ``names``, and its probes of the last minute: lost, and in all.

    Most pairs get too few probes to show loss alone, so those between the sides of one of the
    fleet's ``losses`` are lossy whatever their own probes did.
    """
    count, places = len(names), {name: place for place, name in enumerate(names)}
    place_of = np.array([places.get(name, -1) for name in probes.names], np.intp)
    a, b = np.sort([place_of[probes.source], place_of[probes.target]], axis=0)
    used = probes.counted & (probes.age_s <= CURRENT_S) & (a >= 0)
    sent, lost = (
        np.bincount((a * count + b)[which], minlength=count**2).reshape(count, count)
        for which in (used, used & (probes.failures > 0))
    )
    rows, columns = np.triu_indices(count, 1)
    sent, lost = sent[rows, columns], lost[rows, columns]
    lossy = bdtrc(lost - 1, sent, USUAL) < _CHANCE
    for sides in losses:
        lossy |= across(np.array([sides.get(name, OUTSIDE) for name in names]), rows, columns)
    pairs: list[list[int]] = np.column_stack([rows, columns, lost, sent])[lossy].tolist()
    return pairs
