"""What a relaxation gives, and what a caller gets."""

from dataclasses import dataclass

import numpy as np

from ncsd.solvers.arrays import Bools, Floats


@dataclass(frozen=True)
class Relaxed:
    """A relaxation's solution: for each sensor a mean position and a variance about it."""

    positions: Floats
    traces: Floats
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Locations:
    """A row for every point, anchors included."""

    positions: Floats
    """Points x 2, or x 3 with heights. NaN where no chain of ranges leads to an anchor."""
    traces: Floats
    """The squared distance over which the ranges leave a point free."""
    trusted: Bools
    anchored: Bools
    """Whether a chain of ranges joins the point to an anchor."""
    method: str
    converged: bool = True
    iterations: int = 0
    noise: float | None = None
    """In the plane: the ranges' relative error, as given or as estimated."""
    offset: float | None = None
    """In the plane: the length that was taken off every range."""
    validation_error: float | None = None
    """On the Earth: the median error in km of anchors that were hidden and found again."""
    misfit: float | None = None
    """In the plane: how far the ranges are off, as a share, if that is so far that nothing is
    trusted."""


def only_anchors(places: Floats, anchored: Bools, method: str) -> Locations:
    is_anchor = np.isfinite(places[:, 0])
    return Locations(places.copy(), np.where(is_anchor, 0.0, np.nan), is_anchor, anchored, method)
