"""Keeping a server in step with the sweep, through heartbeats and their replies."""

import asyncio

from ncsd.limits import MAX_PAIRS
from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.positioner import Positioner
from ncsd.wire.fleet import SweepOrders, SweptHost
from ncsd.wire.sweep import SweepReport

_LONGEST_S = 10**9
# A restarted node waits 10 s for its checks, but only 2 s for each answer.
_PROOF_POLLS, _SILENT_POLLS, _POLL_S = 200, 40, 0.05


class SweepSync:
    """``served`` is whether the server takes part. ``widening`` is its word on intervals, and
    ``cuts`` on how many cuts the host is on a side of.
    """

    def __init__(self, positioner: Positioner) -> None:
        self.served = False
        self.widening: dict[str, float] = {}
        self.capacity, self.cuts = MAX_PAIRS, 0
        self._positioner, self._sweep = positioner, positioner.sweep
        self._whole = self._exhausted = self._awaited = self._sent_whole = False

    @property
    def is_due(self) -> bool:
        """Whether to send the next heartbeat early, since the host is running out of pairs."""
        hungry = self._wanted() and not self._exhausted and self._sweep.rota.starved
        return bool(
            self.served and not self._awaited and (hungry or (self._whole and not self._sent_whole))
        )

    async def until_proven(self) -> None:
        """Others' RTTs to a host count again once it registers, so it first checks its own."""
        sweep, silent = self._sweep, 0
        for _ in range(_PROOF_POLLS):
            if not sweep.unproven or silent >= _SILENT_POLLS:
                break
            answers = sweep.answers
            await asyncio.sleep(_POLL_S)
            silent = silent + 1 if sweep.answers == answers else 0
        sweep.judge(final=False)

    def report(self, now: float) -> SweepReport:
        positioner, sweep, ledger = self._positioner, self._sweep, self._sweep.ledger
        positioner.take_stock()
        self._awaited = True
        whole = self._sent_whole = self._whole or ledger.backlog > MAX_PAIRS
        return SweepReport.model_construct(
            news=ledger.news(now, whole=whole),
            whole=whole,
            checksum=ledger.checksum,
            age_s=_seconds(sweep.age_s()),
            links_age_s=_seconds(now - positioner.links_at),
            drift=round(positioner.drift, 4),
            lasts_s=sweep.lasts_s(),
            wanted=self._wanted(),
            log=sweep.logbook.take(),
        )

    def follow(self, orders: SweepOrders | None) -> None:
        """Take the reply to the last report."""
        sweep = self._sweep
        sweep.ledger.acknowledged()
        self._awaited = False
        self.served, self._whole = orders is not None, bool(orders and orders.resend)
        self._positioner.auditor.needed = not (orders and sweep.ledger.pairs)
        if orders:
            self.widening.update(orders.widening)
            self.capacity = orders.capacity
            self._exhausted = bool(self._wanted()) and not orders.assigned
            sweep.dismiss(orders.gone)
            self._assign(orders.assigned)
            if orders.cuts < self.cuts:
                self._positioner.retry_unreachable()
            self.cuts = orders.cuts

    def _assign(self, hosts: tuple[SweptHost, ...]) -> None:
        positioner, fresh = self._positioner, []
        for each in hosts:
            if not positioner.is_reference(each.contact.name):
                fresh.append(assignment_of(each))
            elif each.kind == "asked":
                positioner.hasten(each.contact.name)
        if positioner.sweep_share:
            self._sweep.assign(fresh, self.capacity)

    def _wanted(self) -> int:
        return self._sweep.rota.wanted if self._positioner.may_sweep else 0


def assignment_of(host: SweptHost) -> Assignment:
    prediction = host.predicted_ms, host.low_ms, host.high_ms
    return Assignment(host.contact.name, host.identity, host.kind, host.contact, *prediction)


def _seconds(age_s: float) -> float:
    return min(max(age_s, 0.0), _LONGEST_S)
