"""The URL in --store, its password, and TLS."""

import asyncio
from urllib.parse import quote

import pytest
from redis.asyncio.connection import parse_url

from ncsd import InputError, NcsdError
from ncsd.client import Unavailable
from ncsd.server import ServerSettings
from tests.certificates import issued
from tests.fleets import eventually, free_port, live_fleet
from tests.records import register
from tests.redis_server import RedisServer
from tests.store.sharing import readiness
from tests.support import run_ncsd

HERE = "127.0.0.1:PORT"


async def admitted(fleet):
    """Tries again as a node does, since a stalled machine makes Redis seem down for a moment."""
    await eventually(lambda: register(fleet.url, "a", 0), within_s=30)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        *((f"redis://:hunter{mark}secret@{HERE}/0", "percent-encode") for mark in "/?#["),
        (f"redis://:hunter?secret=1@{HERE}", "percent-encode"),
        (f"redis://{HERE}/hunter@secret", "percent-encode"),
        ("redis://:hunter", "port"),
        (f"redis://{HERE}?password=hunter&secret=1", "option"),
        (f"redis://{HERE}?pasword=hunter", "'pasword' is unknown"),
        (f"redis://:hunter@{HERE}?sockettimeout=1", "'sockettimeout' is unknown"),
        (f"redis://{HERE}?socket_timeout=soon", "socket_timeout"),
        (f"redis://{HERE}?ssl_ca_certs=ca.pem", "'ssl_ca_certs'.*not for this form"),
        (f"redis://{HERE}?sentinel_password=hunter", "'sentinel_password'.*not for this form"),
        ("redis://:1?hunter@127.0.0.1", "percent-encode"),
        (f"redis://{HERE}?socket_timeout=0", "socket_timeout.*above 0"),
        (f"redis://{HERE},{HERE}", "one address"),
        (f"rediss://{HERE}?ssl_cert_reqs=maybe", "Certificate Requirements"),
        (f"rediss://{HERE}?ssl_ca_certs=absent.pem", "TLS"),
        (f"rediss://{HERE}?ssl_certfile=absent.pem&ssl_password=hunter", "TLS"),
        (f"redis+sentinel://:hunter@{HERE}", "name of the primary"),
        ("redis://127.0.0.1?port=99999", "port"),
        (f"rediss://{HERE}?ssl_include_verify_flags=hunter", "ssl_include_verify_flags"),
        ("unix://", "path"),
        (f"postgres://:hunter@{HERE}", "Redis URL"),
    ],
)
async def test_a_bad_url_is_refused_by_its_cause_and_never_shown(redis_server, url, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        async with live_fleet(store=url.replace("PORT", str(redis_server.port))):
            pass
    assert "hunter" not in str(refusal.value)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "warning"),
    [
        (f"redis://{HERE}/fleet", "database 0"),
        (f"redis://{HERE}/secret?db=3", "database 3"),
        (f"redis://{HERE}/1/2", "database 12"),
        (f"redis://{HERE}/2#secret", None),
        (f"redis://{HERE}?db=2&db=3", None),
        (f"redis://{HERE}?db=2&secret", None),
        (f"redis://{HERE}?socket_keepalive=off", None),
        (f"redis://{HERE}?socket_timeout=86400&max_connections=1&decode_responses=1", None),
        (f"redis://{HERE}/+2/?health_check_interval=-1&", None),
        (f"redis://{HERE}?encoding=utf-8&encoding_errors=strict&retry_on_error=TimeoutError", None),
        ("redis://?host=127.0.0.1&port=PORT&db=4", None),
    ],
)
async def test_an_odd_url_still_names_the_database_that_redis_py_would_use(caplog, url, warning):
    with RedisServer() as server:
        url = url.replace("PORT", str(server.port))
        async with live_fleet(store=url) as fleet:
            await admitted(fleet)
        assert list(server.client.info("keyspace")) == [f"db{parse_url(url).get('db', 0)}"]
    said = [line for line in caplog.messages if "--store" in line]
    assert [warning in line for line in said] == ([True] if warning else [])
    assert "secret" not in caplog.text


