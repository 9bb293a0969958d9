"""Probing hosts at once, because someone is waiting for the answer."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field

from ncsd.agent.peer import Order
from ncsd.node.core import Core, order_of
from ncsd.node.measuring.duties import Duties
from ncsd.pacing import RateLimit
from ncsd.service.access import Access
from ncsd.service.on_demand import MAX_PER_HOST, WINDOW_S
from ncsd.service.routes import route
from ncsd.wire.duties import Duty
from ncsd.wire.fleet import FLEET, Contact, MeasureReply, MeasureRequest
from ncsd.wire.problems import TooMany

_POLL_S = 0.01
# Beyond the time in which a silent host's last probe is given up.
_SPARE_S = 2.5


@dataclass(eq=False)
class MeasureRoute:
    _core: Core
    _duties: Duties
    _rate: RateLimit = field(default_factory=lambda: RateLimit(MAX_PER_HOST, window_s=WINDOW_S))

    @route("POST", f"{FLEET}/measure", Access.WRITE, peers=True)
    async def measure(self, body: MeasureRequest) -> MeasureReply:
        """For daemons: probe these hosts now."""
        measurer = self._core.agent.measurer
        orders = [self._order(host) for host in body.hosts]
        peers = [measurer.demand(order, time.monotonic()) for order in orders]
        with suppress(TimeoutError):
            async with asyncio.timeout(measurer.timing.timeout_s + _SPARE_S):
                while any(peer.demand for peer in peers):  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_S)
        own = measurer.identity.value
        rows = measurer.table.select(own, [order.identity for order in orders])
        return MeasureReply(identity=own, rows=rows.pack(time.monotonic()))

    def _order(self, host: Contact | Duty) -> Order:
        held = self._core.agent.measurer.peers.get(host.name)
        if not (held and held.demand) and not self._rate.allows(None):
            raise TooMany(
                f"a node measures at most {MAX_PER_HOST} hosts on demand in {WINDOW_S:g} s"
            )
        if isinstance(host, Duty):
            return self._duties.on_demand(host)
        return order_of(host, "asked" if self._core.agent.sweeps else "passing")
