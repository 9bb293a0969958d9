"""What the commands that run daemons share: their flags, their logs and their state folders."""

import json
import logging
import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from ncsd.cli.flags import option, under
from ncsd.cli.terminal import printable
from ncsd.limits import ModelName

if TYPE_CHECKING:
    import asyncio

    from ncsd.service.listener import Daemon

_access, _tls, _logs = under("Access"), under("TLS"), under("Logs")

Listen = Annotated[str, option("The address to serve on.", "HOST:PORT")]
StateDir = Annotated[
    Path | None, option("Where to keep state.", "DIR", default="under ~/.local/state/ncsd")
]
Model = Annotated[ModelName, option("The model that predicts by default.")]
Lease = Annotated[float, option("How long a silent host stays in the fleet.", "SECONDS")]


@dataclass
class TokenFlags:
    """Here and in ``AccessFlags``, each field is named as in ``DaemonSettings``."""

    token_file: Annotated[Path | None, _access("File with the fleet token.")] = None
    open_reads: Annotated[bool, _access("Allow queries with no token.")] = False
    insecure: Annotated[bool, _access("Listen beyond loopback with no token.")] = False


@dataclass
class AccessFlags(TokenFlags):
    read_token_file: Annotated[Path | None, _access("File with a token for queries only.")] = None
    rate_limit: Annotated[int, _access("Most requests a second from one address.")] = 50_000
    tls_cert: Annotated[Path | None, _tls("Serve HTTPS with this PEM certificate.")] = None
    tls_key: Annotated[Path | None, _tls("Its key, if that is in another file.")] = None
    tls_ca: Annotated[Path | None, _tls("The authority behind peers' certificates.")] = None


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
    level = flags.log_level.upper()
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=flags.log_format == "json"))
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, getattr(logging, level)))
    logging.captureWarnings(True)
    logging.getLogger("ncsd").setLevel(level)


def default_state_dir(leaf: str) -> Path:
    home = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    return Path(home) / "ncsd" / leaf


def serve(what: str, run: Callable[[], AbstractAsyncContextManager["Daemon"]]) -> None:
    """Run a daemon until SIGTERM or SIGINT."""
    from ncsd.service.process import run_until_signalled

    async def main(stop: "asyncio.Event") -> None:
        async with run() as daemon:
            logging.getLogger("ncsd").info("%s is serving at %s", what, daemon.url)
            await stop.wait()

    run_until_signalled(main)
