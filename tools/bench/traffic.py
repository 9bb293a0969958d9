"""Traffic matrices: accuracy on measured backbones, and agreement with a conic solver."""

import numpy as np

from ncsd.solvers.traffic import SlrrOptions, estimate_traffic
from tests.solvers.traffic_cases import conic_slrr, nmae, silenced
from tests.support import measured
from tools.bench._harness import benchmark, report

LEVELS = (0.5, 0.7, 0.9)
METHODS = ("entropy", "slrr", "tomogravity", "gravity")
# A day's intervals, the days on which the default's model was developed, and all the days.
SETS = {"abilene2003": (144, 4, 7), "abilene2004": (288, 2, 3), "geant": (96, 7, 14)}


def _case(name, share, days):
    with np.load(measured(f"traffic/{name}.npz")) as data:
        day, routing = SETS[name][0], data["routing"].astype(float)
        truth, silent = silenced(data["traffic"][days[0] * day : days[1] * day], share)
    return routing, truth, silent


def _error(routing, truth, silent, method, loads=None):
    loads = truth @ routing.T if loads is None else loads
    return nmae(estimate_traffic(routing, loads, silent=silent, method=method).traffic, truth)


@benchmark
def accuracy():
    """Each set's later days, as one file."""
    for name, (_, developed, days) in SETS.items():
        for share in LEVELS:
            routing, truth, _ = case = _case(name, share, (developed, days))
            for method in METHODS:
                label = f"{name}, days {developed + 1}-{days}, {share:.0%} silent, {method}: NMAE"
                report(label, _error(*case, method))
            if unseen := truth[:, ~routing.any(axis=0)].sum() / truth.sum():
                report("  of which from pairs that cross no link", float(unseen))


@benchmark
def single_days():
    """Each day as its own file, 0 to 90% silent: the default's NMAE over tomogravity's."""
    for name, (_, developed, days) in SETS.items():
        for label, some in (("early", range(developed)), ("later", range(developed, days))):
            cases = (_case(name, share, (day, day + 1)) for day in some for share in (0, *LEVELS))
            ratios = [_error(*case, "entropy") / _error(*case, "tomogravity") for case in cases]
            report(f"{name}, {label} days, {len(ratios)} runs: median", float(np.median(ratios)))
            report("  worst", max(ratios))


@benchmark
def damaged():
    """Abilene 2003's days 5-7, half the pairs silent, with noisy and missing loads."""
    routing, truth, _ = case = _case("abilene2003", 0.5, (4, 7))
    rng = np.random.default_rng(0)
    for noise, missing in ((0.02, 0), (0.05, 0), (0, 0.1), (0, 0.3), (0.05, 0.1)):
        loads = truth @ routing.T * rng.lognormal(0, noise, (len(truth), len(routing)))
        loads[rng.random(loads.shape) < missing] = np.nan
        ours, theirs = (_error(*case, method, loads) for method in ("entropy", "tomogravity"))
        label = f"{noise:.0%} noise, {missing:.0%} missing: NMAE"
        report(label, ours)
        report("  of tomogravity", theirs)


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
        report(f"{share:.0%} silent: relative distance", float(distance))
