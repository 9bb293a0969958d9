"""GROUSE: the paper's cases, and measured data."""

import numpy as np
from scipy.linalg import expm

from ncsd.solvers.grouse import Tracker
from ncsd.solvers.grouse.filler import Filler, ranks_to_try
from tests.solvers import low_rank_cases as cases
from tests.support import measured
from tools.bench._harness import benchmark, report
from tools.bench.completion import traffic_samples

N, D, SEEN = 700, 10, 0.17


def flags(tracker, rows):
    return [index for index, row in enumerate(rows) if tracker.update(row).changed]


@benchmark
def paper():
    """n = 700, d = 10, 17% seen, the default step: the worst of five seeds."""
    needed = []
    for seed in range(5):
        rng, tracker = np.random.default_rng(100 + seed), Tracker(N, D, seed=seed)
        truth = cases.subspace(rng, N, D)
        while not cases.distance(tracker.basis, truth) < 1e-6 and tracker.vectors < 10_000:
            flags(tracker, cases.vectors(rng, truth, 10, SEEN))
        needed.append(tracker.vectors)
    report("vectors to a subspace error of 1e-6", max(needed))

    spin, first = np.triu(rng.normal(size=(N, N)), 1), truth
    rotation, lags = expm(1e-5 * (spin - spin.T)), []
    for _ in range(4000):
        truth = rotation @ truth
        tracker.update(cases.vectors(rng, truth, 1, SEEN)[0])
        lags.append(cases.distance(tracker.basis, truth))
    report("rotating by 1e-5 a vector: error, at its worst", max(lags))
    report("  error of a tracker that stood still", cases.distance(first, truth))


@benchmark
def changes():
    """The same, with a new subspace every 3,500 vectors, ten times."""
    for noise in (0, 1e-3, 1e-2):
        rng, tracker, delays, false, errors = np.random.default_rng(1), Tracker(N, D), [], 0, []
        for part in range(11):
            truth = cases.subspace(rng, N, D)
            raised = flags(tracker, cases.vectors(rng, truth, 3500, SEEN, noise))
            delays += [raised.pop(0) + 1 if raised else 3500] if part else []
            false += len(raised)
            errors.append(cases.distance(tracker.basis, truth))
        report(f"noise {noise}: longest wait for a flag", max(delays), "vectors")
        report("  false alarms in 10,000", 1e4 * false / tracker.vectors)
        report("  error before the next change", np.max(errors))


@benchmark
def million():
    """A million noisy updates at n = 700, d = 10."""
    rng, tracker, worst = np.random.default_rng(2), Tracker(N, D), 0.0
    truth = cases.subspace(rng, N, D)
    while tracker.vectors < 1_000_000:
        flags(tracker, cases.vectors(rng, truth, 999, SEEN, 1e-3))
        worst = np.maximum(worst, cases.skew(tracker.basis))  # which keeps a NaN
    report("|U'U - I|, at its worst", worst)
    report("false alarms", tracker.changes)


def papers_grouse(sample, rank, eta, seed):
    """Algorithm 1 as published, with a constant step in the data's own units."""
    u, filled = cases.subspace(np.random.default_rng(seed), sample.shape[1], rank), []
    for vector in sample:
        seen = ~np.isnan(vector)
        w = np.linalg.lstsq(u[seen], vector[seen])[0]
        p = u @ w
        r = np.nan_to_num(vector - p)
        filled.append(p + r)
        if (sigma := (norm_r := np.linalg.norm(r)) * (norm_w := np.linalg.norm(w))) > 0:
            move = np.sin(sigma * eta) * r / norm_r + (np.cos(sigma * eta) - 1) * p / norm_w
            u = u + np.outer(move, w / norm_w)
    return np.array(filled)


@benchmark
def chlorine():
    """Rank 6, 20% seen, one pass: the relative error of the hidden entries, mean of three seeds."""
    truth = np.load(measured("streams/chlorine.npz"))["data"].astype(float)
    samples = [cases.hide(truth, 0.2, np.random.default_rng(seed)) for seed in range(3)]

    def mean_error(fill):
        errors = [cases.unseen_error(fill(s, i), truth, s) for i, s in enumerate(samples)]
        return float(np.mean(errors))

    def ours(**options):
        def fill(sample, seed):
            tracker = Tracker(166, 6, seed=seed, **options)
            return np.array([tracker.update(row).filled for row in sample])

        return mean_error(fill)

    constant = min(ours(step="constant", rate=rate) for rate in np.geomspace(0.02, 4, 16))
    published = min(
        mean_error(lambda sample, seed, eta=eta: papers_grouse(sample, 6, eta, seed))
        for eta in np.geomspace(1e-3, 1, 19)
    )
    report("the best of 16 constant steps", constant)
    report("the best of 19 with the algorithm as published", published)
    report("the default step", ours())


@benchmark
def traffic():
    """What ``ncsd track`` does with no flags: the error of the hidden entries."""
    for label, truth, sample in traffic_samples():
        trackers = [Tracker(truth.shape[1], rank) for rank in ranks_to_try(truth.shape[1])]
        filler = Filler(trackers, plain=False, non_negative=False, seed=0)
        filled = np.array([filler.update(row).filled for row in sample])
        means = np.nancumsum(sample, axis=0) / np.cumsum(~np.isnan(sample), axis=0).clip(1)
        report(label, cases.fill_error(filled, truth, sample))
        report("  as it reports", filler.score.error)
        report("  column means of the rows so far", cases.fill_error(means, truth, sample))
        report("  it says that it beats them", filler.score.beats_column_means)
