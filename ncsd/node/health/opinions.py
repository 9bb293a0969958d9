"""Nodes trying each other's addresses, for a fleet whose server may not call its nodes."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.access import Access
from ncsd.service.peers import PeerTransport, ask_peer
from ncsd.service.reachability import CHECK_TIMEOUT_S, Reach
from ncsd.service.routes import route
from ncsd.wire.fleet import FLEET, Contact, Reachability, ReachRequest, Records, RecordsRequest
from ncsd.wire.problems import UnknownHost


class Opinions:
    def __init__(self, name: str, uplink: Uplink, to_peers: PeerTransport) -> None:
        self._name = name
        self._uplink = uplink
        self._to_peers = to_peers
        self._reach = Reach(to_peers)

    @route("POST", f"{FLEET}/reach", Access.WRITE, peers=True)
    async def reach(self, body: ReachRequest) -> Reachability:
        """For nodes: try the addresses that the server has for a host."""
        call = Call("POST", f"{FLEET}/records", body=RecordsRequest(held={body.name: None}))
        for record in (await self._uplink.ask(call, Records)).records:
            if not record.target:
                return await self._reach.check(record)
        raise UnknownHost(f"the fleet has no host {body.name!r}")

    async def ask(self, peers: Iterable[Contact]) -> list[Reachability]:
        """What those that give an answer find at this host's addresses."""
        return list(filter(None, await asyncio.gather(*map(self._ask, peers))))

    async def _ask(self, peer: Contact) -> Reachability | None:
        body = ReachRequest(name=self._name)
        call = Call("POST", f"{FLEET}/reach", body=body, timeout_s=CHECK_TIMEOUT_S)
        with suppress(NcsdError):
            return await ask_peer(self._to_peers, peer, call, Reachability)
        return None
