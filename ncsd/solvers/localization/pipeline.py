"""Positions in the plane: a rough fit, a relaxation, refinement, and the test of trust."""

from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.heights import find_heights, flattened
from ncsd.solvers.localization.input import Survey, check_iterations, survey
from ncsd.solvers.localization.methods import Method, relax
from ncsd.solvers.localization.noise import EXACT, estimate_noise, estimate_offset
from ncsd.solvers.localization.result import Locations, only_anchors
from ncsd.solvers.localization.search import Arrangement, best_layout, first_layout, polish
from ncsd.solvers.localization.trust import trusted_sensors

_MAX_SPAN = 1e9  # in median ranges
_ROUNDS = 3
_FEW_SENSORS = 30
# In median ranges. Errors this large come from a wrong unit or wrong anchors, and not from noise:
# the worst real radio ranges that were tried are off by 0.16.
_WORST_NOISE, _WORST_OFFSET = 0.2, 0.3


def locate(
    pairs: ArrayLike,
    ranges: ArrayLike,
    known: ArrayLike,
    *,
    method: Method = "auto",
    noise: float | None = None,
    offset: float | None = None,
    height: float | None = None,
    refine: bool = True,
    max_iterations: int = 5_000,
    progress: Callable[[int, int], None] | None = None,
) -> Locations:
    """Find points in the plane whose distances match the measured ranges.

    ``known`` is points x 2: an anchor's position, and NaN for each point to be found.
    ``pairs`` has a row of two point numbers for each of the ``ranges``. Repeated measurements of
    a pair are joined by their median, and NaN is ignored.

    ``noise`` is the standard deviation of a range of median length, as a share of it, and
    ``offset`` is a length by which every range is too long. Both are estimated if None.
    Without ``refine``, the positions are the relaxation's own.

    ``known`` may have a third column of heights. The points are then at ``height``, or at heights
    that are estimated if it is None, and the positions have three columns too.
    """
    places = np.asarray(known, dtype=float)
    in_space = places.ndim == 2 and places.shape[1] == 3
    given = survey(pairs, ranges, places[:, :2] if in_space else places)
    _check_options(method, noise, offset)
    check_iterations(max_iterations)
    if height is not None and not (in_space and np.isfinite(height)):
        raise InputError("height must be a length, and needs anchors that have heights")
    if in_space and (np.isfinite(places[:, 2]) != given.is_anchor).any():
        raise InputError("every anchor needs a height, and no other point may have one")
    found = only_anchors(places, given.anchored(), method)
    sensors = np.flatnonzero(found.anchored & ~given.is_anchor)
    if not len(sensors):
        return found
    measured, centre, unit = _normalised(given, sensors)
    lengths = np.linalg.norm(np.subtract(*places[given.ends.T]), axis=1)
    anchor_errors = (given.values - lengths)[np.isfinite(lengths)] / unit

    def tick(share: float) -> None:
        if progress:
            progress(round(10 + 80 * share), 100)

    shift = (offset or 0.0) / unit
    heights, settled = np.zeros(measured.size), np.ones(len(sensors), dtype=bool)
    if in_space:
        heights[len(sensors) :] = places[given.is_anchor, 2] / unit
        if height is None:
            estimate = find_heights(measured.shortened(shift), heights[len(sensors) :])
            heights[: len(sensors)], settled = estimate
        else:
            heights[: len(sensors)] = height / unit
        found.positions[sensors, 2] = heights[: len(sensors)] * unit if height is None else height

    def level_ranges(shift: float) -> RangeGraph:
        shortened = measured.shortened(shift)
        return flattened(shortened, heights) if in_space else shortened

    graph = level_ranges(shift)
    layout = first_layout(graph, noise)
    if noise is None and layout.noise.level >= EXACT and graph.sensors <= _FEW_SENSORS:
        layout = _exact_layout(graph, layout) or layout
    for _ in range(_ROUNDS):
        assumed = layout.noise
        used, relaxed, limits = relax(
            graph, layout.fit.positions, assumed, method, max_iterations, tick
        )
        layout = best_layout(graph, layout, relaxed, noise)
        if offset is None and not shift:
            shift = estimate_offset(graph, layout.fit.positions, layout.noise, anchor_errors)
            if shift:
                graph = level_ranges(shift)
                layout = replace(polish(graph, layout.fit, noise), rivals=layout.rivals)
            if abs(shift) > assumed.level:
                continue
        # A false minimum looks like noise; once out of it, relax again with the true level.
        if assumed.level < EXACT or layout.noise.level > assumed.level / 2:
            break
    found.positions[sensors, :2] = (layout.fit if refine else relaxed).positions * unit + centre
    found.traces[sensors] = relaxed.traces * unit**2
    # An estimated height takes up much of a wrong unit, and leaves less of it to be seen.
    worst = _WORST_NOISE / (2 if in_space and height is None else 1)
    misfit = _gross_misfit(graph, layout, worst, noise, shift if offset is None else 0.0)
    sound = settled & relaxed.converged & (misfit is None)
    found.trusted[sensors] = trusted_sensors(graph, relaxed, layout, limits) & sound
    return replace(
        found,
        method=used,
        noise=layout.noise.level,
        offset=shift * unit,
        converged=relaxed.converged and (layout.fit.converged or not refine),
        iterations=relaxed.iterations,
        misfit=misfit,
    )


