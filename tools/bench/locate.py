"""Localization: whether trust is deserved, real radio ranges, and hosts on the map."""

from itertools import combinations

import numpy as np

from ncsd.solvers.localization import locate, locate_on_earth
from tests.solvers.locate_cases import field, from_the_truth, great_circle_km
from tests.support import measured
from tools.bench._harness import benchmark, report


def _trust(cases):
    """The errors of all sensors joined to an anchor, and which of them are trusted."""
    errors, trusted = [], []
    for problem, truth in cases:
        found = locate(*problem)
        sensors = found.anchored & np.isnan(problem[2][:, 0])
        errors.append(np.linalg.norm(found.positions - truth, axis=1)[sensors])
        trusted.append(found.trusted[sensors])
    return np.concatenate(errors), np.concatenate(trusted)


@benchmark
def trust():
    """Sparse random fields in the unit square, with many ambiguous points."""
    for noise in (0.0, 0.01):
        small = [field(50, 4 + seed % 5, 0.22, noise, seed) for seed in range(100, 130)]
        errors, trusted = _trust([*small, *(field(300, 30, 0.1, noise, s) for s in (100, 101))])
        wrong = errors > (0.03 if noise else 1e-3)
        report(f"{noise:.0%} noise: sensors", len(errors))
        report("  misplaced (by 0.001 without noise, 0.03 with)", int(wrong.sum()))
        report("  trusted", int(trusted.sum()))
        report("  trusted and misplaced", int((trusted & wrong).sum()))


@benchmark
def uwb():
    """Eight radios (APRIL lab, University of Michigan), with every choice of three anchors."""
    with np.load(measured("ranges/uwb8.npz")) as data:
        truth, tables = data["positions"], {key: data[key] for key in ("ranges", "ranges_5")}
    surveyed = np.isfinite(truth[:, 0])
    pairs = np.transpose(np.triu_indices(len(truth), 1))
    for key, table in tables.items():
        ranges, rows = table[tuple(pairs.T)], []
        for anchors in combinations(np.flatnonzero(surveyed), 3):
            is_anchor = np.isin(np.arange(len(truth)), anchors)
            known, scored = np.where(is_anchor[:, None], truth, np.nan), surveyed & ~is_anchor
            found = locate(pairs, ranges, known)
            start = np.where(surveyed[:, None], truth, locate(pairs, ranges, truth).positions)
            ours, ideal = (
                np.sqrt(np.mean(np.sum((x - truth)[scored] ** 2, axis=1)))
                for x in (found.positions, from_the_truth(pairs, ranges, known, start))
            )
            rows.append((ours, ideal, found.trusted[scored].sum()))
        ours, ideal, trusted = np.transpose(rows)
        worse = ours > 1.1 * ideal
        report(f"{key}: median RMS error", float(np.median(ours)), "m")
        report("  of least squares started from the truth", float(np.median(ideal)), "m")
        report("  median ratio", float(np.median(ours / ideal)))
        report(f"  choices, of {len(rows)}, with a ratio over 1.1", int(worse.sum()))
        report("  points trusted in those", int(trusted[worse].sum()))
        report("  points trusted in the others", f"{trusted[~worse].sum():.0f}/{4 * sum(~worse)}")


def _on_the_map(name, anchors):
    with np.load(measured(f"rtt/{name}.npz")) as data:
        rtt, truth = data["rtt"].astype(float), np.column_stack([data["lat"], data["lon"]])
    rtt = np.fmin(rtt, rtt.T)
    usable = np.flatnonzero(np.isfinite(truth[:, 0]) & (np.isfinite(rtt).mean(axis=1) > 0.5))
    pairs, rows = np.transpose(np.triu_indices(len(usable), 1)), []
    for seed in range(100, 105):
        order = np.random.default_rng(seed).permutation(usable)
        table, places = rtt[np.ix_(order, order)], truth[order]
        known = np.where(np.arange(len(order))[:, None] < anchors, places, np.nan)
        found = locate_on_earth(pairs, table[tuple(pairs.T)], known)
        nearest = places[np.nan_to_num(table[:, :anchors], nan=np.inf).argmin(axis=1)]
        errors = [great_circle_km(guess, places) for guess in (found.positions, nearest)]
        rows.append(np.array([*errors, np.sqrt(found.traces), found.trusted])[:, anchors:])
    ours, nearest, radii, trusted = np.hstack(rows)
    report(f"{name}, {anchors} anchors: median error", float(np.median(ours)), "km")
    report("  90th percentile", float(np.quantile(ours, 0.9)), "km")
    report("  nearest anchor: median error", float(np.median(nearest)), "km")
    report("  nearest anchor: 90th percentile", float(np.quantile(nearest, 0.9)), "km")
    report("  hosts within their radius", float(np.mean(ours <= radii)))
    report("  hosts trusted", float(trusted.mean()))
    if trusted.any():
        report("  trusted hosts within 250 km", float(np.mean(ours[trusted > 0] <= 250)))


@benchmark
def earth():
    """RIPE Atlas anchors (collected by S. Jasina) and WonderNetwork; five draws of anchors."""
    for anchors in (10, 30, 60):
        _on_the_map("ripe-europe224", anchors)
    _on_the_map("wonder242", 30)
