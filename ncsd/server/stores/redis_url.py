"""Reading ``--store``. No error repeats a part of it that could belong to a password.

A URL that works in redis-py means the same here, with a warning where it looks mistaken.
"""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from ncsd.errors import InputError

_PORTS = {"redis": 6379, "rediss": 6379, "redis+sentinel": 26379, "rediss+sentinel": 26379}
_MAX_SENTINELS = 16
_TIMEOUT_S, _MAX_TIMEOUT_S = 3.0, 3600
_ENCODE = "percent-encode its password, as in %2F for /, %3F for ?, %23 for # and %40 for @"
_UNENCODED = f"--store cannot be read as a URL; {_ENCODE}"
_TRUE, _FALSE = ("1", "t", "true", "y", "yes", "on"), ("0", "f", "false", "n", "no")


def _flag(text: str) -> bool:
    return text.lower() not in _FALSE


def _port(text: str) -> int:
    if not 0 <= (port := int(text)) <= 65535:
        raise ValueError
    return port


def _verify_flags(text: str) -> list[ssl.VerifyFlags]:
    return [ssl.VerifyFlags[name.strip()] for name in text.strip("[]").split(",")]


def _verification(text: str) -> str:
    if text not in ("required", "optional", "none"):
        raise ValueError
    return text


_EXPECTED: dict[Callable[[str], object], str] = {
    int: "a whole number",
    _port: "from 0 to 65535",
    float: "a number of seconds",
    _verify_flags: "names like VERIFY_X509_STRICT",
    _verification: "required, optional or none",
}
_TLS_TEXTS = "ca_certs", "ca_data", "ca_path", "certfile", "keyfile", "password", "ciphers"
# These tune a client of redis-py's that is not used here. A URL that has them still works.
_IGNORED = (
    *("protocol", "max_connections", "retry_on_timeout", "retry_on_error", "lib_name"),
    *("lib_version", "encoding", "encoding_errors", "decode_responses", "legacy_responses"),
)
_OPTIONS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("username", "password", "client_name", "host", "path", *_IGNORED), str),
    **dict.fromkeys(("sentinel_username", "sentinel_password"), str),
    **dict.fromkeys((f"ssl_{name}" for name in _TLS_TEXTS), str),
    **dict.fromkeys(("db", "health_check_interval", "socket_read_size", "ssl_min_version"), int),
    **dict.fromkeys(("socket_timeout", "socket_connect_timeout"), float),
    **dict.fromkeys(("ssl_include_verify_flags", "ssl_exclude_verify_flags"), _verify_flags),
    **dict.fromkeys(("socket_keepalive", "ssl_check_hostname"), _flag),
    "ssl_cert_reqs": _verification,
    "port": _port,
}


@dataclass(frozen=True)
class RedisUrl:
    """With a ``primary``, the ``addresses`` are of Sentinels. Options are named as in redis-py."""

    shown: str
    addresses: list[dict[str, Any]]
    primary: str | None
    tls: bool
    timeout_s: float
    warnings: list[str]
    options: dict[str, Any] = field(repr=False)
    sentinel_options: dict[str, Any] = field(repr=False)


