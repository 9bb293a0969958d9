"""Chooses a relaxation, runs it within its limits, and says how small a trusted trace is."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats
from ncsd.solvers.localization import relaxations
from ncsd.solvers.localization.descent import solve_descent
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.moments import solve_moments
from ncsd.solvers.localization.noise import EXACT, Noise
from ncsd.solvers.localization.result import Relaxed
from ncsd.solvers.localization.trust import trace_limits

Method = Literal["auto", "sdp", "esdp", "sos", "rho-sdp", "rho-esdp", "descent"]

_SLACK_IN_DEVIATIONS = 2.0
_LEAST_BARRIER_NOISE = 1e-4  # the barrier needs some room, even between exact ranges
_LEAST_BARRIER_SLACK = 0.3  # of the median; a much stiffer range locks its two ends together
_TRACE_FLOOR = 1e-6  # what the solver leaves of a zero trace
_SOS_TRACE_FLOOR = 1e-4  # its objective is the error squared, so its traces fall more slowly
# Work is the sum over blocks of the cube of their entries; 1e9 takes a few seconds.
_QUICK_SDP_WORK, _MAX_SDP_WORK = 3e9, 3e11
_QUICK_SDP_SENSORS = 500
_MAX_CLIQUE = 100
_QUICK_EDGES = {"esdp": 20_000, "rho-esdp": 1_000}
_MAX_EDGES = {"esdp": 100_000, "rho-esdp": 50_000, "sos": 3_000}


def relax(
    graph: RangeGraph,
    start: Floats,
    noise: Noise,
    method: Method,
    max_iterations: int,
    tick: Callable[[float], None],
) -> tuple[Method, Relaxed, Floats]:
    """The method used, its solution, and the largest trace at which to trust each sensor.

    Large graphs are thinned first. That only loosens a relaxation, so trust stays sound.
    """
    keep = graph.thinning()
    # A gross error would squeeze the traces around it; it is given the room that it needs.
    outlying = np.where(noise.weights(graph, start) < noise.shape**-2, graph.residuals(start), 0.0)
    graph, shape, outlying = graph.only(keep), noise.shape[keep], np.abs(outlying[keep])
    cliques = (
        relaxations.clique_blocks(graph, _MAX_CLIQUE)
        if method in ("auto", "sdp", "rho-sdp")
        else None
    )
    if method == "auto":
        method = _choose(graph, _work(cliques), noise.level < EXACT)
    _refuse_too_large(method, graph, _work(cliques))

    has_barrier = method in ("rho-esdp", "descent")
    level = max(noise.level, _LEAST_BARRIER_NOISE * has_barrier)
    slack = _squared(graph.ranges, _SLACK_IN_DEVIATIONS * level * shape)
    slack = np.maximum(slack, has_barrier * _LEAST_BARRIER_SLACK * np.median(slack))
    given = np.maximum(slack, _squared(graph.ranges, outlying))
    if not has_barrier and method != "rho-sdp":
        given = slack * (noise.level < EXACT)
    task = relaxations.Task(graph, start, given, max_iterations, tick)
    if method == "sos":
        return method, solve_moments(task), trace_limits(graph, slack, _SOS_TRACE_FLOOR)
    if has_barrier:
        relaxed = solve_descent(task) if method == "descent" else relaxations.solve_centre(task)
    else:
        blocks = cliques if cliques and method != "esdp" else relaxations.edge_blocks(graph)
        relaxed = relaxations.solve_semidefinite(task, blocks)
    return method, relaxed, trace_limits(graph, slack, _TRACE_FLOOR)


def _squared(ranges: Floats, errors: Floats) -> Floats:
    """What errors in the ranges make of their squares."""
    return errors * (2 * ranges + errors)


def _work(cliques: list[relaxations.Block] | None) -> float:
    return sum(((len(c) + 2) * (len(c) + 3) / 2) ** 3 for c in cliques) if cliques else np.inf


def _choose(graph: RangeGraph, sdp_work: float, exact: bool) -> Method:
    """The tightest relaxation that is quick, with slack if the ranges are noisy."""
    if sdp_work <= _QUICK_SDP_WORK and graph.sensors <= _QUICK_SDP_SENSORS:
        return "sdp" if exact else "rho-sdp"
    by_edges: Method = "esdp" if exact else "rho-esdp"
    return by_edges if len(graph.ranges) <= _QUICK_EDGES[by_edges] else "descent"


def _refuse_too_large(method: Method, graph: RangeGraph, sdp_work: float) -> None:
    if method in ("sdp", "rho-sdp") and sdp_work > _MAX_SDP_WORK:
        raise InputError(
            f"{graph.sensors:,} points joined this densely are too many for {method}: "
            f"use {method.replace('sdp', 'esdp')} or descent"
        )
    if graph.inner.sum() > _MAX_EDGES.get(method, np.inf):
        raise InputError(
            f"{method} takes up to {_MAX_EDGES[method]:,} ranges between unknown points, "
            f"and these need {graph.inner.sum():,}: use descent"
        )
