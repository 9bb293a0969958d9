"""A placement by name: who the candidates and clients are, and the answer that users get.

A server gives it a fleet's tags and RTTs, and ``ncsd place --matrix`` a file's.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ncsd.errors import InputError
from ncsd.planning.placement.doubts import deciding_pairs
from ncsd.planning.placement.objectives import Assessment, assess, choose
from ncsd.planning.placement.rules import BARRED, Rules
from ncsd.service.spelling import did_you_mean
from ncsd.solvers.arrays import Bools, Floats
from ncsd.wire.plans import MAX_CLIENTS, PlacedReplica, Placement, PlaceRequest, PresentPlacement

TagsByHost = Mapping[str, Collection[str]]


class Siting:
    """The RTTs that it needs are from each of its ``hosts`` to the first ``columns`` of them.

    Every pinned and present host must be in ``tags``. Raises InputError for what cannot be placed.
    Of the ``targets``, only those that the request picks by tag or by name are candidates.
    """

    def __init__(
        self, request: PlaceRequest, tags: TagsByHost, max_pairs: int, targets: Collection[str] = ()
    ) -> None:
        self._request, self._targets = request, targets
        named = dict.fromkeys([*(request.among or ()), *(request.weights or ())])
        self._skipped = [name for name in named if name not in tags]
        candidates = _having(request.tag, request.among, tags, "candidate")
        if not request.tag and request.among is None:
            candidates = [name for name in candidates if name not in targets]
        weights = request.weights and {name: w for name, w in request.weights.items() if w}
        clients = _having(request.for_, weights, tags, "client")
        groups = _groups(request.spread, [*request.pin, *candidates], tags)
        columns = dict.fromkeys([*request.pin, *groups, *request.present])
        self.hosts, self.columns = list(dict.fromkeys([*columns, *clients])), len(columns)
        if len(clients) > MAX_CLIENTS or len(self.hosts) * self.columns > max_pairs:
            raise InputError(
                f"{len(clients):,} clients and {self.columns:,} candidates are too many: the "
                f"limits are {MAX_CLIENTS:,} clients, and {max_pairs:,} pairs of a host and a "
                "candidate; narrow them by their tags or names"
            )
        self._rows = {name: row for row, name in enumerate(self.hosts)}
        self._weights = np.zeros(len(self.hosts))
        self._weights[self._rows_of(clients)] = [weights[n] if weights else 1 for n in clients]
        self._candidates = len({*request.pin, *groups})
        self._groups = np.array([groups.get(name, BARRED) for name in columns])
        self._rules = Rules(request.k, self._groups, self._rows_of(request.pin))

    def place(self, rtt_ms: Floats, predicted: Bools) -> Placement:
        """An RTT is infinite if its pair cannot be used."""
        return self.best_of([self.choose(rtt_ms)], rtt_ms, predicted)

    def choose(self, rtt_ms: Floats) -> list[int]:
        return choose(self._request.objective, rtt_ms, self._weights, self._without_loners(rtt_ms))

    def doubts(self, rtt_ms: Floats, own: Bools, chosen: list[int]) -> list[tuple[int, int]]:
        """The pairs to measure before this choice is given, and compared with the present one."""
        objective, pairs = self._request.objective, []
        for columns in filter(None, (chosen, self._rows_of(self._request.present))):
            found = assess(objective, rtt_ms, self._weights, columns)
            pairs += deciding_pairs(objective, found, rtt_ms, own)
        return list(dict.fromkeys(pairs))

    def best_of(self, choices: list[list[int]], rtt_ms: Floats, predicted: Bools) -> Placement:
        """Of those that are equally good, the last."""
        objective = self._request.objective
        chosen, found = min(
            ((each, assess(objective, rtt_ms, self._weights, each)) for each in reversed(choices)),
            key=lambda tried: (-len(tried[1].served), tried[1].cost_ms),
        )
        if not len(found.served):
            raise InputError("no client is known to reach any of the candidates")
        replicas = [self._replica(column, found, rtt_ms) for column in chosen]
        replicas.sort(key=lambda replica: (-replica.share, replica.name))
        return Placement(
            hosts=[replica.name for replica in replicas],
            objective=objective,
            replicas=replicas,
            clients=int(np.count_nonzero(self._weights)),
            candidates=self._candidates,
            skipped=self._skipped,
            targets=sorted(name for name in self.hosts if name in self._targets),
            present=self._present(found, rtt_ms, predicted),
            cost_ms=_rounded(found.cost_ms),
            leader=self._leader(found),
            predicted_share=_rounded(found.share_of(predicted)),
            unserved=self._unserved(found),
        )

    def _without_loners(self, rtt_ms: Floats) -> Rules:
        """A host with no RTT to any other is dead or unmeasured, and would serve only itself."""
        usable = np.isfinite(rtt_ms)
        alone = (usable.sum(axis=0) == 1) & (usable[: self.columns].sum(axis=1) == 1)
        if np.count_nonzero(self._weights[: self.columns][alone]) < np.count_nonzero(self._weights):
            with suppress(InputError):  # too few would be left
                groups = np.where(alone, BARRED, self._groups)
                return Rules(self._rules.k, groups, self._rules.pinned)
        return self._rules

    def _present(self, new: Assessment, rtt_ms: Floats, guess: Bools) -> PresentPlacement | None:
        if not (columns := self._rows_of(self._request.present)):
            return None
        old = assess(self._request.objective, rtt_ms, self._weights, columns)
        alike = np.array_equal(old.served, new.served)
        return PresentPlacement(
            hosts=[self.hosts[column] for column in columns],
            cost_ms=None if math.isnan(old.cost_ms) else _rounded(old.cost_ms),
            leader=self._leader(old),
            predicted_share=_rounded(old.share_of(guess)),
            unserved=self._unserved(old),
            gain_ms=_rounded(old.cost_ms - new.cost_ms) if alike else None,
        )

    def _replica(self, column: int, found: Assessment, rtt_ms: Floats) -> PlacedReplica:
        rows = found.served[found.nearest == column]
        weights, times_ms = self._weights[rows], rtt_ms[rows, column]
        return PlacedReplica(
            name=self.hosts[column],
            share=float(weights.sum() / self._weights[found.served].sum()),
            mean_ms=_rounded(np.average(times_ms, weights=weights)) if len(rows) else None,
            worst_ms=_rounded(times_ms.max()) if len(rows) else None,
            pinned=column in self._rules.pinned,
            clients=sorted(self.hosts[row] for row in rows.tolist()),
        )

    def _leader(self, found: Assessment) -> str | None:
        return None if found.leader is None else self.hosts[found.leader]

    def _unserved(self, found: Assessment) -> list[str]:
        rows = np.setdiff1d(np.flatnonzero(self._weights), found.served)
        return sorted(self.hosts[row] for row in rows.tolist())

    def _rows_of(self, names: Sequence[str]) -> list[int]:
        return [self._rows[name] for name in dict.fromkeys(names)]


def _having(
    wanted: Sequence[str], names: Collection[str] | None, tags: TagsByHost, role: str
) -> list[str]:
    """In order of name, so that the order of a file or of a fleet's arrivals changes nothing."""
    known = tags.keys() if names is None else tags.keys() & names
    if found := sorted(name for name in known if all(tag in tags[name] for tag in wanted)):
        return found
    every = {tag for own in tags.values() for tag in own}
    if absent := [tag for tag in wanted if tag not in every]:
        cause = f"no host has the tag {absent[0]!r}{did_you_mean(absent[0], every)}"
    elif known:
        cause = f"none {'' if names is None else 'of those named '}has all of {', '.join(wanted)}"
    elif names:
        first = next(iter(names))
        cause = f"there is no host {first!r}{did_you_mean(first, tags.keys())}"
    elif names is None:
        cause = "no host is positioned yet"
    else:
        cause = "no host has a weight above 0" if role == "client" else "'among' names no host"
    raise InputError(f"there is no {role}: {cause}")


def _groups(key: str | None, names: list[str], tags: TagsByHost) -> dict[str, int]:
    """A number for each value of the key, by host. A host without the key is left out."""
    if key is None:
        return dict.fromkeys(names, 0)
    numbers: dict[str, int] = {}
    groups = {
        name: numbers.setdefault(own, len(numbers))
        for name in names
        if (own := min((tag for tag in tags[name] if tag.startswith(f"{key}=")), default=None))
    }
    if not groups:
        keys = {tag.partition("=")[0] for name in names for tag in tags[name] if "=" in tag}
        raise InputError(
            f"no candidate has a tag {key + '=VALUE'!r} to spread over{did_you_mean(key, keys)}"
        )
    return groups


def _rounded(value: float) -> float:
    return round(float(value), 6) + 0.0  # which is never -0.0
