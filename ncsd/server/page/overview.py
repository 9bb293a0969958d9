"""A picture of the fleet, of bounded size: the map's spots, the clusters and the heat map."""

import heapq
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ncsd.positioning import ModelName
from ncsd.server.page import layout
from ncsd.service import distances
from ncsd.service.memory import Memory
from ncsd.service.records import Record
from ncsd.solvers.arrays import Floats
from ncsd.wire.base import Message

MAX_MAP_HOSTS = 2000
# These hosts also guide the layout and define the clusters.
MAX_HEAT_HOSTS = 160
# The page has this many colours. The hosts of any smaller clusters are in none.
MAX_CLUSTERS = 8
SYNTHETIC_TAG = "world=synthetic"

_LEAST_TAG_FIT = 0.4
_LEAST_SHARED_GUIDES = 0.7


class Spot(Message):
    name: str
    x_ms: float
    y_ms: float
    cluster: int | None
    landmark: bool
    target: bool


class Cluster(Message):
    id: int
    label: str
    share: float


class Overview(Message):
    """``spots`` starts with the heat map's hosts, in the order of the rows of ``rtt_ms``.

    ``suspect`` is as in a matrix, and ``lossy`` as from ``lossy_pairs``.
    """

    hosts: int
    synthetic: bool
    spots: list[Spot]
    clusters: list[Cluster]
    rtt_ms: list[list[float | None]]
    suspect: Sequence[list[int]] = ()
    lossy: Sequence[list[int]] = ()


@dataclass(frozen=True)
class Chart:
    """The guides' names, points, spots and clusters: enough to put any other host on the map."""

    epoch: int
    names: list[str]
    points_ms: Floats
    spots_ms: Floats
    clusters: list[int | None]

    def spots(self, records: Sequence[Record]) -> list[Spot]:
        """The spots of those records that are of the chart's epoch."""
        if not (records := _of_epoch(records, self.epoch)):
            return []
        spots, nearest = layout.place(_points(records), self.points_ms, self.spots_ms)
        return [
            Spot(
                name=r.name,
                x_ms=x,
                y_ms=y,
                cluster=self.clusters[guide],
                landmark=r.landmark,
                target=r.target,
            )
            for r, (x, y), guide in zip(records, spots.round(4).tolist(), nearest, strict=True)
        ]


def overview_of(
    records: Sequence[Record], memory: Memory, model: ModelName, earlier: Chart | None
) -> tuple[Overview, Chart | None]:
    """It only reads the records, so it may run on a thread. It stays close to ``earlier``."""
    epochs = Counter(record.position.epoch for record in records if record.position)
    if not epochs:
        return Overview(hosts=0, synthetic=False, spots=[], clusters=[], rtt_ms=[]), None
    [(epoch, hosts)] = epochs.most_common(1)
    # Chosen by a hash of the name, the sample stays the same as other hosts come and go.
    sample = heapq.nsmallest(
        MAX_MAP_HOSTS, _of_epoch(records, epoch), key=lambda r: zlib.crc32(r.name.encode())
    )
    chart, order = _chart(epoch, sample[:MAX_HEAT_HOSTS], earlier)
    guides = [sample[row] for row in order]
    sample[: len(guides)] = guides
    spots = chart.spots(sample)
    matrix = distances.Distances(memory).matrix(guides, model)
    overview = Overview.model_construct(
        hosts=hosts,
        synthetic=any(SYNTHETIC_TAG in record.tags for record in sample),
        spots=spots,
        clusters=_describe(sample, spots),
        rtt_ms=[[rtt_ms and float(f"{rtt_ms:.3g}") for rtt_ms in row] for row in matrix.rtt_ms],
        suspect=matrix.suspect,
    )
    return overview, chart


def _chart(epoch: int, guides: list[Record], earlier: Chart | None) -> tuple[Chart, list[int]]:
    names, points = [guide.name for guide in guides], _points(guides)
    spots = layout.flatten(points)
    before = {name: row for row, name in enumerate(earlier.names)} if earlier else {}
    kept = [row for row, name in enumerate(names) if name in before]
    if earlier and len(kept) >= _LEAST_SHARED_GUIDES * len(names):
        spots = layout.align(spots, kept, earlier.spots_ms[[before[names[row]] for row in kept]])
    heights = np.array([distances.position_of(guide).height_ms for guide in guides])
    groups, order = layout.cluster(points, heights, spots[:, 0])
    had = [earlier.clusters[before[name]] if earlier and name in before else None for name in names]
    return Chart(epoch, names, points, spots, _number(groups.tolist(), had)), order


def _number(groups: list[int], had: list[int | None]) -> list[int | None]:
    """Give the largest groups ids: where it is free, the one that most of their hosts had."""
    largest = [group for group, _ in Counter(groups).most_common(MAX_CLUSTERS)]
    ids: dict[int, int] = {}
    for (group, old), _ in Counter(zip(groups, had, strict=True)).most_common():
        if old is not None and group in largest and group not in ids and old not in ids.values():
            ids[group] = old
    for group in largest:
        if group not in ids:
            ids[group] = min(set(range(MAX_CLUSTERS)).difference(ids.values()))
    return [ids.get(group) for group in groups]


def _describe(sample: list[Record], spots: list[Spot]) -> list[Cluster]:
    tagged = Counter(tag for record in sample for tag in record.tags)
    members: dict[int, list[Record]] = {}
    for record, spot in zip(sample, spots, strict=True):
        if spot.cluster is not None:
            members.setdefault(spot.cluster, []).append(record)
    clusters = [
        Cluster(id=key, label=_label(hosts, tagged, len(sample)), share=len(hosts) / len(sample))
        for key, hosts in members.items()
    ]
    return sorted(clusters, key=lambda cluster: -cluster.share)


def _label(hosts: list[Record], tagged: Counter[str], everyone: int) -> str:
    """The tag whose hosts are most nearly the cluster's, or else its most central host."""
    inside = Counter(tag for record in hosts for tag in record.tags if tagged[tag] < everyone)
    fits = {tag: count / (len(hosts) + tagged[tag] - count) for tag, count in inside.items()}
    if fits and fits[best := max(fits, key=fits.__getitem__)] > _LEAST_TAG_FIT:
        return best
    points = _points(hosts)
    central = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    return f"near {hosts[central].name}"


def _of_epoch(records: Sequence[Record], epoch: int) -> list[Record]:
    return [record for record in records if record.position and record.position.epoch == epoch]


def _points(records: Sequence[Record]) -> Floats:
    return np.array([distances.position_of(record).point_ms for record in records])
