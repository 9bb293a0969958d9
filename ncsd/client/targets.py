"""The client's calls for targets."""

from collections.abc import Iterable

from ncsd.client.transport import Call, Transport, segment
from ncsd.errors import InputError
from ncsd.limits import TargetProbe
from ncsd.wire.base import NAME_RULE, is_name, several
from ncsd.wire.codec import checked
from ncsd.wire.targets import Target, TargetRequest, Targets


class TargetCalls:
    _transport: Transport

    async def add_target(
        self,
        name: str,
        address: str,
        *,
        probe: TargetProbe | None = None,
        tags: Iterable[str] = (),
        ttl_s: float | None = None,
    ) -> Target:
        """Have the fleet probe a host that runs no daemon, or replace the target of that name.

        By default it is probed by TCP if the address has a port, and else by ICMP.
        """
        fields = {"address": address, "probe": probe, "tags": several(tags), "ttl_s": ttl_s}
        call = Call("PUT", _path(name), body=checked(TargetRequest, fields))
        return await self._transport.ask(call, Target)

    async def targets(self) -> list[Target]:
        """Every target, and how its probes fare."""
        return (await self._transport.ask(Call("GET", "/v1/targets"), Targets)).targets

    async def remove_target(self, name: str) -> Target:
        """Stop probing a target, and forget it."""
        return await self._transport.ask(Call("DELETE", _path(name)), Target)


def _path(name: str) -> str:
    if not is_name(name):
        raise InputError(f"a target's name must have {NAME_RULE}")
    return f"/v1/targets/{segment(name)}"
