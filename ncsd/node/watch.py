"""The questions about the whole network, which a node passes on to a server."""

from ncsd.client.transport import Call
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.watch import Events, EventsQuery, Summary, SummaryQuery

_SUMMARY_TIMEOUT_S = 20.0


class NodeWatchRoutes:
    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink

    @route("GET", "/v1/summary", Access.READ)
    async def summary(self, query: SummaryQuery) -> Summary:
        """RTTs, loss and cuts in the whole fleet, or between the values of a tag."""
        call = Call("GET", "/v1/summary", query, timeout_s=_SUMMARY_TIMEOUT_S)
        return await self._uplink.ask(call, Summary)

    @route("GET", "/v1/events", Access.READ)
    async def events(self, query: EventsQuery) -> Events:
        """Hosts that came and went, cuts, loss, and shifts of RTT."""
        return await self._uplink.ask(Call("GET", "/v1/events", query), Events)
