"""The server's central solve: the landmarks' positions, and the epoch that names their basis."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ncsd.limits import MAX_LANDMARKS, MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning.model import geometry, rnc, sizes
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.position import Position, coord_of, vectors_of
from ncsd.positioning.model.sizes import COORD_SIZE, DIMENSIONS, HEIGHT, POINT, RANK, TRAITS
from ncsd.solvers.arrays import Bools, Floats

# An epoch, modulo this, is the number of landmarks that its basis was solved from. So any holder
# of a position can tell whether the basis is good enough, even a server that lost its state.
_SIZES = 64
# A basis is replaced once this many times as many landmarks are measured.
_OUTGROWN = 1.15
# A landmark is solved again if its median log error is above this, and that halves it.
_MISFIT = 0.15
_STEPS = 60


def solve_landmarks(
    rtt_ms: Floats,
    previous: Sequence[Position | None],
    *,
    epoch: int | None,
    rng: np.random.Generator,
) -> list[Position | None]:
    """A position for each landmark that has a measurement, all of one epoch.

    ``rtt_ms`` is [from, to] with NaN for the missing, ``previous`` what each has published, and
    ``epoch`` the fleet's. The epoch is kept, and with it every position that still fits, unless
    no landmark holds its basis or the landmarks have outgrown it.
    """
    out_ms = np.where((rtt_ms >= MIN_RTT_MS) & (rtt_ms <= MAX_RTT_MS), rtt_ms, np.nan)
    np.fill_diagonal(out_ms, np.nan)
    known = ~np.isnan(np.fmin(out_ms, out_ms.T))
    usable = np.flatnonzero(known.any(axis=1) | (len(known) == 1)).tolist()
    if not usable:
        return [None] * len(known)
    out_ms = out_ms[np.ix_(usable, usable)]
    # How many landmarks would give as many pairs, if none were missing.
    size = min(round(0.5 + math.sqrt(0.25 + known.sum())), MAX_LANDMARKS)
    epochs = Counter(position.epoch for position in previous if position)
    epoch = epoch or max(epochs, key=epochs.__getitem__, default=None)
    held = [p if p and p.epoch == epoch else None for p in (previous[i] for i in usable)]
    solved: Sequence[Position | None]
    if epoch and any(held) and size <= _OUTGROWN * (epoch % _SIZES):
        solved = _mend(out_ms, held, epoch, rng)
    else:
        solved = _found(out_ms, int(rng.integers(sizes.MAX_EPOCH // _SIZES)) * _SIZES + size, rng)
    by_row = dict(zip(usable, solved, strict=True))
    return [by_row.get(row) for row in range(len(known))]


def _found(out_ms: Floats, epoch: int, rng: np.random.Generator) -> list[Position]:
    """Solve all landmarks together, in a new basis and frame."""
    rtt_ms = np.where(np.isnan(out_ms), out_ms.T, out_ms)
    vectors = rnc.factor_landmarks(rtt_ms, rng)
    known = ~np.isnan(rtt_ms)
    coords = before = _layout(np.fmin(rtt_ms, rtt_ms.T), rng)
    for _ in range(_STEPS):
        peers = np.broadcast_to(coords, (len(coords), *coords.shape))
        ranges = geometry.Ranges(peers, np.where(known, rtt_ms, 1), known.astype(float))
        coords, before = geometry.coast(geometry.step(coords, ranges), coords, before), coords
    return [
        _evidence(row, out_ms, coords, vectors, peers).position(epoch, coords[row], vectors[row])
        for row, peers in enumerate(known)
    ]


def _layout(rtt_ms: Floats, rng: np.random.Generator) -> Floats:
    """First coords, by classical scaling of the shortest paths, which bridge gaps and outliers."""
    paths = shortest_path(np.nan_to_num(rtt_ms), directed=False)
    longest = paths[np.isfinite(paths)].max() or 1.0
    squares = np.minimum(paths, longest) ** 2
    squares -= squares.mean(axis=0)
    values, axes = np.linalg.eigh(-0.5 * (squares - squares.mean(axis=1, keepdims=True)))
    points = (axes * np.sqrt(np.maximum(values, 0)))[:, -DIMENSIONS:]
    nearest = np.where(np.isnan(rtt_ms), longest, rtt_ms).min(axis=1)
    coords = np.empty((len(paths), COORD_SIZE))
    coords[:, POINT] = rng.normal(0, 0.1, (len(paths), DIMENSIONS)) * nearest[:, None]
    coords[:, : points.shape[1]] += points
    coords[:, HEIGHT] = 0.2 * nearest
    coords[:, TRAITS] = rng.normal(0, geometry.TRAIT_SEED, (len(paths), 2))
    return coords


def _mend(
    out_ms: Floats, held: list[Position | None], epoch: int, rng: np.random.Generator
) -> list[Position | None]:
    """Join newcomers, and landmarks whose RTTs changed, to the rest as any host would join."""
    coords = np.array([coord_of(p) if p else np.ones(COORD_SIZE) for p in held])
    vectors = np.array([vectors_of(p) if p else np.zeros((2, RANK)) for p in held])
    known = ~np.isnan(np.fmin(out_ms, out_ms.T))
    solved = list(held)
    for row in sorted(range(len(held)), key=lambda row: held[row] is None):
        peers = known[row] & np.array([position is not None for position in solved])
        if not peers.any():
            continue
        evidence = _evidence(row, out_ms, coords, vectors, peers)
        before = _misfits(evidence, coords[row], vectors[row]) if held[row] else np.full(2, np.inf)
        if before.max() <= _MISFIT:
            continue
        coord, factored = geometry.search(evidence.ranges(), rng)[0], evidence.factor()
        moved, refactored = (before > _MISFIT) & (_misfits(evidence, coord, factored) < before / 2)
        if moved:
            coords[row] = coord
        if refactored:
            vectors[row] = factored
        if moved or refactored:
            solved[row] = evidence.position(epoch, coords[row], vectors[row])
    return solved


def _misfits(evidence: Evidence, coord: Floats, vectors: Floats) -> Floats:
    """The median log errors of the geometry and of RNC."""
    geometric = np.abs(geometry.residuals(coord, evidence.coords, evidence.rtt_ms))
    factored = rnc.log_errors(vectors, evidence.vectors, evidence.rtt_ms)
    medians: Floats = np.median([geometric, factored], axis=1)
    return medians


def _evidence(row: int, out_ms: Floats, coords: Floats, vectors: Floats, peers: Bools) -> Evidence:
    in_ms = out_ms[peers, row]
    own_ms = np.where(np.isnan(out_ms[row, peers]), in_ms, out_ms[row, peers])
    return Evidence(coords[peers], vectors[peers], own_ms, in_ms)
