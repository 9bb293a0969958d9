"""More clients than a daemon has open files for."""

import asyncio
import resource
import signal
import socket
import ssl
from contextlib import ExitStack, asynccontextmanager

import pytest

from tests.certificates import self_signed
from tests.fleets import eventually, free_port, http, ncsd_process
from tests.records import register

FILES, CLIENTS = 256, 300


@asynccontextmanager
async def cramped(*arguments, tls_ca=None):
    """A daemon with few open files, its port, and a way to ask it on a new connection."""
    port = free_port()
    url = f"{'https' if tls_ca else 'http'}://127.0.0.1:{port}"
    trust = ssl.create_default_context(cafile=tls_ca) if tls_ca else True

    async def get(path):
        # Well short of the minute after which idle connections end by themselves.
        async with asyncio.timeout(20):
            return await http("GET", url + path, ssl=trust)

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (FILES, FILES))

    with ncsd_process(*arguments, "--listen", f"127.0.0.1:{port}", preexec_fn=limit) as daemon:
        await eventually(lambda: get("/healthz"))
        yield daemon, port, get
        assert "Too many open files" not in daemon.log()


def crowd(stack, port, sending=b""):
    for _ in range(CLIENTS):
        stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(sending)


@pytest.mark.parametrize("role", ["server", "node"])
@pytest.mark.parametrize("tls", [False, True])
async def test_idle_clients_make_way(role, tls, tmp_path):
    flags = ["--server", f"127.0.0.1:{free_port()}"] if role == "node" else []
    files = await asyncio.to_thread(self_signed, tmp_path) if tls else {}
    flags += [f"--{flag.replace('_', '-')}={path}" for flag, path in files.items()]
    async with cramped(role, *flags, tls_ca=files.get("tls_ca")) as (daemon, port, get):
        with ExitStack() as stack:
            crowd(stack, port)
            assert (await get("/healthz")).status == 200
            assert (await get("/v1/status")).status == 200
            assert daemon.log().count("limit of 128 connections") == 1
            assert b"\nncsd_http_connections_dropped_total 0.0" not in (await get("/metrics")).body

        async def all_gone():
            return b"\nncsd_http_connections 1.0" in (await get("/metrics")).body

        await eventually(all_gone)


@pytest.mark.parametrize(
    "request_",
    [
        b"GET /v1/coordinate/node/absent?index=1 HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"POST /v1/matrix HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n",
        b"POST /v1/fleet/2/heartbeat HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{",
    ],
    ids=["watchers", "slow bodies", "slow heartbeats"],
)
async def test_requests_that_last_leave_room_for_all_others(request_):
    async with cramped("server") as (_, port, get):
        with ExitStack() as stack:
            crowd(stack, port, request_)
            assert (await get("/healthz")).status == 200
            assert (await register(f"http://127.0.0.1:{port}", "a")).hosts == 1
            assert (await get("/v1/hosts")).status == 200


async def test_a_daemon_that_is_busy_with_queries_says_so_and_answers_health_checks():
    async with (
        cramped("server") as (server, server_port, _),
        cramped("node", "--server", f"127.0.0.1:{server_port}") as (node, port, get),
    ):

        async def passes_queries_on():
            return (await get("/v1/events")).status == 200

        await eventually(passes_queries_on)
        with ExitStack() as stack:
            server.popen.send_signal(signal.SIGSTOP)
            stack.callback(server.popen.send_signal, signal.SIGCONT)
            crowd(stack, port, b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert (await get("/healthz")).status == 200
            assert "busy with 96 requests" in node.log()


async def test_idle_clients_of_dns_leave_room_for_http():
    dns_port = free_port()
    async with cramped("server", "--dns-listen", f"127.0.0.1:{dns_port}") as (_, port, get):
        with ExitStack() as stack:
            crowd(stack, port)
            for at in range(CLIENTS):
                source = f"127.0.0.{1 + at % 4}", 0
                stack.enter_context(socket.create_connection(("127.0.0.1", dns_port), 9, source))
            assert (await get("/healthz")).status == 200
            assert (await get("/metrics")).status == 200
