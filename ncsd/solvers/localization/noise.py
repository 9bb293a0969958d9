"""How large the ranges' errors are, judged from the residuals of a fit."""

from dataclasses import dataclass

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.linear import solver
from ncsd.solvers.localization.refine import jacobian

EXACT = 1e-5  # below this, errors are only those of rounding
_MEDIAN_TO_DEVIATION = 1.4826
_ENOUGH_SPARE = 30  # ranges beyond the unknowns, to tell the errors' kind and their outliers
_CLEAR_EVIDENCE = 5.0  # in log likelihood
_SHORTEST = 0.3  # a range is taken to be no more exact than one this long
_OUTLIER = 4.0  # deviations
_SPARE_FOR_OFFSET = 10
_CLEAR_OFFSET = 2.0  # standard errors


@dataclass(frozen=True)
class Noise:
    """An edge's standard deviation is ``level * shape``, in a unit where the median range is 1."""

    level: float
    shape: Floats

    @property
    def deviations(self) -> Floats:
        return self.level * self.shape

    def weights(self, graph: RangeGraph, positions: Floats) -> Floats:
        """For least squares. An error of many deviations counts less the larger it is."""
        if _spare(graph) < _ENOUGH_SPARE:
            return self.shape**-2
        sizes = np.abs(graph.residuals(positions)) / (
            _OUTLIER * max(self.level, EXACT) * self.shape
        )
        weights: Floats = (self.shape * np.maximum(sizes, 1.0)) ** -2
        return weights


def estimate_noise(graph: RangeGraph, positions: Floats) -> Noise:
    """Errors are of one size, unless they clearly grow with the range."""
    shape = np.ones(len(graph.ranges))
    # A sensor with two ranges can always meet them, and so says nothing of their errors.
    checked = np.append(graph.degrees > 2, np.ones(len(graph.anchors), dtype=bool))
    telling = checked[graph.tails] & checked[graph.heads]
    if not telling.any():
        return Noise(0.0, shape)
    errors, spare = np.abs(graph.residuals(positions))[telling] + 1e-300, _spare(graph)
    if spare < _ENOUGH_SPARE:
        return Noise(float(np.sqrt(np.sum(errors**2) / max(spare, 1))), shape)
    growing = np.hypot(graph.ranges, _SHORTEST) / np.hypot(1, _SHORTEST)
    errors = np.minimum(errors, np.quantile(errors, 0.95))
    gain = (
        np.log(errors.mean() / (errors / growing[telling]).mean()) - np.log(growing[telling]).mean()
    )
    if gain * len(errors) > _CLEAR_EVIDENCE:
        shape = growing
    level = _MEDIAN_TO_DEVIATION * np.median(errors / shape[telling])
    return Noise(float(level * np.sqrt(max(len(errors) / spare, 1.0))), shape)


def _spare(graph: RangeGraph) -> int:
    return int(len(graph.ranges) - np.minimum(graph.degrees, 2).sum())


def estimate_offset(
    graph: RangeGraph, positions: Floats, noise: Noise, anchor_errors: Floats
) -> float:
    """A length by which all ranges are too long, such as a radio's own delay.

    Only the part of an offset that moving the sensors cannot imitate is evidence for it.
    The estimate is shrunk by its own doubt, to 0 where it could be chance.
    """
    spare = _spare(graph) + len(anchor_errors) - 1
    if noise.level < EXACT or spare < _SPARE_FOR_OFFSET:
        return 0.0
    roots = np.sqrt(noise.weights(graph, positions))
    slopes = jacobian(graph, positions) * roots[:, None]
    telling = roots - slopes @ solver(slopes.T @ slopes, 1e-9)(slopes.T @ roots)
    # Anchors may have been surveyed badly, or not measured at all but filled in.
    usable = anchor_errors[np.abs(anchor_errors) < 10 * noise.level]
    telling = np.concatenate([telling, np.ones(len(usable))])
    errors = np.concatenate([-roots * graph.residuals(positions), usable])
    evidence = float(telling @ telling) + 1e-12
    offset = float(telling @ errors) / evidence
    variance = np.sum((errors - offset * telling) ** 2) / spare / evidence
    doubt = float(_CLEAR_OFFSET**2 * variance)
    return offset - doubt / offset if offset**2 > doubt else 0.0
