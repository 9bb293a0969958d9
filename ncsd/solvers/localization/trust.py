"""Decides which positions the ranges really fix."""

import numpy as np
from scipy import sparse

from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.linear import solver
from ncsd.solvers.localization.noise import EXACT
from ncsd.solvers.localization.refine import jacobian, least_squares, mirror_images
from ncsd.solvers.localization.result import Relaxed
from ncsd.solvers.localization.search import Arrangement

_TRACE_IN_SLACKS = 30.0
_MAX_TRACE = 1.0  # however noisy the ranges: a spread of one median range
_MIRROR_ODDS = 16.0  # in chi-squared: the image must fit worse by four deviations
_MISFIT = 3.0  # deviations
_STRESSES = 6
_KERNEL = 1e-9  # eigenvalues below this count as zero
_LOOSE = 1e-3
_SHAKES = 16
_MAX_GAIN = 10.0  # from the error of a range to that of a position
_HARMLESS = 0.01  # of the median range


def trace_limits(graph: RangeGraph, slack: Floats, floor: float) -> Floats:
    """The largest trace that slack alone would give each sensor."""
    limits = floor + _TRACE_IN_SLACKS * graph.per_sensor(slack) / graph.degrees
    return np.minimum(limits, _MAX_TRACE)


def trusted_sensors(
    graph: RangeGraph, relaxed: Relaxed, layout: Arrangement, limits: Floats
) -> Bools:
    """The trace test, and the checks for what slack hides from it.

    The position must be the one that the relaxation vouches for, meet most of its own ranges,
    meet them clearly better than its mirror image or any rival layout does, and be in no part
    that could flip or bend.
    """
    positions, noise = layout.fit.positions, layout.noise
    level = max(noise.level, EXACT)
    trusted = relaxed.traces <= limits
    trusted &= np.sum((positions - relaxed.positions) ** 2, axis=1) <= limits

    fitting = np.abs(graph.residuals(positions)) <= _MISFIT * level * noise.shape
    trusted &= graph.per_sensor(fitting.astype(float)) >= np.maximum(3, graph.degrees * 2 / 3)

    weights = noise.weights(graph, positions)
    images, costs = mirror_images(graph, positions, weights)
    own = graph.per_sensor(weights * graph.residuals(positions) ** 2)
    elsewhere = np.linalg.norm(images - positions, axis=1) > _MISFIT * level
    trusted &= ~elsewhere | (costs - own >= _MIRROR_ODDS * level**2)

    for start in layout.rivals:
        rival = least_squares(graph, start, weights).positions
        moved = np.linalg.norm(rival - positions, axis=1) > _MISFIT * level
        worse = weights * (graph.residuals(rival) ** 2 - graph.residuals(positions) ** 2)
        trusted &= ~moved | (graph.over_groups(moved, worse) >= _MIRROR_ODDS * level**2)

    undisputed = graph.only(weights > noise.shape**-2 / 2)
    return trusted & ~_loose(undisputed.only(undisputed.thinning()), positions, level)


def _loose(graph: RangeGraph, positions: Floats, level: float) -> Bools:
    """The sensors that magnify the noise, or could be elsewhere even at exact lengths.

    A stress is a force along each edge that leaves every sensor at rest. Other layouts with the
    same lengths are at rest under the same stresses (Connelly, "Generic global rigidity"), so a
    sensor is fixed if the kernel that their matrices share is zero there.
    """
    rng, count = np.random.default_rng(0), len(graph.ranges)
    slopes = jacobian(graph, positions)
    fit = solver(slopes.T @ slopes, 1e-10)
    eye = sparse.eye_array(graph.size, graph.sensors, format="csr")
    differences = eye[graph.tails] - eye[graph.heads]
    lengths = np.maximum(np.linalg.norm(graph.offsets(positions), axis=1), 0.01)
    squares = sparse.csr_array((graph.sensors, graph.sensors))
    for forces in rng.standard_normal((_STRESSES, count)):
        for _ in range(2):
            forces -= slopes @ fit(slopes.T @ forces)
        stress = differences.T @ (differences * (forces / lengths)[:, None])
        squares += stress @ stress
    invert = solver(squares, _KERNEL)
    probes = rng.standard_normal((_STRESSES, graph.sensors))
    for _ in range(2):
        probes = np.array([_KERNEL * invert(probe) for probe in probes])
    shakes = np.array([fit(slopes.T @ errors) for errors in rng.standard_normal((_SHAKES, count))])
    gains = np.sqrt(np.mean(shakes**2, axis=0).reshape(-1, 2).sum(axis=1))
    loose: Bools = np.abs(probes).max(axis=0) > _LOOSE
    loose |= (gains > _MAX_GAIN) & (gains * level > _HARMLESS)
    return loose
