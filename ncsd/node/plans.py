"""Placements and detours through a node. They need the whole fleet, so it asks its server."""

from ncsd.client.transport import Call
from ncsd.limits import PLAN_TIMEOUT_S, ModelName
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.codec import M
from ncsd.wire.plans import DetourQuery, Detours, Placement, PlaceRequest
from ncsd.wire.problems import Unavailable


class NodePlans:
    def __init__(self, name: str, uplink: Uplink, model: ModelName) -> None:
        self._name, self._uplink, self._model = name, uplink, model

    @route("POST", "/v1/place", Access.READ)
    async def place(self, body: PlaceRequest) -> Placement:
        """The k candidates that serve a set of clients best."""
        body = body.model_copy(update={"model": body.model or self._model})
        call = Call("POST", "/v1/place", body=body, timeout_s=PLAN_TIMEOUT_S)
        return await self._ask(call, Placement, "place replicas")

    @route("GET", "/v1/detour", Access.READ)
    async def detour(self, query: DetourQuery) -> Detours:
        """The relays through which one host reaches another sooner than directly, or at all."""
        filled = {"from_": query.from_ or self._name, "model": query.model or self._model}
        call = Call("GET", "/v1/detour", query.model_copy(update=filled), timeout_s=PLAN_TIMEOUT_S)
        return await self._ask(call, Detours, "look for relays")

    async def _ask(self, call: Call, reply: type[M], what: str) -> M:
        try:
            return await self._uplink.ask(call, reply)
        except Unavailable as outage:
            raise Unavailable(f"this node cannot {what} without a server: {outage}") from outage
