"""The routing matrix, cut down to the pairs that can carry traffic."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ncsd.solvers.arrays import Bools, Floats, Ints

# Below this many entries, scipy's sparse products cost more in overhead than they save.
_DENSE_ENTRIES = 60_000
_BLOCK_ENTRIES = 4_000_000


@dataclass(frozen=True)
class RoutedNetwork:
    """``shares[l, p]`` of the traffic of pair ``pairs[p]`` crosses link ``l``.

    A pair's number is ``origin * nodes + destination``.
    """

    nodes: int
    pairs: Ints
    shares: sparse.csr_array

    @property
    def origins(self) -> Ints:
        return self.pairs // self.nodes

    @property
    def destinations(self) -> Ints:
        return self.pairs % self.nodes

    @cached_property
    def matrix(self) -> Any:
        """The shares, dense or sparse, whichever multiplies faster."""
        links, pairs = self.shares.shape
        return self.shares.toarray() if links * pairs <= _DENSE_ENTRIES else self.shares

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T if isinstance(self.matrix, np.ndarray) else self.shares.T.tocsr()

    def only(self, links: Bools) -> "RoutedNetwork":
        """The same pairs, seen through some of the links."""
        return RoutedNetwork(self.nodes, self.pairs, self.shares[np.flatnonzero(links)])

    def carry(self, traffic: Floats) -> Floats:
        """The loads that one interval's traffic, or a row for each interval, puts on the links."""
        loads: Floats = (self.matrix @ traffic.T).T
        return loads

    def along_paths(self, per_link: Floats) -> Floats:
        """For each pair, the sum of a value over its path; also row by row."""
        sums: Floats = (self.transposed @ per_link.T).T
        return sums

    def gram(self, per_pair: Floats) -> Floats:
        """R diag(per_pair) R'."""
        product = (self.matrix * per_pair) @ self.transposed
        dense: Floats = product if isinstance(product, np.ndarray) else product.toarray()
        return dense

    def path_forms(self, square: Floats) -> Floats:
        """The diagonal of R' square R."""
        step = max(1, _BLOCK_ENTRIES // len(square))
        blocks = (self.transposed[at : at + step] for at in range(0, len(self.pairs), step))
        return np.concatenate([(block * (block @ square)).sum(axis=1) for block in blocks])

    def typical(self, loads: Floats) -> float:
        """What each pair would send if all sent the same."""
        return float(loads.sum() / self.shares.data.sum())
