"""The experiments of the completion and GROUSE papers, for tests and benchmarks."""

from contextlib import suppress

import numpy as np

from ncsd import InputError
from ncsd.jobs.completions.rtts import RttColumn, default_rank
from ncsd.solvers.completion import Graph, complete_with_agents


def hide(truth, seen, rng):
    return np.where(rng.random(truth.shape) < seen, truth, np.nan)


def planted(seed, rows=40, columns=500, rank=4, seen=0.8):
    """A matrix U diag(d) V' of normal entries, and its sample."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rows, rank)) * rng.normal(size=rank) @ rng.normal(size=(rank, columns))
    return truth, hide(truth, seen, rng)


def scattered(names, seed):
    """Agents strewn over a square of 100, joined within 30; drawn until they are connected."""
    rng = np.random.default_rng(seed)
    while True:
        points = rng.uniform(0, 100, (len(names), 2))
        near = np.triu(np.linalg.norm(points[:, None] - points, axis=2) < 30, 1)
        with suppress(InputError):
            return Graph(names, [(names[i], names[j]) for i, j in np.argwhere(near)])


def complete_rtts(rtt_ms, probed, names, **options):
    """What the nodes make of a job on their RTTs, in memory: [from, to], and the outcome."""
    parts = [
        RttColumn(name, names, {names[to]: rtt_ms[row, to] for to in np.flatnonzero(probed[row])})
        for row, name in enumerate(names)
    ]
    sample = np.hstack([part.to_complete() for part in parts])
    done = complete_with_agents(sample, default_rank(len(names)), len(names), **options)
    return np.hstack([part.in_ms(done.filled[:, [i]]) for i, part in enumerate(parts)]).T, done


def error(estimate, truth):
    scale = np.abs(truth).max()
    return float(np.linalg.norm((estimate - truth) / scale) / np.linalg.norm(truth / scale))


def unseen_error(estimate, truth, sample):
    unseen = np.isnan(sample) & ~np.isnan(truth)
    return error(estimate[unseen], truth[unseen])


def subspace(rng, dimension, rank):
    return np.linalg.qr(rng.normal(size=(dimension, rank)))[0]


def vectors(rng, basis, count, seen, noise=0.0):
    """Partly seen vectors near a subspace, one a row."""
    whole = rng.normal(size=(count, basis.shape[1])) @ basis.T
    return hide(whole + noise * rng.normal(size=whole.shape) if noise else whole, seen, rng)


def distance(basis, truth):
    """The root of the sum of the squared sines of the principal angles."""
    return float(np.linalg.norm(truth - basis @ (basis.T @ truth)))


def skew(basis):
    return float(np.linalg.norm(basis.T @ basis - np.eye(basis.shape[1])))


def readings(seed, rows=400, columns=30):
    """Like traffic: positive columns of very different sizes, a daily cycle, and slow noise."""
    rng, noise = np.random.default_rng(seed), np.zeros((rows, columns))
    for row in range(1, rows):
        noise[row] = 0.95 * noise[row - 1] + rng.normal(0, 0.1, columns)
    day = 1 + 0.3 * np.sin(np.arange(rows) * 2 * np.pi / 100)
    return np.outer(day, rng.lognormal(0, 1.5, columns)) * np.exp(noise)


def outages(truth, share, length, rng):
    """With a share of the entries hidden, in runs of this length down the columns."""
    hidden = np.repeat(rng.random(truth.shape) < share, length, axis=0)[: len(truth)]
    return np.where(hidden, np.nan, truth)


def fill_error(filled, truth, sample):
    """As the commands report it, but over the entries that are missing from the sample."""
    unseen = np.isnan(sample)
    return float(np.abs(np.nan_to_num(filled) - truth)[unseen].sum() / np.abs(truth[unseen]).sum())
