"""Traffic matrices: accuracy on measured backbones, agreement with a conic solver, and speed."""

import time

import numpy as np

from ncsd.solvers.traffic import SlrrOptions, estimate_traffic
from tests.solvers.traffic_cases import backbone, conic_slrr, nmae, silenced
from tools.bench._harness import benchmark, measured, report

LEVELS = (0.5, 0.7, 0.9)
ABILENE_GOALS = (0.193, 0.096, 0.047)


def _case(name, share, days):
    with np.load(measured(f"traffic/{name}.npz")) as data:
        day = 24 * 60 // int(data["interval_minutes"])
        routing = data["routing"].astype(float)
        truth, silent = silenced(data["traffic"][days[0] * day : days[1] * day], share)
    return routing, truth, silent


def _accuracy(name, days, goals=(None,) * 3):
    for share, goal in zip(LEVELS, goals, strict=True):
        routing, truth, silent = _case(name, share, days)
        for method in ("entropy", "slrr", "tomogravity", "gravity"):
            found = estimate_traffic(routing, truth @ routing.T, silent=silent, method=method)
            report(
                f"days {days[0] + 1}-{days[1]}, {share:.0%} silent, {method}: NMAE",
                nmae(found.traffic, truth),
                at_most=goal if method == "entropy" else None,
            )
        if unseen := truth[:, found.unobserved].sum() / truth.sum():
            report("  of which from pairs that cross no link", float(unseen))


@benchmark
def abilene():
    """Abilene, 2003 (Lakhina, Crovella et al.). The model was developed on days 1-2."""
    _accuracy("abilene2003", (0, 2), ABILENE_GOALS)
    _accuracy("abilene2003", (2, 7))


@benchmark
def geant():
    """GEANT, 2005 (Uhlig, Quoitin, Lepropre, Balon). The model was developed on days 1-2."""
    _accuracy("geant", (0, 2))
    _accuracy("geant", (7, 14))


@benchmark
def damaged():
    """The default on Abilene's days 3-7, half the pairs silent, with noisy and missing loads."""
    routing, truth, silent = _case("abilene2003", 0.5, (2, 7))
    rng = np.random.default_rng(0)
    for noise, missing in ((0.02, 0), (0.05, 0), (0, 0.1), (0, 0.3), (0.05, 0.1)):
        loads = truth @ routing.T * rng.lognormal(0, noise, (len(truth), len(routing)))
        loads[rng.random(loads.shape) < missing] = np.nan
        found = estimate_traffic(routing, loads, silent=silent)
        report(f"{noise:.0%} noise, {missing:.0%} missing: NMAE", nmae(found.traffic, truth))


@benchmark
def conic():
    """SLRR beside CVXPY and Clarabel, on an Abilene interval."""
    for share in LEVELS:
        routing, truth, silent = _case("abilene2003", share, (0, 2))
        loads = truth[:2] @ routing.T
        options = SlrrOptions(continuity=1.0)
        found = estimate_traffic(routing, loads, silent=silent, method="slrr", slrr=options)
        exact = conic_slrr(routing, loads[1], silent, [(1.0, found.traffic[0])])
        distance = np.linalg.norm(found.traffic[1] - exact) / np.linalg.norm(exact)
        report(f"{share:.0%} silent: relative distance", float(distance), at_most=1e-4)


def _timed(routing, truth, silent, **options):
    loads = (routing @ truth.T).T
    start = time.process_time()
    found = estimate_traffic(routing, loads, silent=silent, **options)
    assert found.converged
    return (time.process_time() - start) / len(truth), nmae(found.traffic, truth)


@benchmark
def speed():
    """CPU time an interval, with learning or cross-validation unless a weight is named."""
    for share in LEVELS:
        for method in ("entropy", "slrr"):
            seconds, _ = _timed(*_case("abilene2003", share, (0, 2)), method=method)
            report(f"Abilene, {share:.0%} silent, {method}", seconds * 1e3, "ms", at_most=10)
    routing, truth, silent = backbone(nodes=243, links=577, silent_share=0.95, intervals=96)
    fixed = {"method": "slrr", "slrr": SlrrOptions(continuity=10.0)}
    for label, count, options in (
        ("entropy", 1, {}),
        ("entropy", 96, {}),
        ("slrr, continuity 10", 1, fixed),
        ("slrr", 48, {"method": "slrr"}),
    ):
        seconds, error = _timed(routing, truth[:count], silent, **options)
        report(
            f"243 nodes, 577 links, 95% silent, {label}, {count} in all", seconds, "s", at_most=2
        )
        report("  NMAE", error)
