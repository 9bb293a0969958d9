"""Synthetic backbones and an independent SLRR, for the traffic tests and benchmarks."""

import numpy as np

from ncsd.solvers.traffic import route_links


def nmae(estimate, truth):
    return float(np.abs(estimate - truth).sum() / truth.sum())


def silenced(traffic, share):
    """The traffic without the pairs of smallest mean, and the S x S table of those pairs."""
    silent = np.zeros(traffic.shape[1], dtype=bool)
    silent[np.argsort(traffic.mean(axis=0), kind="stable")[: int(share * len(silent))]] = True
    nodes = round(len(silent) ** 0.5)
    return np.where(silent, 0.0, traffic.astype(float)), silent.reshape(nodes, nodes)


def backbone(nodes=8, links=22, silent_share=0.5, intervals=96, seed=0):
    """A random tree with extra links, and heavy-tailed traffic with a daily cycle."""
    rng = np.random.default_rng(seed)
    tree = [(node, int(rng.integers(node))) for node in range(1, nodes)]
    ends = {*tree, *((b, a) for a, b in tree)}
    while len(ends) < links:
        ends.add(tuple(map(int, rng.choice(nodes, 2, replace=False))))
    routing = route_links(sorted(ends), weights=rng.uniform(1, 2, links))
    silent = (rng.random((nodes, nodes)) < silent_share) | np.eye(nodes, dtype=bool)
    masses = rng.lognormal(0, 0.7, nodes)
    means = (np.outer(masses, masses) * rng.lognormal(0, 1, silent.shape) * ~silent).ravel()
    day = 1 + 0.4 * np.sin(np.arange(intervals) * 2 * np.pi / 96)
    return routing, np.outer(day, means) * rng.lognormal(0, 0.15, (intervals, nodes**2)), silent


def conic_slrr(routing, loads, silent, pulls):
    """The SLRR model as the paper states it; ``pulls`` has (weight, earlier estimate) pairs."""
    import cvxpy as cp

    nodes = len(silent)
    active = ~silent.ravel() & (routing.sum(axis=0) > 0)
    unit = loads.sum() / routing[:, active].sum() * np.sqrt(active.sum())
    x = cp.Variable(nodes * nodes, nonneg=True)
    cost = cp.normNuc(cp.reshape(x, (nodes, nodes), order="C"))
    cost += sum(weight * cp.sum_squares(x - earlier / unit) for weight, earlier in pulls)
    problem = cp.Problem(cp.Minimize(cost), [routing @ x == loads / unit, x[~active] == 0])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    return x.value * unit
