"""Matrix completion: the paper's case in memory, and measured data."""

import numpy as np

from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.scoring import score
from ncsd.solvers.completion import Agent, complete, complete_with_agents
from ncsd.solvers.completion.central import Settings
from ncsd.solvers.completion.judged import complete_judged
from tests.solvers import low_rank_cases as cases
from tests.support import measured
from tools.bench._harness import benchmark, report

NAMES = [f"host-{index:02}" for index in range(50)]
SEEDS = range(5)


def paper_case(seed):
    return *cases.planted(seed), cases.scattered(NAMES, seed)


def errors_by_iteration(seed, rank, method="sor", kill_at=None):
    """The error of the agents that are left, after each of at most 1,000 iterations."""
    truth, sample, graph = paper_case(seed)
    parts = dict(zip(NAMES, np.split(sample, 50, axis=1), strict=True))
    team = {name: Agent(name, graph, parts[name], rank, method=method) for name in NAMES}
    errors = []
    while len(errors) < 1000 and (working := [a for a in team.values() if not a.finished]):
        if len(errors) == kill_at:
            working.remove(team.pop(NAMES[0]))
            for name in graph.neighbours(NAMES[0]):
                team[name].drop(NAMES[0])
        shares = {name: agent.share() for name, agent in team.items()}
        for agent in working:
            agent.step(shares)
        filled = np.hstack([agent.result().filled for agent in team.values()])
        errors.append(cases.error(filled, truth[:, -filled.shape[1] :]))
    return np.array(errors)


@benchmark
def paper():
    """50 agents, 40 x 500, rank 4, 80% seen, in memory: the worst of five seeds."""
    reached = {}
    for method in ("gs", "sor"):
        runs = [errors_by_iteration(seed, 4, method) for seed in SEEDS]
        reached[method] = np.array([np.sum(run >= 1e-10) + 1 for run in runs])
        report(f"Dec-{method.upper()}: iterations to 1e-10", reached[method].max())
        report("  iterations to stop by itself", max(map(len, runs)))
        report("  error then", max(run[-1] for run in runs))
    report("SOR's iterations over GS's", (reached["sor"] / reached["gs"]).max())
    report("rank 6 assumed: error", max(errors_by_iteration(s, 6)[-1] for s in SEEDS))
    killed = max(errors_by_iteration(seed, 4, kill_at=50)[-1] for seed in SEEDS)
    report("one agent killed at iteration 50: error of the rest", killed)
    for label, rank, options in (
        ("Cen-GS", 4, {"method": "gs"}),
        ("Cen-SOR", 4, {"adapt_rank": False}),
        ("Cen-SOR, rank adapted from at most 10", 10, {}),
    ):
        runs = [(complete(w, rank, **options), truth) for truth, w in map(cases.planted, SEEDS)]
        report(f"{label}: iterations", max(done.iterations for done, _ in runs))
        report("  error", max(cases.error(done.filled, w) for done, w in runs))


@benchmark
def tables():
    """Measured tables at rank 8 with 40% seen: the relative error of the hidden entries."""
    for name, key in (("streams/chlorine", "data"), ("traffic/abilene2003", "traffic")):
        truth = np.load(measured(f"{name}.npz"))[key].astype(float).T
        sample = cases.hide(truth, 0.4, np.random.default_rng(0))
        for label, filled in (
            ("each row's mean", np.nanmean(sample, axis=1, keepdims=True) + 0 * truth),
            ("Cen-SOR, no shrinkage", complete(sample, 8, shrinkage=0).filled),
            ("Cen-SOR", complete(sample, 8).filled),
            ("Dec-SOR, 10 agents", complete_with_agents(sample, 8, 10).filled),
        ):
            report(f"{name}: {label}", cases.unseen_error(filled, truth, sample))


def traffic_samples():
    """Each backbone's last two days with 30% hidden, at random and in outages of three hours."""
    for name, day in (("abilene2003", 144), ("abilene2004", 288), ("geant", 96)):
        truth = np.load(measured(f"traffic/{name}.npz"))["traffic"][-2 * day :].astype(float)
        for label, length in (("at random", 1), ("in outages", day // 8)):
            sample = cases.outages(truth, 0.3, length, np.random.default_rng(0))
            yield f"{name}, {label}", truth, sample


@benchmark
def traffic():
    """What ``ncsd complete`` does with no flags: the error of the hidden entries."""
    for label, truth, sample in traffic_samples():
        means = cases.fill_error(np.nanmean(sample, axis=0), truth, sample)
        judged = complete_judged(sample, None, Settings())
        report(label, cases.fill_error(judged.completion.filled, truth, sample))
        report("  as it reports", judged.score.error)
        report("  column means", means)


def report_score(label, result):
    figures = result.median_error, result.p90_error, result.stretch
    report(label, "{:.3f} / {:.3f} / {:.2f}".format(*figures))


@benchmark
def rtts():
    """Median error / 90th percentile / stretch on planetlab169's unprobed pairs, in memory."""
    truth = np.load(measured("rtt/planetlab169.npz"))["rtt"].astype(float)
    runs = {model: evaluate(truth, model) for model in ("rnc", "refined")}
    probed = runs["refined"].probed
    rtt_ms, done = cases.complete_rtts(truth, probed, [str(i) for i in range(len(truth))])
    report_score("completion, on refined's probes", score(truth, rtt_ms, probed))
    report("  iterations", done.iterations)
    for model, run in runs.items():
        report_score(model, run.score)
