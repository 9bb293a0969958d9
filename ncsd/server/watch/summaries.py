"""Summaries between groups of hosts, worked out on a thread and kept for a moment."""

import asyncio
import math
import time
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncsd.diagnosis import summaries
from ncsd.errors import InputError
from ncsd.server.registry import Registry
from ncsd.server.watch.log import RecentProbes
from ncsd.service.distances import Distances
from ncsd.service.job_queue import JobQueue
from ncsd.service.spelling import did_you_mean
from ncsd.wire.watch import GroupSummary, Summary

# In a larger fleet, RTTs are of a sample of this many hosts.
SAMPLED_HOSTS = 600
_SAMPLED_PROBES = 200_000
# A summary is given again for this many times as long as it took.
_KEPT_COSTS = 20
_MAX_WAITING = 64
_MAX_KEPT = 8
_MAX_KEYS = 32


class _Wanted(NamedTuple):
    """Without ``most``, too many groups are refused. With it, the smallest count as one."""

    by: str | None
    most: int | None


class Summaries:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._distances = Distances(registry.memory)
        self._kept: dict[_Wanted, tuple[float, Summary]] = {}
        self._queue = JobQueue("summaries", _MAX_WAITING)

    async def of(self, by: str | None, most: int | None = None) -> Summary:
        wanted = _Wanted(by, most)
        async with self._queue.turn():
            until, found = self._kept.pop(wanted, (0.0, None))
            if found is None or (started := time.monotonic()) > until:
                started, snapshot = time.monotonic(), self._registry.recent_probes()
                found = await asyncio.to_thread(self._work_out, wanted, snapshot)
                until = started + _KEPT_COSTS * (time.monotonic() - started)
            self._kept = dict(list(self._kept.items())[1 - _MAX_KEPT :])
            self._kept[wanted] = until, found
            return found

    def _work_out(self, wanted: _Wanted, snapshot: RecentProbes) -> Summary:
        by, tags = wanted.by, [record.tags for record in snapshot.records]
        values, groups = summaries.groups_by(by, tags, wanted.most)
        if len(values) > summaries.MAX_GROUPS:
            raise InputError(
                f"the key {by!r} has {len(values):,} values, and a summary takes at most "
                f"{summaries.MAX_GROUPS}: give a coarser one"
            )
        keys, hint = summaries.keys_of(tags), None
        if by and not values:
            hint = f"no host has a tag {by + '=...'!r}{did_you_mean(by, keys)}"
        elif lacking := np.count_nonzero(groups < 0):
            hint = f"left out: {lacking:,} of the hosts, which have no tag {f'{by}=...'!r}"
        return Summary.model_construct(
            groups=list(self._entries([v if by else None for v in values], groups, snapshot)),
            by=by,
            keys=keys[:_MAX_KEYS],
            sampled=bool(np.count_nonzero(groups >= 0) > SAMPLED_HOSTS),
            hint=hint,
        )

    def _entries(
        self, values: list[str | None], groups: np.typing.NDArray[np.intp], snapshot: RecentProbes
    ) -> Iterator[GroupSummary]:
        if not (count := len(values)):
            return
        ranks = np.array([zlib.crc32(record.name.encode()) for record in snapshot.records], np.intp)
        rows = summaries.sample(groups, ranks, SAMPLED_HOSTS)
        records = [snapshot.records[row] for row in rows]
        table = self._distances.table(records, self._registry.settings.model)
        target = np.array([record.target for record in snapshot.records], bool)
        spread = summaries.spread(
            table.rtt_ms, table.measured, table.suspect, groups[rows], count, target[rows]
        )
        probes = snapshot.thinned(_SAMPLED_PROBES).probes()
        ours, theirs = groups[probes.source], groups[probes.target]
        cells = np.where((ours < 0) | (theirs < 0), -1, ours * count + theirs)
        sizes = np.bincount(groups[groups >= 0], minlength=count)
        targets = np.bincount(groups[(groups >= 0) & target], minlength=count)
        pairs = (
            np.outer(sizes, sizes) - np.outer(targets, targets) - np.diag(sizes - targets)
        ).ravel()
        columns = {name: column.ravel() for name, column in spread._asdict().items()}
        for name in "measured", "unreachable", "suspect":
            columns[name] = np.rint(np.nan_to_num(columns[name]) * pairs).astype(int)
        columns |= probes.quality(cells, count * count)._asdict() | {
            "pairs": pairs,
            "targets": np.tile(targets, count),
        }
        for cell, row in enumerate(
            zip(*(c.round(4).tolist() for c in columns.values()), strict=True)
        ):
            if pairs[cell] or values == [None]:
                fields = {
                    n: None if math.isnan(v) else v for n, v in zip(columns, row, strict=True)
                }
                fields |= {"from": values[cell // count], "to": values[cell % count]}
                yield GroupSummary.model_validate(fields)
