"""Which nodes probe each target.

No server leads in this. Each hears every node's report, takes a node that says it probes a target
into that target's crew, fills the gaps by rules that give the same result everywhere, and tells
only the nodes that call it.
"""

import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import DEAD_AFTER
from ncsd.mesh.sample import Samples, Status, states_of
from ncsd.pacing import RateLimit
from ncsd.positioning import Position
from ncsd.positioning import target as placing
from ncsd.server.registry import Registry
from ncsd.server.targets.tracked import Site
from ncsd.service.records import Record
from ncsd.wire import duties as wire
from ncsd.wire.duties import MAX_DUTIES, DutyOrders, DutyReport

# An IP address gets at most so many new probers in this long, however its targets come and go.
MAX_NEW_PROBERS, NEW_WINDOW_S = 64, 10.0
# Crews shrink before nodes are fuller than this, which leaves room to choose the near ones.
_FULL = 0.75
_DECLINED_FOR_S = 600.0
_CANDIDATES = 96
# Once the fleet has grown by this factor, a crew lets a third go, to choose among the new nodes.
_GROWN = 1.5
_NEAREST_KEPT = 4
_KNOWN_STATUSES = frozenset(Status) - {Status.SPOILT}
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Crews:
    """``sites`` are by the target's name.

    ``on_stray`` is given the identity and the time of each answer that is for no site here.
    """

    def __init__(self, registry: Registry) -> None:
        self.sites: dict[str, Site] = {}
        self.on_stray: Callable[[int, float], None] = lambda _identity, _answered_at: None
        self._registry = registry
        self._charges: dict[str, set[Site]] = {}
        self._networks = registry.settings.target_networks
        self._sites: dict[int, Site] = {}
        self._sharing: Counter[str] = Counter()
        self._able: dict[str, int] = {}
        self._pools: dict[int, tuple[list[str], NDArray[np.uint64]]] = {}
        self._new = RateLimit(MAX_NEW_PROBERS, window_s=NEW_WINDOW_S, clock=registry.clock)
        registry.on_duties = self.hear
        registry.memory.is_silent = lambda target: bool(
            (s := self.sites.get(target.name)) and s.silent
        )
        registry.memory.probers_of = lambda target: (
            s.crew if (s := self.sites.get(target.name)) else ()
        )

    def add(self, site: Site) -> None:
        self._sites[site.duty.identity] = self.sites[site.duty.name] = site
        self._sharing[site.duty.ip] += 1

    def remove(self, site: Site) -> None:
        del self._sites[site.duty.identity], self.sites[site.duty.name]
        self._sharing[site.duty.ip] -= 1
        if not self._sharing[site.duty.ip]:
            del self._sharing[site.duty.ip]
        self._release(site, list(site.crew), 0)

    def hear(self, record: Record, report: DutyReport | None, samples: Samples) -> None:
        """Take a node's report, which touches only what that node has found."""
        node, now = record.name, self._registry.clock()
        self._note_ability(node, report.able if report else None)
        if report is None:
            return
        for site in filter(None, map(self._sites.get, report.declined)):
            self._release(site, [node], _DECLINED_FOR_S)
        for site in filter(None, map(self._sites.get, report.probed)):
            has_room = node in site.crew or len(self._charges.get(node, ())) < MAX_DUTIES
            if has_room and site.barred.get(node, -math.inf) <= now:
                self._enlist(site, node, now)
        statuses, failures, _ = states_of(samples)
        columns = samples["peer"], statuses, samples["at"], failures
        for identity, status, at, losses in zip(*(each.tolist() for each in columns), strict=True):
            if identity in self._sites and status in _KNOWN_STATUSES:
                self._sites[identity].note(node, Status(status), at, losses)
            elif identity in report.probed and status == Status.ANSWERED:
                self.on_stray(identity, at)
        for site in self._charges.get(node, ()):
            site.crew[node] = min(site.crew[node], now)  # the reply to this report tells it
            if node not in site.outcomes:
                self.recall(site, record)

    def recall(self, site: Site, node: Record) -> None:
        """Go by the node's row, where its samples have not come this way."""
        if found := self._registry.memory.table.read(node.identity, site.duty.identity):
            dead = found.rtt_ms == math.inf
            site.note(
                node.name, Status.LOST if dead else Status.ANSWERED, found.at, DEAD_AFTER * dead
            )

    def rtts_ms(self, site: Site) -> dict[str, float]:
        """From each prober that has one."""
        target = self._registry.directory.records.get(site.duty.name)
        found = self._registry.memory.steady(target) if target else {}
        return {node: rtt_ms for node, rtt_ms in found.items() if rtt_ms}

    def orders(self, node: str, report: DutyReport | None) -> DutyOrders | None:
        if not self._networks:
            return None
        duties = [site.duty for site in self._charges.get(node, ())]
        checksum = sum((duty.identity | 1) * round(duty.gap_s) for duty in duties) % 2**32
        known = checksum == (report.checksum if report else 0)
        return DutyOrders.model_construct(
            networks=self._networks, checksum=checksum, duties=None if known else tuple(duties)
        )

    def is_able(self, node: str, site: Site) -> bool:
        return bool(self._able.get(node, 0) & _ability(site))

    def size_for(self, site: Site) -> int:
        """How many probers it should have."""
        able = len(self._pool(site)[0])
        fair = int(_FULL * MAX_DUTIES * able / max(len(self._sites), 1))
        return min(placing.PROBERS, able, max(fair, 1))

    def prune(self, site: Site) -> None:
        """Let go of the probers that have gone or are too many, and set the pace of the rest."""
        registry, now, bit = self._registry, self._registry.clock(), _ability(site)
        site.barred = {node: until for node, until in site.barred.items() if until > now}
        unable = [
            n for n in site.crew if n not in registry.members or not self._able.get(n, 0) & bit
        ]
        self._release(site, unable, 0)
        # By when each last called, since time in which this server heard nobody shows nothing.
        records, lease_s = registry.directory.records, registry.lease_s
        unheard = [n for n, at in site.crew.items() if records[n].confirmed_at - at > lease_s]
        self._release(site, unheard, 2 * registry.lease_s)
        size = kept = self.size_for(site)
        able = len(self._pool(site)[0])
        if len(site.crew) < size or not site.chosen_among or registry.mending:
            site.chosen_among = able
        elif able > _GROWN * site.chosen_among:
            kept, site.chosen_among = size - size // 3, able
        if len(site.crew) > kept and not registry.mending:
            rtts_ms = dict.fromkeys(sorted(site.crew), math.inf) | self.rtts_ms(site)
            nearest = sorted(rtts_ms, key=rtts_ms.__getitem__)[:_NEAREST_KEPT]
            names = list(rtts_ms)
            others = [names[at] for at in _scores(site, _hashes(names)).argsort()]
            self._release(site, list(dict.fromkeys(nearest + others))[kept:], 2 * registry.lease_s)
        # All the targets at an address get one probe a second, which is half of what is promised:
        # servers that briefly disagree may have chosen more probers.
        gap_s = self._sharing[site.duty.ip] * max(wire.LEAST_GAP_S, size, len(site.crew))
        if gap_s != site.duty.gap_s:
            site.duty = site.duty.model_copy(update={"gap_s": gap_s})

    def is_ready(self, site: Site) -> bool:
        """Whether the last round's results are in, but for a few that are overdue."""
        awaited = len(site.crew) - len(site.outcomes)
        overdue = self._registry.clock() - site.recruited_at > self._registry.lease_s / 2
        return awaited <= (len(site.crew) // 4 if overdue else 0)

    def recruit(self, site: Site) -> None:
        """Choose the next round of probers, if it lacks any."""
        registry, now = self._registry, self._registry.clock()
        if not (step := placing.next_round(len(site.crew), self.size_for(site))).size:
            return
        offered = positions_of(registry, self._candidates(site, step.how))
        chosen: Iterable[int] = range(min(step.size, len(offered)))
        if site.fitted and not site.anycast:
            known, model = list(positions_of(registry, site.crew).values()), registry.settings.model
            chosen = placing.choose(step, site.fitted, known, list(offered.values()), model)
        for node in map(list(offered).__getitem__, chosen):
            if self._new.allows(site.duty.ip):
                self._enlist(site, node, math.inf)
                site.recruited_at = now

    def forget_departed(self) -> None:
        for node in [each for each in self._able if each not in self._registry.members]:
            self._note_ability(node, None)

    def _note_ability(self, node: str, able: int | None) -> None:
        if self._able.get(node) != able:
            self._pools.clear()
        if able is None:
            self._able.pop(node, None)
        else:
            self._able[node] = able

    def _candidates(self, site: Site, how: str) -> list[str]:
        names, hashes = self._pool(site)
        scores, count = _scores(site, hashes), _CANDIDATES + len(site.crew) + len(site.barred)
        first = scores.argpartition(count)[:count] if count < len(names) else np.arange(len(names))
        drawn = [names[at] for at in first[scores[first].argsort()].tolist()]
        loads = {node: len(self._charges.get(node, ())) for node in drawn}
        if how in ("around", "near") and site.fitted and not site.anycast:
            near = self._registry.directory.near(site.fitted, count, self._registry.settings.model)
            drawn += [r.name for r in near if self.is_able(r.name, site)]
        else:
            usual = sum(loads.values()) / max(len(loads), 1)
            drawn.sort(key=lambda node: loads[node] > usual + 1)
        taken = site.crew.keys() | site.barred.keys()
        return [n for n in drawn if n not in taken and len(self._charges.get(n, ())) < MAX_DUTIES]

    def _pool(self, site: Site) -> tuple[list[str], NDArray[np.uint64]]:
        """The nodes that can probe it, and their hashes."""
        if (bit := _ability(site)) not in self._pools:
            names = [node for node, able in self._able.items() if able & bit]
            self._pools[bit] = names, _hashes(names)
        return self._pools[bit]

    def _enlist(self, site: Site, node: str, since: float) -> None:
        if node not in site.crew:
            self._charges.setdefault(node, set()).add(site)
        site.crew[node] = since

    def _release(self, site: Site, nodes: Iterable[str], barred_s: float) -> None:
        for node in nodes:
            if barred_s:
                site.barred[node] = self._registry.clock() + barred_s
            if site.crew.pop(node, None) is not None:
                site.outcomes.pop(node, None)
                site.review_at = -math.inf
                self._charges[node].remove(site)
                if not self._charges[node]:
                    del self._charges[node]


def positions_of(registry: Registry, nodes: Iterable[str]) -> dict[str, Position]:
    """Of those that have one in the fleet's epoch."""
    records = filter(None, map(registry.directory.records.get, nodes))
    epoch = registry.plan.epoch
    return {r.name: r.position for r in records if r.position and r.position.epoch == epoch}


def _ability(site: Site) -> int:
    return wire.ability(site.duty.probe, ipv6=":" in site.duty.ip)


def _hashes(names: list[str]) -> NDArray[np.uint64]:
    return np.array([zlib.crc32(name.encode()) for name in names], np.uint64)


def _scores(site: Site, hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A random order of the nodes for each name, which stays as others come and go."""
    mixed = (hashes ^ np.uint64(zlib.crc32(site.duty.name.encode()) << 16)) * _MIXER
    scores: NDArray[np.uint64] = (mixed ^ mixed >> np.uint64(29)) * _MIXER
    return scores
