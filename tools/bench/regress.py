"""Multi-task regression: agreement with a conic solver, and accuracy beside ridge."""

import numpy as np

from ncsd.solvers.multitask import regress
from tests.solvers.regress_cases import conic_regression, related, ridge
from tests.support import measured
from tools.bench._harness import benchmark, report


@benchmark
def conic():
    """Both methods beside CVXPY and Clarabel, on 40 rows, 25 features and 8 targets."""
    features, targets = related(40, 25, 8)
    exact, _ = conic_regression(features, targets, 10.0)
    for method in ("papg", "dagp"):
        weights = regress(features, targets, mu=10.0, method=method).weights
        distance = np.linalg.norm(weights - exact) / np.linalg.norm(exact)
        report(f"{method}: relative distance of the weights", float(distance))


def _rtts(name):
    """The hosts that reached nearly all others; their few gaps are filled through a third host."""
    with np.load(measured(f"rtt/{name}.npz")) as data:
        rtt = np.fmin(data["rtt"], data["rtt"].T).astype(float)
    hosts = np.isfinite(rtt).mean(axis=1) > 0.9
    rtt = rtt[np.ix_(hosts, hosts)]
    for a, b in np.argwhere(np.isnan(rtt)):
        rtt[a, b] = np.nanmin(rtt[a] + rtt[:, b])
    return rtt


@benchmark
def rtt():
    """log RTT to 60 outside targets from log RTT to 32 landmarks; median relative error."""
    for name in ("planetlab490", "wonder242", "ripe-europe224"):
        logs = np.log(np.maximum(_rtts(name), 0.01))
        for share in (1.0, 0.2):
            errors = [_rtt_errors(logs, share, np.random.default_rng(seed)) for seed in range(5)]
            ours, baseline = np.mean(errors, axis=0).tolist()
            report(f"{name}, 80 hosts each measure {share:.0%} of the targets", ours)
            report("  ridge", baseline)


def _rtt_errors(logs, share, rng):
    marks, outside, known, new = np.split(rng.permutation(len(logs)), [32, 92, 172])
    a, b = logs[np.ix_(known, marks)], logs[np.ix_(known, outside)]
    rows, truth = logs[np.ix_(new, marks)], logs[np.ix_(new, outside)]
    seen = rng.random(b.shape) < share
    ours = regress(a, np.where(seen, b, np.nan), intercept=True).predict(rows)
    if seen.all():
        baseline = ridge(a, b, rows)
    else:
        baseline = np.hstack([ridge(a[s], b[s][:, [t]], rows) for t, s in enumerate(seen.T)])
    return [np.median(np.abs(np.expm1(guess - truth))) for guess in (ours, baseline)]
