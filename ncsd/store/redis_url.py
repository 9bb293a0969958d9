"""Reading ``--store`` with redis-py's parser, which has no form for Sentinels.

No error repeats a part of the URL that could belong to a password.
"""

import logging
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from redis.asyncio.connection import Connection, SSLConnection, parse_url
from redis.exceptions import RedisError

from ncsd.errors import InputError

_FORMS = "redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://"
_MAX_SENTINELS, _SENTINEL_PORT = 16, 26379
_TIMEOUT_S, _MAX_TIMEOUT_S = 3.0, 3600
# They would change the replies that the store reads, or starve it of connections.
_IGNORED = "protocol legacy_responses decode_responses encoding encoding_errors max_connections"
_ENCODE = "percent-encode its password, as in %2F for /, %3F for ?, %23 for # and %40 for @"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RedisUrl:
    """``options`` are for a pool of redis-py's, as are those of each of the ``sentinels``."""

    shown: str
    options: dict[str, Any] = field(repr=False)
    primary: str = ""
    sentinels: list[dict[str, Any]] = field(default_factory=list, repr=False)


def read_redis_url(url: str, tls_ca: Path | None = None) -> RedisUrl:
    if not url.startswith(_FORMS):
        raise InputError("--store is a Redis URL, like redis://127.0.0.1:6379/0")
    parts = _split(url)
    scheme, _, sentinel = parts.scheme.partition("+")
    login, _, where = parts.netloc.rpartition("@")
    if not sentinel:
        if "," in where:
            raise InputError("--store takes one address, unless it begins with redis+sentinel://")
        _check(options := _parsed(url, tls_ca), parts.query)
        if scheme == "unix":
            if not options.get("path"):
                raise InputError("--store lacks the socket's path, as in unix:///run/redis.sock")
            return RedisUrl(f"unix://{options['path']}", options)
        return RedisUrl(f"{scheme}://{where}/{_database(parts.path, options)}", options)

    primary, _, path = parts.path.lstrip("/").partition("/")
    if not primary or len(addresses := where.split(",")) > _MAX_SENTINELS:
        raise InputError(
            f"--store needs up to {_MAX_SENTINELS} Sentinels and the name of the primary, "
            f"as in {parts.scheme}://one:26379,two:26379/mymaster"
        )
    at_each = [_parsed(f"{scheme}://{login}@{a}/{path}?{parts.query}", tls_ca) for a in addresses]
    sentinels = [_for_sentinel(options) for options in at_each]
    _check(options := at_each[0], parts.query)
    shown = f"{parts.scheme}://{where}/{primary}/{_database(path, options)}"
    return RedisUrl(shown, options, unquote(primary), sentinels)


def _split(url: str) -> SplitResult:
    """An @ past the host is most likely the end of a password that has a bare /, ? or #."""
    with suppress(ValueError):
        parts = urlsplit(url)
        names = [option.partition("=")[0] for option in parts.query.split("&")]
        is_file = parts.scheme == "unix" and not parts.netloc.rpartition("@")[2]
        if "@" not in "".join([parts.fragment, *names, "" if is_file else parts.path]):
            return parts
    raise InputError(f"--store cannot be read as a URL; {_ENCODE}")


def _database(path: str, options: dict[str, Any]) -> int:
    database: int = options.get("db", 0)
    if path.strip("/") and not path.strip("/+").isdecimal():
        _log.warning("the path of --store is not one number; using database %d", database)
    return database


def _parsed(url: str, tls_ca: Path | None) -> dict[str, Any]:
    try:
        options: dict[str, Any] = {"connection_class": Connection, **parse_url(url)}
    except ValueError as error:
        if str(error).startswith("Invalid value for"):
            raise InputError(f"--store has a bad option: {error}") from None
        raise InputError(
            "--store has a bad host or port; its form is "
            f"redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]; {_ENCODE}"
        ) from None
    for name in _IGNORED.split():
        options.pop(name, None)
    for name in "socket_timeout", "socket_connect_timeout":
        timeout_s = options.get(name, options.get("socket_timeout", _TIMEOUT_S))
        if not timeout_s > 0:
            raise InputError(f"the option {name} of --store must be above 0")
        options[name] = min(timeout_s, _MAX_TIMEOUT_S)
    if options.get("health_check_interval", 0) < 0:  # redis-py would ping amid its greeting
        del options["health_check_interval"]
    if options["connection_class"] is SSLConnection:
        options.setdefault("ssl_ca_certs", tls_ca and str(tls_ca))
        if "ssl_include_verify_flags" not in options:
            # From Python 3.13, it refuses an authority as `openssl req -x509` makes it.
            options.setdefault("ssl_exclude_verify_flags", [ssl.VERIFY_X509_STRICT])
    return options | {"protocol": 2}


def _for_sentinel(options: dict[str, Any]) -> dict[str, Any]:
    """Takes the Sentinels' login out of the primary's options."""
    login = {name: options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    return {"port": _SENTINEL_PORT} | options | login | {"db": 0, "client_name": None}


def _check(options: dict[str, Any], query: str) -> None:
    """redis-py looks at most options only as it connects."""
    arguments = dict(options)
    try:
        connection = arguments.pop("connection_class")(**arguments)
        if isinstance(connection, SSLConnection):
            connection.ssl_context.get()
    except OSError as error:
        raise InputError(
            f"cannot set up TLS for Redis ({error}); "
            "check --tls-ca, and the ssl_ options in --store"
        ) from None
    except (TypeError, ValueError, AttributeError, RedisError) as error:
        # What passes for an option may be the rest of a password that has a bare ? or &.
        if "@" in query or "password=" in query.rpartition("&")[0]:
            raise InputError(f"--store has a bad option; or else {_ENCODE}, %26 for &") from None
        unknown = str(error).partition("unexpected keyword argument")[2]
        reason = f"{unknown.strip()} is unknown, or not for this form of URL" if unknown else error
        raise InputError(f"--store has a bad option: {reason}") from None
