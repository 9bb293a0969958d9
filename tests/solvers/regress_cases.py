"""Independent solvers for the regression tests and benchmarks."""

import numpy as np


def conic_regression(features, targets, mu, intercept=False):
    """The weights and the objective, by CVXPY and Clarabel."""
    import cvxpy as cp

    weights = cp.Variable((features.shape[1], targets.shape[1]))
    constants = np.ones((len(features), 1)) @ cp.Variable((1, targets.shape[1])) if intercept else 0
    misses = cp.multiply(
        np.isfinite(targets), features @ weights + constants - np.nan_to_num(targets)
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misses) / 2 + mu * cp.normNuc(weights)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return weights.value, problem.value


def ridge(features, targets, new):
    """Predictions for new rows, with an intercept and the penalty chosen by leave-one-out."""
    centre, means = features.mean(axis=0), targets.mean(axis=0)
    left, strengths, right = np.linalg.svd(features - centre, full_matrices=False)
    aims = left.T @ (targets - means)

    def left_out(penalty):
        kept = strengths**2 / (strengths**2 + penalty)
        leverage = left**2 @ kept + 1 / len(features)
        return np.sum(((targets - means - (left * kept) @ aims) / (1 - leverage)[:, None]) ** 2)

    penalty = min(strengths[0] ** 2 * np.logspace(-8, 1, 46), key=left_out)
    return (new - centre) @ (right.T * (strengths / (strengths**2 + penalty))) @ aims + means


def related(rows, features, targets, rank=2, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, features))
    weights = rng.standard_normal((features, rank)) @ rng.standard_normal((rank, targets))
    return a, a @ weights + noise * rng.standard_normal((rows, targets))
