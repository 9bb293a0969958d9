"""Serving DNS on UDP and TCP."""

import asyncio
import logging
import socket
from collections import Counter
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from typing import Any

from ncsd.dns.addresses import HostAddresses
from ncsd.dns.responder import Incoming, Responder
from ncsd.dns.view import FleetView
from ncsd.dns.zone import Zone
from ncsd.errors import InputError, NcsdError
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.service.acceptor import Acceptor
from ncsd.service.listener import bind_both, listen_address
from ncsd.service.operations import OperationRoutes
from ncsd.service.process import share_of_files
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, is_loopback
from ncsd.wire.stamp import MAX_PACKET_BYTES

DNS_PORT = 53
MAX_WAITING = 1024
MAX_CONNECTIONS = 512
MAX_CONNECTIONS_OF_ONE = 128
IDLE_S = 10.0

_log = logging.getLogger(__name__)


@asynccontextmanager
async def serving_dns(
    settings: DaemonSettings, view: FleetView, operations: OperationRoutes
) -> AsyncIterator[None]:
    """Answer at ``--dns-listen`` while the block runs. It closes the view."""
    async with AsyncExitStack() as stack:
        stack.push_async_callback(view.aclose)
        tcp, udp = map(stack.enter_context, _bound(settings))
        addresses = await stack.enter_async_context(aclosing(HostAddresses()))
        responder = Responder(Zone(view, addresses), settings)
        operations.sources += responder.metrics, view.metrics
        ports = await stack.enter_async_context(aclosing(_Ports(responder, udp)))
        stack.callback(Acceptor(tcp, ports.accept).close)
        _log.info("answering DNS at %s", Address(*udp.getsockname()[:2]))
        yield


def _bound(settings: DaemonSettings) -> tuple[socket.socket, socket.socket]:
    anywhere = DaemonSettings(listen=settings.dns_listen or "", insecure=True)
    address = listen_address(anywhere, DNS_PORT)
    if not (is_loopback(address.host) or settings.open_reads or settings.insecure):
        raise InputError(
            f"--dns-listen {address} is open to other machines, and DNS carries no token: give "
            "--open-reads if everyone on this network may query the fleet, or listen on loopback"
        )
    try:
        return bind_both(address)
    except NcsdError as error:
        raise NcsdError(f"--dns-listen: {error}".replace("another --listen", "another")) from error


class _Ports:
    def __init__(self, responder: Responder, udp: socket.socket) -> None:
        self._responder = responder
        self._waiting: set[asyncio.Task[None]] = set()
        self._connections: set[asyncio.Task[None]] = set()
        self._connected: Counter[str] = Counter()
        # It replies from the address that was asked, which matters on a host that has several.
        self._udp = TimedSocket(udp, self._receive)

    async def aclose(self) -> None:
        self._udp.close()
        for task in (tasks := [*self._waiting, *self._connections]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def accept(self, connection: socket.socket, peer: tuple[str, int]) -> None:
        full = len(self._connections) >= share_of_files(1 / 16, MAX_CONNECTIONS)
        if full or self._connected[peer[0]] >= MAX_CONNECTIONS_OF_ONE:
            self._responder.limited["busy"] += 1
            connection.close()
        else:
            self._connected[peer[0]] += 1
            _start(self._converse(connection, *peer), self._connections)

    def _receive(self, packet: Datagram) -> None:
        host, port = packet.source[:2]
        incoming = Incoming(packet.data, host, port, self._udp.destination_of(packet), udp=True)
        if not self._responder.admits(incoming):
            return
        if (reply := self._responder.repeat(incoming)) is not None:
            self._send(packet, reply)
        elif len(self._waiting) < MAX_WAITING:
            _start(self._answer(packet, incoming), self._waiting)
        else:
            self._responder.limited["busy"] += 1

    async def _answer(self, packet: Datagram, incoming: Incoming) -> None:
        self._send(packet, await self._reply(incoming))

    async def _reply(self, incoming: Incoming) -> bytes:
        reply = self._responder.repeat(incoming)
        return await self._responder.work_out(incoming) if reply is None else reply

    def _send(self, packet: Datagram, reply: bytes) -> None:
        if reply:
            self._udp.send(lambda _: reply, packet.source, packet.arrived_at)

    async def _converse(self, connection: socket.socket, host: str, port: int) -> None:
        reader, writer = await asyncio.open_connection(sock=connection)
        asked = writer.get_extra_info("sockname")[0]
        try:
            with suppress(OSError, EOFError):
                while True:
                    async with asyncio.timeout(IDLE_S):
                        if (size := int.from_bytes(await reader.readexactly(2))) > MAX_PACKET_BYTES:
                            self._responder.limited["unreadable"] += 1
                            return
                        data = await reader.readexactly(size)
                    incoming = Incoming(data, host, port, asked, udp=False)
                    if not self._responder.admits(incoming):
                        return
                    reply = await self._reply(incoming)
                    if writer.is_closing():
                        return
                    writer.write(len(reply).to_bytes(2) + reply)
                    async with asyncio.timeout(IDLE_S):
                        await writer.drain()
                    await asyncio.sleep(0)  # queries that are already here would keep the loop
        finally:
            writer.close()
            self._connected -= Counter([host])


def _start(work: Coroutine[Any, Any, None], among: set[asyncio.Task[None]]) -> None:
    among.add(task := asyncio.create_task(work))
    task.add_done_callback(among.discard)
