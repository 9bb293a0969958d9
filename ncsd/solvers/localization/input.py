"""Checks measured pairs and anchors, and gives each pair one value."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats, Ints

MAX_POINTS = 20_000
MAX_RANGES = 4_000_000


@dataclass(frozen=True)
class Survey:
    """Distinct pairs with their values, and the points' places, NaN where unknown."""

    ends: Ints
    values: Floats
    places: Floats

    @property
    def is_anchor(self) -> Bools:
        return np.isfinite(self.places[:, 0])

    def anchored(self) -> Bools:
        """The points that a chain of pairs joins to an anchor."""
        shape = (len(self.places), len(self.places))
        links = sparse.csr_array((np.ones(len(self.ends)), tuple(self.ends.T)), shape=shape)
        labels = connected_components(links, directed=False)[1]
        return np.isin(labels, labels[self.is_anchor])


def survey(pairs: ArrayLike, values: ArrayLike, known: ArrayLike, *, least: bool = False) -> Survey:
    """A pair measured several times, in either direction, gets the median or else the least."""
    ends, measured, places = np.asarray(pairs), np.asarray(values, dtype=float), _places(known)
    if measured.ndim != 1 or ends.shape != (len(measured), 2) or ends.dtype.kind not in "iu":
        raise InputError("pairs must have a row of two whole point numbers for each measurement")
    if len(places) > MAX_POINTS or len(measured) > MAX_RANGES:
        raise InputError(
            f"there are {len(places):,} points and {len(measured):,} measurements; "
            f"the limits are {MAX_POINTS:,} and {MAX_RANGES:,}"
        )
    if ((ends < 0) | (ends >= len(places))).any():
        raise InputError(f"pairs must hold point numbers from 0 to {len(places) - 1}")
    if len(wrong := np.flatnonzero((measured < 0) | np.isinf(measured))):
        raise InputError(f"measurement {wrong[0]} is {measured[wrong[0]]:g}")
    low, high = np.sort(ends.astype(np.intp), axis=1).T
    useful = ~np.isnan(measured) & (low != high)
    keys, measured = (low * len(places) + high)[useful], measured[useful]
    ordered = measured[np.lexsort((measured, keys))]
    keys, counts = np.unique(keys, return_counts=True)
    starts = np.cumsum(counts) - counts
    medians = ordered[starts + (counts - 1) // 2] / 2 + ordered[starts + counts // 2] / 2
    ends = np.column_stack(np.divmod(keys, len(places)))
    return Survey(ends, ordered[starts] if least else medians, places)


def check_iterations(limit: int) -> None:
    if limit < 1:
        raise InputError(f"the iteration limit must be at least 1, not {limit}")


def _places(known: ArrayLike) -> Floats:
    places = np.array(known, dtype=float)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"known must be points x 2, not {places.shape}")
    is_anchor = np.isfinite(places).all(axis=1)
    if len(wrong := np.flatnonzero(~is_anchor & ~np.isnan(places).all(axis=1))):
        raise InputError(f"known[{wrong[0]}] must be two finite numbers, or two NaN")
    if not np.any(is_anchor):
        raise InputError("there is no anchor")
    return places
