"""Reaching the other hosts of a job: always by name, through the fleet's records."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlencode

import aiohttp

from ncsd.client.transport import Call, segment, trust
from ncsd.client.websocket import websocket
from ncsd.errors import NcsdError
from ncsd.jobs.completions.edge import Edge
from ncsd.pacing import Backoff
from ncsd.service.directory import Directory
from ncsd.service.peers import PEER_TIMEOUT_S, PeerTransport, ask_peer, locate, wants_token
from ncsd.wire.answers import MAX_PAGE, HostPage, HostsQuery
from ncsd.wire.completions import MAX_HOSTS, CompletionJob, CompletionRequest
from ncsd.wire.fleet import Contact
from ncsd.wire.problems import Conflict, TooLarge, Unauthorized, Unavailable, UnknownHost

_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 1.0
_STARTS_AT_ONCE = 32


@dataclass
class Caller:
    """Calls as the host ``name``. ``look_up`` brings records of the directory up to date."""

    name: str
    directory: Directory
    look_up: Callable[[Sequence[str]], Awaitable[None]]
    ask_server: Callable[[Call, type[HostPage]], Awaitable[HostPage]]
    to_peers: PeerTransport
    tls_ca: Path | None
    _connector: aiohttp.TCPConnector | None = None

    async def aclose(self) -> None:
        if self._connector:
            await self._connector.close()

    async def contacts(self, names: Sequence[str]) -> list[Contact]:
        """While the server is down, the records that this node holds will do."""
        records, outage = self.directory.records, None
        try:
            await self.look_up(names)
        except Unavailable as error:
            outage = error
        for name in names:
            if name not in records:
                raise outage or UnknownHost(f"the fleet has no host {name!r}")
            if records[name].target:
                raise Conflict(f"{name!r} is a target, which runs no daemon to take part in a job")
        return [records[name].to_contact() for name in names]

    async def positioned_hosts(self) -> list[str]:
        names: list[str] = []
        query: HostsQuery | None = HostsQuery(limit=MAX_PAGE)
        while query:
            page = await self.ask_server(Call("GET", "/v1/hosts", query), HostPage)
            names += [host.name for host in page.hosts if not host.target]
            if len(names) > MAX_HOSTS:
                raise TooLarge(f"a job takes {MAX_HOSTS:,} hosts at most; name some in 'hosts'")
            query = HostsQuery(limit=MAX_PAGE, cursor=page.next) if page.next else None
        if len(names) < 2:
            raise Conflict("fewer than two hosts are positioned")
        return names

    async def start_on_all(self, asked: CompletionRequest) -> dict[str, str]:
        """Give each of its hosts the request. The result is why some of them refused."""
        contacts = await self.contacts(asked.hosts)
        call = Call("POST", "/v1/completions", body=asked)
        turns, refused = asyncio.Semaphore(_STARTS_AT_ONCE), {}

        async def start(contact: Contact) -> None:
            async with turns:
                try:
                    await ask_peer(self.to_peers, contact, call, CompletionJob)
                except NcsdError as error:
                    refused[contact.name] = str(error)[:300]

        await asyncio.gather(*map(start, contacts))
        return refused

    async def dial(self, job: str, neighbour: str, edge: Edge) -> None:
        """Keep a WebSocket open to the neighbour for as long as the edge lasts."""
        query = urlencode({"from": self.name, "to": neighbour}, quote_via=quote)
        path = f"/v1/completions/{segment(job)}/edge?{query}"
        retry = Backoff(_FIRST_RETRY_S, _LAST_RETRY_S)
        while not edge.over:
            try:
                await self._connect(neighbour, path, edge)
                retry.reset()
            except Unauthorized:
                edge.lose(wants_token(neighbour))
            except NcsdError as error:
                edge.last_error = str(error)[:200]
            await retry.pause()

    async def _connect(self, neighbour: str, path: str, edge: Edge) -> None:
        (contact,) = await self.contacts([neighbour])
        peer = await locate(self.to_peers, contact)
        # Edges stay open, so in the pool that fetches records they would use up its connections.
        self._connector = self._connector or aiohttp.TCPConnector(ssl=trust(self.tls_ca), limit=0)
        async with websocket(
            self._connector,
            peer.url + path,
            {},
            edge.max_frame_bytes,
            certified_name=peer.certified_name,
            prover=peer.prover,
            timeout_s=PEER_TIMEOUT_S,
        ) as socket:
            await edge.run(socket)
