"""Which sets of candidates are allowed: their size, the pinned ones, and the spread over groups."""

from collections.abc import Sequence

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Ints

BARRED = -1


class Rules:
    """``groups`` numbers each candidate's group from 0, or is ``BARRED`` unless it is pinned.

    The groups' shares of the ``k`` differ by at most one, but for a group that runs out of
    candidates or has more of them pinned. The allowed sets are thus the bases of a matroid: any
    can be reached from any other by swaps, and taking the nearest that fits never leads astray.
    A list of ``chosen`` candidates starts with the pinned ones.
    """

    def __init__(self, k: int, groups: Ints, pinned: Sequence[int] = ()) -> None:
        self.k, self.pinned = k, list(pinned)
        self._groups = groups - BARRED
        sizes = np.bincount(self._groups, minlength=1)
        held = np.bincount(self._groups[self.pinned], minlength=len(sizes))
        sizes[0] = held[0]
        if len(self.pinned) > k:
            raise InputError(f"{len(self.pinned)} hosts are pinned, which is more than k = {k}")
        if sizes.sum() < k:
            raise InputError(f"k is {k}, but the candidates are only {sizes.sum()}")
        level = next(level for level in range(k + 1) if np.clip(level, held, sizes).sum() >= k)
        self._least, self._most = np.clip(level - 1, held, sizes), np.clip(level, held, sizes)

    def additions(self, chosen: list[int]) -> Bools:
        """The candidates that can be taken next."""
        held = self._held(chosen)
        owed = np.maximum(self._least - held, 0)
        has_room = held < self._most if owed.sum() < self.k - len(chosen) else owed > 0
        allowed: Bools = has_room[self._groups]
        allowed[chosen] = False
        return allowed

    def swaps(self, chosen: list[int]) -> Bools:
        """As [place in ``chosen``, candidate]: whether the second can replace the first."""
        held, own = self._held(chosen), self._groups[chosen, None]
        allowed: Bools = (held > self._least)[own] & (held < self._most)[self._groups]
        allowed |= own == self._groups
        allowed[:, chosen] = allowed[: len(self.pinned)] = False
        return allowed

    def _held(self, chosen: list[int]) -> Ints:
        return np.bincount(self._groups[chosen], minlength=len(self._most))