def test_the_command_prints_one_line_and_settings_no_password():
    url = f"redis://:hunter/secret@127.0.0.1:{free_port()}/0"
    done = run_ncsd("server", "--listen", "127.0.0.1:0", code=1, env={"NCSD_STORE": url})
    assert (done.stderr.count("\n"), "hunter" in done.stderr) == (1, False)
    assert "hunter" not in repr(ServerSettings(store=url.replace("/s", "%2Fs")))


@pytest.mark.parametrize(
    "form",
    [
        "redis://:{password}@127.0.0.1:{port}/3",
        "redis://default:{password}@localhost:{port}?db=3&protocol=3&client_name=ncsd",
        "redis://127.0.0.1:{port}/3?password={password}&socket_timeout=5&socket_keepalive=true"
        "&socket_connect_timeout=5&health_check_interval=1&retry_on_timeout=1&max_connections=50",
        "unix://:{password}@{socket}?db=3",
    ],
)
async def test_any_password_works_when_it_is_encoded(tmp_path_factory, form):
    password, socket = "a/b?c#d@e:f%g&h+[", tmp_path_factory.mktemp("r") / "s@1"
    with RedisServer(f"unixsocket {socket}", password=password) as server:
        url = form.format(password=quote(password, safe=""), port=server.port, socket=socket)
        async with live_fleet(store=url) as fleet:
            await admitted(fleet)
        assert list(server.client.info("keyspace")) == ["db3"]
        with pytest.raises(NcsdError, match="refuses the password"):
            async with live_fleet(store=url.replace("a%2Fb", "wrong")):
                pass


async def test_a_limit_on_connecting_is_no_limit_on_commands(redis_server):
    async with live_fleet(store=f"{redis_server.url}?socket_connect_timeout=0.3") as fleet:
        await admitted(fleet)
        redis_server.client.client_pause(1000)
        await register(fleet.url, "b", 1)


async def test_a_limit_on_commands_is_kept(redis_server):
    async with live_fleet(store=f"{redis_server.url}?socket_timeout=0.3") as fleet:
        await admitted(fleet)
        redis_server.client.client_pause(2500)
        with pytest.raises(Unavailable, match="cannot use Redis"):
            await register(fleet.url, "b", 1)


async def test_a_password_that_redis_echoes_is_not_passed_on(caplog):
    with RedisServer('rename-command AUTH ""') as server:
        async with live_fleet(store=server.url.replace("//", "//:hunter22@")) as fleet:
            said = await readiness(fleet.server, 503)
    assert "unknown command" in said
    assert "hunter22" not in said + caplog.text


async def test_a_user_who_may_touch_only_the_fleets_keys():
    with RedisServer("user ncsd on >hunter22 ~ncsd:* +@all -@dangerous") as server:
        async with live_fleet(store=server.url.replace("//", "//ncsd:hunter22@")) as fleet:
            await admitted(fleet)


@pytest.mark.parametrize(
    ("host", "trusted", "refusal"),
    [("localhost", True, None), ("127.0.0.1", True, "mismatch"), ("localhost", False, "--tls-ca")],
)
async def test_tls_checks_the_authority_and_the_name(tmp_path, host, trusted, refusal):
    tls, port = await asyncio.to_thread(issued, tmp_path / "tls", "DNS:localhost"), free_port()
    files = f"tls-cert-file {tls / 'cert'}", f"tls-key-file {tls / 'key'}"
    with RedisServer(f"tls-port {port}", "tls-auth-clients no", *files):
        authority = tls / "ca" if trusted else None
        async with live_fleet(store=f"rediss://{host}:{port}", tls_ca=authority) as fleet:
            if refusal:
                assert refusal in await readiness(fleet.server, 503)
            else:
                await admitted(fleet)
