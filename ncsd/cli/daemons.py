"""What the commands that run daemons share: their flags, their logs and their state folders."""

import importlib
import json
import logging
import os
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from ncsd.cli.flags import option, under
from ncsd.cli.settings import reread, values_of
from ncsd.cli.terminal import printable
from ncsd.errors import InputError
from ncsd.limits import ModelName

if TYPE_CHECKING:
    from ncsd.service.listener import Daemon

D = TypeVar("D", bound="Daemon")

_log = logging.getLogger("ncsd")
_access, _tls, _dns, _logs = under("Access"), under("TLS"), under("DNS"), under("Logs")

Listen = Annotated[str, option("The address to serve on.", "HOST:PORT")]
StateDir = Annotated[
    Path | None, option("Where to keep state.", "DIR", default="under ~/.local/state/ncsd")
]
Model = Annotated[ModelName, option("The model that predicts by default.")]
Sweep = Annotated[
    float,
    option(
        "The share of resting probes that measure pairs besides the references; 0 for none.",
        "SHARE",
    ),
]
Lease = Annotated[float, option("How long a silent host stays in the fleet.", "SECONDS")]


@dataclass
class TokenFlags:
    """Here and in ``AccessFlags``, each field is named as in ``DaemonSettings``."""

    token_file: Annotated[Path | None, _access("File with the fleet token.")] = None
    open_reads: Annotated[bool, _access("Allow queries with no token.")] = False
    insecure: Annotated[bool, _access("Listen beyond loopback with no token.")] = False
    allow_host: Annotated[
        list[str] | None,
        _access("Answer under this name too, with no token; may be repeated.", "NAME"),
    ] = None


@dataclass
class AccessFlags(TokenFlags):
    read_token_file: Annotated[Path | None, _access("File with a token for queries only.")] = None
    rate_limit: Annotated[int, _access("Most requests a second from one address.")] = 50_000
    tls_cert: Annotated[Path | None, _tls("Serve HTTPS with this PEM certificate.")] = None
    tls_key: Annotated[Path | None, _tls("Its key, if that is in another file.")] = None
    tls_ca: Annotated[Path | None, _tls("The authority behind peers' certificates.")] = None


@dataclass
class DnsFlags:
    dns_listen: Annotated[
        str | None, _dns("Answer DNS queries for *.ncsd here.", "HOST:PORT", default="off")
    ] = None
    dns_rate_limit: Annotated[
        int, _dns("Most UDP answers a second to one network; the rest must use TCP.")
    ] = 100


@dataclass
class LogFlags:
    log_format: Annotated[Literal["text", "json"], _logs("The form of each line.")] = "text"
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], _logs("The least level to log.")
    ] = "info"


class _Formatter(logging.Formatter):
    """One line for each event, whatever is in a host's name."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        trace = {"traceback": self.formatException(record.exc_info)} if record.exc_info else {}
        if self._as_json:
            return json.dumps(entry | {"logger": record.name} | trace)
        line = printable(" ".join(entry.values())).replace("\n", "\\n")
        return "\n".join([line, *trace.values()])


def start_logging(flags: LogFlags) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=flags.log_format == "json"))
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    _set_log_level(flags.log_level)


def _set_log_level(level: str) -> None:
    _log.setLevel(level.upper())
    logging.getLogger().setLevel(max(logging.WARNING, _log.level))


def default_state_dir(leaf: str) -> Path:
    home = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    return Path(home) / "ncsd" / leaf


def import_aiohttp_lightly() -> None:
    """On import it reads the system's authorities twice, into contexts that ncsd never uses."""
    before = os.environ.get("SSL_CERT_FILE")
    os.environ["SSL_CERT_FILE"] = os.devnull
    try:
        importlib.import_module("aiohttp")
    finally:
        del os.environ["SSL_CERT_FILE"]
        os.environ.update({} if before is None else {"SSL_CERT_FILE": before})


def serve(
    what: str,
    running: AbstractAsyncContextManager[D],
    context: typer.Context,
    retag: Callable[[D, tuple[str, ...]], None] | None = None,
    *,
    light: bool = False,
) -> None:
    """Run a daemon until SIGTERM or SIGINT. At SIGHUP, read its settings again."""
    import asyncio

    from ncsd.service.process import run_until_signalled

    def reload(daemon: D) -> None:
        try:
            values = reread(context)
            if retag:
                retag(daemon, tuple(values["tag"] or ()))
        except InputError as error:
            _log.error("%s; keeping the settings that were read before", error)
            return
        _set_log_level(values["log-level"])
        changed = {flag for flag, value in values_of(context).items() if value != values[flag]}
        if fixed := sorted(changed - {"tag", "log-level"}):
            _log.warning("these change only at a restart: --%s", ", --".join(fixed))
        _log.info("%s has reloaded its settings", what)

    async def main(stop: asyncio.Event) -> None:
        async with running as daemon:
            listen = context.params["listen"]
            _log.info("%s is serving at %s (--listen %s)", what, daemon.url, listen)
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload, daemon)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            await stop.wait()
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    run_until_signalled(main, light=light)
