"""The traffic that explains one interval's loads and is nearest to a prior in relative entropy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.network import RoutedNetwork

MAX_NEWTON_STEPS = 200
_TOLERANCE = 1e-7
_MAX_LOG_GROWTH = 5.0  # of a pair in one step, beyond the largest load


@dataclass(frozen=True)
class IntervalFit:
    traffic: Floats
    converged: bool
    iterations: int


def fit_entropy(
    network: RoutedNetwork,
    loads: Floats,
    errors: Floats,
    prior: Floats,
    *,
    dispersion: float | None = None,
    looseness: Floats | float = 1.0,
    max_iterations: int = MAX_NEWTON_STEPS,
) -> IntervalFit:
    """Minimise KL(x, prior) / (dispersion * looseness) + |(R x - loads) / errors|^2 / 2.

    ``dispersion`` is a pair's variance over its mean, by default what a typical pair sends.
    ``looseness`` scales it for each pair. The solution is x = prior * exp(looseness * R' p), and
    Newton's method finds the link prices p.
    """
    idle = loads <= 0
    prior = np.where(network.along_paths(idle.astype(float)) > 0, 0.0, prior)
    if not network.carry(prior).any():
        return IntervalFit(np.zeros(len(prior)), True, 0)
    slack = np.where(idle, 1.0, errors**2 / (dispersion or network.typical(loads)))
    with np.errstate(divide="ignore"):
        logs = np.log(prior * (loads.sum() / network.carry(prior).sum()))
    prices = np.zeros(len(loads))
    for iteration in range(max_iterations + 1):
        traffic = np.exp(logs)
        shortfall = loads - network.carry(traffic) - slack * prices
        converged = bool(np.all(np.abs(shortfall) <= _TOLERANCE * (loads + loads.mean())))
        if converged or iteration == max_iterations:
            break
        curvature = network.gram(traffic * looseness)
        curvature.flat[:: len(loads) + 1] = curvature.diagonal() * (1 + 1e-12) + slack
        step = cho_solve(cho_factor(curvature, check_finite=False), shortfall, check_finite=False)
        change = looseness * network.along_paths(step)
        slope, bend = float(shortfall @ step), float(slack @ step**2)
        length = _step_length(logs, change, looseness, slope, bend, loads.max())
        prices += length * step
        logs += length * change
    return IntervalFit(traffic, converged, iteration)


def _step_length(
    logs: Floats, change: Floats, looseness: Floats | float, slope: float, bend: float, peak: float
) -> float:
    """Halve the step until the dual objective gains a fair part of what its slope promises."""
    rising = change > 1e-9
    room = np.maximum(np.log(peak) - logs[rising], 0.0) + _MAX_LOG_GROWTH
    length = float(np.min(room / change[rising], initial=1.0))
    traffic = np.exp(logs)
    while length > 1e-14:
        move = length * change
        # Written without the terms that cancel, so that it stays exact near the solution.
        excess = np.where(
            move < 1,
            traffic * (np.expm1(np.minimum(move, 1)) - move),
            np.exp(logs + move) - traffic * (1 + move),
        )
        if np.sum(excess / looseness) + length**2 * bend / 2 <= 0.9 * length * slope:
            break
        length /= 2
    return length
