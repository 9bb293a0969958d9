"""Seeded runs that give their figures by name. Tests pin small ones; benchmarks print large."""

import json
from dataclasses import replace

import numpy as np

from ncsd.files import read_latency
from ncsd.simulation.scoring import score
from ncsd.simulation.worlds import World
from tests.faults import between, cut, lossy, slowed, spokes
from tests.figures.fleet import Fleet
from tests.support import call_ncsd, measured


def evaluated(name, *flags):
    """What ``ncsd evaluate`` says of a measured set."""
    return json.loads(call_ncsd("evaluate", measured(name), *flags, "--json").stdout)


def measured_world(name, *, every=1):
    """A measured set with the jitter and loss of ``ncsd evaluate --minutes``."""
    rtt_ms = read_latency(measured(f"rtt/{name}.npz")).rtt_ms[::every, ::every]
    return World(rtt_ms, jitter=0.01, loss=0.01)


def shuffled(world, seed):
    return np.random.default_rng(seed).permutation(len(world.rtt_ms))


def started(world, seconds, *, seed=0, liars=()):
    """All hosts start at once, and tell the server no tags."""
    fleet = Fleet(replace(world, tags=[]), seed=seed)
    fleet.start(shuffled(world, seed), liars=liars)
    fleet.run(seconds)
    return fleet


def named(prefix, figures):
    return {f"{prefix}: {name}": value for name, value in figures.items()}


def answered(fleet, hosts=slice(None)):
    """All pairs of these hosts, as they are answered."""
    true_ms, answers = _true_among(fleet, hosts), fleet.answers()
    known = true_ms > 0
    found = score(true_ms, answers.rtt_ms, np.zeros_like(known))
    inside = (answers.low_ms <= true_ms) & (true_ms <= answers.high_ms)
    return {
        "median error": found.median_error,
        "90th percentile": found.p90_error,
        "stretch": found.stretch,
        "answered": found.pairs / known.sum(),
        "measured": answers.measured[known].mean(),
        "measurements in interval": inside[known & answers.measured].mean(),
    }


def modelled(fleet, hosts=slice(None)):
    """The predictions among these hosts, on the pairs that the model never saw."""
    true_ms, answers = _true_among(fleet, hosts), fleet.answers(predicted=True)
    found = score(
        true_ms, answers.rtt_ms, fleet.references(), low_ms=answers.low_ms, high_ms=answers.high_ms
    )
    return {
        "model's median error": found.median_error,
        "model's 90th percentile": found.p90_error,
        "pairs predicted": found.pairs / (found.pairs + found.unanswered),
        "predictions in interval": found.coverage,
        "width of intervals": found.width,
    }


def _true_among(fleet, hosts):
    among = np.zeros(len(fleet.world.rtt_ms), bool)
    among[hosts] = True
    pairs = np.outer(among, among) & ~np.eye(len(among), dtype=bool)
    return np.where(pairs, fleet.world.rtt_ms, np.nan)


def nearest_measured(fleet, count):
    """The share of each host's truly nearest that it is answered a measurement for."""
    true_ms = _true_among(fleet, slice(None))
    nearest = np.where(true_ms > 0, true_ms, np.inf).argsort(axis=1)[:, :count]
    return np.take_along_axis(fleet.answers().measured, nearest, axis=1).mean()


def resting(fleet, seconds):
    """The load while nothing changes."""
    before, began_s = fleet.probes(), fleet.now_s()
    fleet.run(seconds)
    sent, received = np.subtract(fleet.probes(), before)
    return {
        "probes a second": sent.mean() / seconds,
        "most received, over the mean": received.max() / received.mean(),
        "events": len(fleet.events(began_s)),
    }


def growing(world, gap_s, *, seed=0):
    """Hosts join one by one. The figures are of a minute after the last."""
    fleet = Fleet(world, seed=seed)
    for host in shuffled(world, seed):
        fleet.start([host])
        fleet.run(gap_s)
    fleet.run(60)
    return fleet


def among_liars(world, seconds, *, seed=0):
    """A tenth of the hosts tell false positions and RTTs. The figures are among the others."""
    honest = np.arange(len(world.rtt_ms)) % 10 > 0
    fleet = started(world, seconds, seed=seed, liars=set(np.flatnonzero(~honest)))
    return answered(fleet, honest) | modelled(fleet, honest)


