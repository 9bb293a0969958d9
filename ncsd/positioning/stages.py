"""The stages of a join, which the daemon and the evaluator both follow."""

from typing import NamedTuple


class Stage(NamedTuple):
    """A host adds references, probes and moves, and ends the stage with a new position.

    ``random`` and ``near`` are the shares of its references that it has of each kind by then.
    The stage lasts ``probes`` in a daemon, and ``steps`` steps of all hosts in the evaluator.
    ``search`` tries several starts for the coord, ``factor`` solves RNC, and ``polish`` is as in
    ``geometry.step``, with near references' measurements borrowed too.
    """

    random: float
    near: float
    probes: int
    search: bool = False
    factor: bool = False
    polish: bool = False
    steps: int = 6

    def quota(self, references: int, model: str) -> tuple[int, int]:
        """How many random and near references the host has in this stage."""
        if model == "rnc":
            return references, 0
        near = round(self.near * references)
        return max(1, round((self.random + self.near) * references) - near), near


STAGES = (
    Stage(16 / 32, 0, 0, search=True, factor=True, steps=0),
    Stage(20 / 32, 0, 40),
    Stage(24 / 32, 0, 48, search=True),
    Stage(24 / 32, 3 / 32, 56),
    Stage(24 / 32, 6 / 32, 56),
    Stage(24 / 32, 8 / 32, 64, search=True, factor=True),
    Stage(24 / 32, 8 / 32, 96, polish=True, steps=15),
    Stage(24 / 32, 8 / 32, 112, factor=True, polish=True, steps=15),
)

# Where a host starts again when all its RTTs have changed.
MOVED = len(STAGES) - 3
# What a host at rest goes through when its position no longer fits what it measures.
REFIT = STAGES[-1]._replace(probes=64)
