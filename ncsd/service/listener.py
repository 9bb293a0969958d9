"""Binding a port and serving routes on it."""

import asyncio
import errno
import ipaddress
import logging
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

from aiohttp import web

from ncsd.errors import InputError, NcsdError
from ncsd.service.acceptor import Acceptor
from ncsd.service.access import Guard
from ncsd.service.connections import Connections, HttpConnection
from ncsd.service.dispatch import application
from ncsd.service.operations import OperationRoutes
from ncsd.service.process import share_of_files
from ncsd.service.routes import routes_of
from ncsd.service.settings import DaemonSettings
from ncsd.service.tasks import background
from ncsd.wire.addresses import Address, is_loopback, is_wildcard
from ncsd.wire.certificates import serving_context

MAX_REQUEST_LINE_BYTES = 1 << 16
IDLE_CONNECTION_S = 60.0
_BACKLOG = 1024
_TRIES_FOR_A_FREE_PORT = 20
_SHUTDOWN_S = 1.0

# aiohttp logs a traceback for each malformed request; a stranger must not be able to fill the log.
_protocol_log = logging.getLogger("ncsd.http")
_protocol_log.addFilter(lambda _: logging.getLogger("ncsd").isEnabledFor(logging.DEBUG))


@dataclass(frozen=True)
class Daemon:
    """A running server or node. ``url`` is where a program on the same machine reaches it."""

    url: str


def listen_address(settings: DaemonSettings, default_port: int) -> Address:
    """``--listen`` with its host resolved, if the settings allow binding it."""
    host, port = Address.parse_listen(settings.listen, default_port)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except socket.gaierror as error:
        raise InputError(f"cannot listen on {host}: the name does not resolve") from error
    address = Address(str(min(found, key=lambda entry: entry[0])[4][0]), port)
    if address.host == "::" and not _has_ipv6():
        address = Address("0.0.0.0", port)
    if not (is_loopback(address.host) or settings.token_file or settings.insecure):
        raise InputError(
            f"{address} is open to other machines: give --token-file, "
            "or --insecure if everyone on this network may write to the fleet"
        )
    return address


def _has_ipv6() -> bool:
    """``socket.has_ipv6`` tells only how Python was built."""
    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        return False
    return True


def bind(address: Address, kind: socket.SocketKind) -> socket.socket:
    """A bound socket. On ``[::]`` it takes IPv4 as well."""
    family = socket.AF_INET6 if ipaddress.ip_address(address.host).version == 6 else socket.AF_INET
    bound = None
    try:
        bound = socket.socket(family, kind)
        if family == socket.AF_INET6:
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
        if kind == socket.SOCK_STREAM:
            # Else a reply that is never read is held for ever. Connections inherit the option.
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                unread_ms = round(1000 * IDLE_CONNECTION_S)
                bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, unread_ms)
            bound.listen(_BACKLOG)
    except OSError as error:
        if bound:
            bound.close()
        protocol = "TCP" if kind == socket.SOCK_STREAM else "UDP"
        advice = "; stop what uses it, or choose another --listen" * (
            error.errno == errno.EADDRINUSE
        )
        raise NcsdError(
            f"cannot listen on {address} ({protocol}): {error.strerror}{advice}"
        ) from error
    bound.setblocking(False)
    return bound


def bind_both(address: Address) -> tuple[socket.socket, socket.socket]:
    """TCP and UDP. Port 0 takes any number that is free for both."""
    tries_left = _TRIES_FOR_A_FREE_PORT if address.port == 0 else 1
    while True:
        tcp = bind(address, socket.SOCK_STREAM)
        try:
            return tcp, bind(address._replace(port=tcp.getsockname()[1]), socket.SOCK_DGRAM)
        except NcsdError:
            tcp.close()
            if not (tries_left := tries_left - 1):
                raise


@asynccontextmanager
async def serving(
    bound: socket.socket,
    settings: DaemonSettings,
    guard: Guard,
    operations: OperationRoutes,
    owners: Iterable[object],
) -> AsyncIterator[Daemon]:
    """Serve the routes of the ``owners``, and of ``operations``, while the block runs."""
    tls = serving_context(settings.tls_cert, settings.tls_key) if settings.tls_cert else None
    routes = [pair for owner in (*owners, operations) for pair in routes_of(owner)]
    operations.routes = [declared for declared, _ in routes]
    connections = Connections(share_of_files(1 / 2))
    operations.sources.append(connections.metrics)
    app = application(routes, guard, operations.traffic)
    app.middlewares.append(connections.admit)
    runner = web.AppRunner(app, shutdown_timeout=_SHUTDOWN_S)

    def take(accepted: socket.socket, _: object) -> None:
        assert runner.server
        connection = HttpConnection(
            runner.server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            logger=_protocol_log,
            auto_decompress=False,
            keepalive_timeout=IDLE_CONNECTION_S,
            max_line_size=MAX_REQUEST_LINE_BYTES,
        )
        connections.take(accepted, connection, tls)

    await runner.setup()
    try:
        with closing(Acceptor(bound, take, connections.has_room)):
            async with background(operations.watch_loop_lag()):
                host, port = bound.getsockname()[:2]
                local = Address("127.0.0.1" if is_wildcard(host) else host, port)
                yield Daemon(url=local.url(tls=tls is not None))
    finally:
        await connections.stop_opening()
        await runner.cleanup()