def route_changes(fleet, seconds):
    """Time is added to some pairs, and taken away again, each for so long."""
    usual, order = fleet.world, shuffled(fleet.world, 1)
    hosts, drawn = len(order), order.argsort()
    near = np.nan_to_num(usual.rtt_ms[order[0]], nan=np.inf).argsort().argsort()
    cases = {
        "halves": (near < hosts // 2, near >= hosts // 2, 40),
        "regions": (near < 15, (near >= hosts // 2) & (near < hosts // 2 + 15), 40),
        "random groups": (drawn < 15, (drawn >= 15) & (drawn < 30), 40),
        "one host": (drawn == 40, drawn != 40, 50),
    }
    figures, before = {}, fleet.probes()[0]
    for case, (ones, others, added_ms) in cases.items():
        pairs = between(ones, others) & (usual.rtt_ms > 0)
        for change, fleet.world in ("slower", slowed(usual, pairs, added_ms)), ("back", usual):
            right = []
            for _ in range(seconds // 10):
                fleet.run(10)
                errors = np.abs(fleet.answers().rtt_ms[pairs] / fleet.world.rtt_ms[pairs] - 1)
                right.append(np.mean(errors < 0.1))
            figures[f"{case} {change}: within 10% at the end"] = right[-1]
            figures[f"{case} {change}: within 10% meanwhile"] = np.mean(right)
    figures["probes a second"] = (fleet.probes()[0] - before).mean() / (8 * seconds)
    return figures


def cuts(fleet, world, seconds):
    """Three cuts between the sites of a synthetic world, each made and healed for so long."""
    sites = np.unique([tags[1] for tags in world.tags], return_inverse=True)[1]
    site = np.argsort(-np.bincount(sites), kind="stable").argsort()[sites]  # 0 is the largest
    middle, whole, figures = site.max() // 2, fleet.world, {}
    for case, pairs in {
        "two sites": between(site == middle, site == middle + 1),
        "one site from all": between(site == middle, site != middle),
        "hub and spokes": spokes(site, site == 0),
    }.items():
        began_s = fleet.now_s()
        fleet.world = cut(whole, pairs)
        shares = _flagged_shares(fleet, pairs, seconds)
        found = {
            "seconds to flag nine tenths": _first_second(shares >= 0.9),
            "cut pairs flagged": shares[-1],
            "other pairs flagged": _flagged(fleet)[~pairs].sum(),
        }
        fleet.world = whole
        shares = _flagged_shares(fleet, pairs, seconds)
        found["seconds to clear nine tenths"] = _first_second(shares <= 0.1)
        found["pairs left flagged"] = _flagged(fleet).sum()
        found["events"] = [event.kind for event in fleet.events(began_s)]
        figures |= named(case, found)
    return figures


def _flagged(fleet):
    answers = fleet.answers()
    return answers.suspect | np.isinf(answers.rtt_ms)


def _flagged_shares(fleet, pairs, seconds):
    """One for each second."""
    shares = []
    for _ in range(seconds // 3):
        fleet.run(3)
        shares += 3 * [_flagged(fleet)[pairs].mean()]
    return np.array(shares)


def _first_second(reached):
    return reached.argmax() + 3 if reached.any() else np.inf


def loss_and_shift(fleet, world, seconds):
    """30% loss, and then 40 ms more, between two regions of a synthetic world, each for so long."""
    region, whole, figures = np.array([tags[0] for tags in world.tags]), fleet.world, {}
    pairs = between(region == "region=asia", region == "region=europe")
    for case, faulty in ("loss", lossy(whole, pairs, 0.3)), ("shift", slowed(whole, pairs, 40)):
        for moment, fleet.world in ("begins", faulty), ("ends", whole):
            began_s = fleet.now_s()
            fleet.run(seconds)
            events = fleet.events(began_s)
            figures[f"{case} {moment}: events"] = [event.kind for event in events]
            figures[f"{case} {moment}: seconds"] = events[0].time - began_s if events else np.inf
    return figures
