"""Positioning a target, which decides nothing for itself: who probes it, and where it stands.

The server and the evaluator both follow these steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.limits import ModelName
from ncsd.positioning import selection
from ncsd.positioning.model import correction, geometry
from ncsd.positioning.model.correction import Neighbour
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.position import Position, coord_of, vectors_of
from ncsd.positioning.model.prediction import predict_matrix
from ncsd.solvers.arrays import Floats

PROBERS = 32
# The share of its probers that a target has after each round, and how that round chooses them.
_ROUNDS = ((16 / 32, "random"), (20 / 32, "spread"), (26 / 32, "around"))
# A round ``around`` a target takes one in so many of its nearest. The very nearest alone would be
# the hosts with the quickest access links, and tell little of the others at its site.
_AROUND = 6
_POLISH_STEPS = 15
# Two probers cannot both be near one place if they are this many times, and this much, farther
# from each other than their RTTs to it add up to. Detours make a few such pairs for any host.
_APART, _APART_MS = 1.5, 5.0
_APART_SHARE = 0.1


class Round(NamedTuple):
    """So many more probers: at ``random``, ``spread`` where none is yet, ``around`` it, or the
    ``near`` ones.
    """

    size: int
    how: str


def next_round(has: int, wanted: int = PROBERS) -> Round:
    """For a target that has results from so many probers."""
    for share, how in _ROUNDS:
        if has < (total := round(share * wanted)):
            return Round(total - has, how)
    return Round(max(wanted - has, 0), "near")


def choose(
    step: Round,
    own: Position,
    probers: Sequence[Position],
    candidates: Sequence[Position],
    model: ModelName,
) -> list[int]:
    """The candidates that a round takes, where those that are not ``near`` were drawn at random."""
    if step.how == "random" or not (probers and candidates):
        return list(range(min(step.size, len(candidates))))
    if step.how != "spread":
        order = predict_matrix(candidates, [own], model).rtt_ms[:, 0].argsort(kind="stable")
        if step.how == "around":
            order = order[: _AROUND * step.size]
            order = order[np.linspace(0, len(order) - 1, min(step.size, len(order))).astype(int)]
        return list(order[: step.size].tolist())
    drawn = _coords(candidates[: step.size * selection.RANDOM_CHOICE])
    return selection.least_known(coord_of(own), _coords(probers), drawn, step.size)


def place_target(probers: Sequence[Position], rtt_ms: Floats, rng: np.random.Generator) -> Position:
    """Its position, from those of probers of one epoch and their RTTs to it."""
    vectors = np.array([vectors_of(each) for each in probers])
    evidence = Evidence(_coords(probers), vectors, np.full(len(rtt_ms), np.nan), rtt_ms)
    ranges = evidence.ranges()
    before = coord = geometry.search(ranges, rng)
    for _ in range(_POLISH_STEPS):
        stepped = geometry.step(coord, ranges, polish=True)
        before, coord = coord, geometry.coast(stepped, coord, before)
    nearest = rtt_ms.argsort()[: correction.NEIGHBOURS].tolist()
    neighbours = [Neighbour(probers[at], float(rtt_ms[at])) for at in nearest]
    return evidence.position(probers[0].epoch, coord[0], evidence.factor(), neighbours)


def is_in_many_places(probers: Sequence[Position], rtt_ms: Floats) -> bool:
    """Whether the RTTs fit no one place, as those to an anycast address do not."""
    if (count := len(probers)) < 4:
        return False
    between_ms = predict_matrix(probers, probers).rtt_ms
    between_ms = np.minimum(between_ms, between_ms.T)
    through_ms = rtt_ms[:, None] + rtt_ms
    apart = between_ms > np.maximum(_APART * through_ms, through_ms + _APART_MS)
    np.fill_diagonal(apart, False)
    # The prober with the most such pairs is left out, as its own position may be what is wrong.
    pairs = apart.sum() - 2 * apart.sum(axis=1).max()
    return bool(pairs > _APART_SHARE * (count - 1) * (count - 2))


def _coords(positions: Sequence[Position]) -> Floats:
    return np.array([coord_of(each) for each in positions])