def _gross_misfit(
    graph: RangeGraph, layout: Arrangement, worst: float, stated_noise: float | None, shift: float
) -> float | None:
    """The test of trust takes any misfit for noise, so it needs this bound on what noise can be."""
    level = estimate_noise(graph, layout.fit.positions).level
    # Ranges that are far too long put the points far away, so the anchors' span is a measure too.
    scale = min(float(np.linalg.norm(np.ptp(graph.anchors, axis=0))), 1.0) or 1.0
    if level > max(worst * scale, 2 * (stated_noise or 0.0)) or abs(shift) > _WORST_OFFSET:
        return float(np.hypot(level / scale, shift))
    return None


def _exact_layout(graph: RangeGraph, rough: Arrangement) -> Arrangement | None:
    """Among few sensors a false minimum strains every range, and so passes for noise."""
    exact = replace(rough.noise, level=0.0)
    relaxed = relax(graph, rough.fit.positions, exact, "auto", 50, lambda _: None)[1]
    layout = best_layout(graph, rough, relaxed, None)
    return layout if layout.noise.level < EXACT else None


def _check_options(method: str, noise: float | None, offset: float | None) -> None:
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not '{method}'")
    if noise is not None and not 0 <= noise <= 1:
        raise InputError(f"noise is a share of the range, between 0 and 1, not {noise}")
    if not np.isfinite(offset or 0.0):
        raise InputError(f"offset must be a length, not {offset}")


def _normalised(given: Survey, sensors: Ints) -> tuple[RangeGraph, Floats, float]:
    """The graph about the anchors' centre in median ranges, that centre, and that unit."""
    anchors = np.flatnonzero(given.is_anchor)
    numbers = np.full(len(given.places), len(given.places))
    numbers[np.concatenate([sensors, anchors])] = np.arange(len(sensors) + len(anchors))
    tails, heads = np.sort(numbers[given.ends], axis=1).T
    graph = RangeGraph(len(sensors), given.places[anchors], tails, heads, given.values)
    graph = graph.only(tails < len(sensors))
    centre = graph.anchors.mean(axis=0)
    unit = float(np.median(graph.ranges[graph.ranges > 0])) if graph.ranges.any() else 1.0
    if max(graph.ranges.max(), np.abs(graph.anchors - centre).max()) > _MAX_SPAN * unit:
        raise InputError(f"a range or an anchor lies over {_MAX_SPAN:g} median ranges away")
    scaled = replace(graph, anchors=(graph.anchors - centre) / unit, ranges=graph.ranges / unit)
    return scaled, centre, unit