def read_redis_url(url: str) -> RedisUrl:
    scheme, separator, _ = url.partition("://")
    if not separator or (scheme not in _PORTS and scheme != "unix"):
        raise InputError("--store is a Redis URL, like redis://127.0.0.1:6379/0")
    try:
        parts = urlsplit(url)
    except ValueError:
        raise InputError(_UNENCODED) from None
    where = parts.netloc.rpartition("@")[2]
    if "@" in parts.fragment or ("@" in parts.path and (scheme != "unix" or where)):
        raise InputError(_UNENCODED)
    warnings = [f"all after the # in --store is ignored; {_ENCODE}"] if parts.fragment else []
    options = _read_options(parts.query, scheme, warnings)
    host, port, path = (
        options.pop("host", "localhost"),
        options.pop("port", 0),
        options.pop("path", ""),
    )
    for name, value in ("username", parts.username), ("password", parts.password):
        if value:
            options[name] = unquote(value)

    primary, steps = None, [unquote(step) for step in parts.path.split("/") if step]
    if scheme == "unix":
        if not (path := unquote(parts.path) or path).strip("/"):
            raise InputError("--store lacks the socket's path, as in unix:///run/redis.sock")
        addresses, steps = [{"path": path}], []
    else:
        addresses = [_read_address(each, host, port or _PORTS[scheme]) for each in where.split(",")]
    if scheme.endswith("+sentinel"):
        if not steps or len(addresses) > _MAX_SENTINELS:
            raise InputError(
                f"--store needs up to {_MAX_SENTINELS} Sentinels and the name of the primary, "
                f"as in {scheme}://one:26379,two:26379/mymaster"
            )
        primary = steps.pop(0)
    elif len(addresses) > 1:
        raise InputError("--store takes one address, unless it begins with redis+sentinel://")
    shown = f"{scheme}://{where}{parts.path}"
    try:
        if steps:
            options.setdefault("db", _read_value("the database", int, "".join(steps)))
    except InputError:
        if primary:
            raise
        shown = f"{scheme}://{where}"
    if steps and not (len(steps) == 1 and steps[0].lstrip("+").isdecimal()):
        warnings.append(
            f"the path of --store is not one number; using database {options.get('db', 0)}"
        )

    timeouts_s = [options.pop(name, 0) for name in ("socket_timeout", "socket_connect_timeout")]
    shared = {name: value for name, value in options.items() if name.startswith(("ssl", "socket"))}
    login = {name: options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    return RedisUrl(
        shown=shown,
        addresses=addresses,
        primary=primary,
        tls=scheme.startswith("rediss"),
        timeout_s=max(timeouts_s) or _TIMEOUT_S,
        warnings=warnings,
        options=options,
        sentinel_options=shared | login,
    )


def _read_address(text: str, usual_host: str, usual_port: int) -> dict[str, Any]:
    try:
        parts = urlsplit(f"//{text}")
        return {"host": unquote(parts.hostname or usual_host), "port": parts.port or usual_port}
    except ValueError:
        raise InputError(
            "--store has a bad host or port; its form is redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]"
        ) from None


def _read_options(query: str, scheme: str, warnings: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, text in parse_qsl(query, keep_blank_values=True):
        if not text and "@" not in name:
            warnings.append("an option of --store has no value; in a password, write & as %26")
            continue
        if name not in _OPTIONS:
            if "@" in query:
                raise InputError(f"{_UNENCODED}; or else one of its options is unknown")
            # After a password, it may be the rest of one that has a bare &.
            secret = any("password" in earlier for earlier in options)
            named = "after its password (write & as %26)" if secret else repr(name[:50])
            hint = "".join(f"; did you mean {n}?" for n in get_close_matches(name, _OPTIONS, 1))
            raise InputError(f"--store has an unknown option {named}{hint}")
        if name.startswith("ssl_") and not scheme.startswith("rediss"):
            raise InputError(f"the option {name} of --store needs rediss://")
        if name.startswith("sentinel_") and not scheme.endswith("+sentinel"):
            raise InputError(f"the option {name} of --store needs redis+sentinel://")
        if name == "socket_keepalive" and scheme == "unix":
            raise InputError(f"the option {name} of --store does not apply to unix://")
        if name in options:
            warnings.append(f"--store has the option {name} twice; using the first")
        elif name not in _IGNORED:
            read = _OPTIONS[name]
            options[name] = _read_value(f"the option {name}", read, text)
            if read is _flag and text.lower() not in _TRUE + _FALSE:
                warnings.append(f"the option {name} of --store counts as true; write true or false")
            if read is float and not 0 < options[name] <= _MAX_TIMEOUT_S:
                options[name] = _MAX_TIMEOUT_S if options[name] > 0 else _TIMEOUT_S
                warnings.append(
                    f"the option {name} of --store is out of range; using {options[name]:g}"
                )
    return options


def _read_value(what: str, read: Callable[[str], object], text: str) -> object:
    try:
        return read(text)
    except (ValueError, KeyError):
        raise InputError(f"{what} in --store must be {_EXPECTED[read]}") from None
