"""Adding, listing and removing targets through a node, which passes that on to a server."""

from ncsd.client.transport import Call, segment
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.targets import Target, TargetRequest, Targets

_TIMEOUT_S = 25.0  # the server may first wait for a slow name server


class NodeTargetRoutes:
    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink

    @route("PUT", "/v1/targets/{name}", Access.WRITE)
    async def add_target(self, name: str, body: TargetRequest) -> Target:
        """Have the fleet probe a host that runs no daemon, or change how it does."""
        call = Call("PUT", f"/v1/targets/{segment(name)}", body=body, timeout_s=_TIMEOUT_S)
        return await self._uplink.ask(call, Target)

    @route("GET", "/v1/targets", Access.READ)
    async def targets(self) -> Targets:
        """Every target, and how its probes fare."""
        return await self._uplink.ask(Call("GET", "/v1/targets"), Targets)

    @route("DELETE", "/v1/targets/{name}", Access.WRITE)
    async def remove_target(self, name: str) -> Target:
        """Stop probing a target, and forget it."""
        call = Call("DELETE", f"/v1/targets/{segment(name)}", timeout_s=_TIMEOUT_S)
        return await self._uplink.ask(call, Target)
