"""What the commands that run daemons share: their flags, their logs and their state folders."""

import json
import logging
import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ncsd.cli._terminal import printable

if TYPE_CHECKING:
    import asyncio

    from ncsd.service.listener import Daemon


def _access(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Access")


Listen = Annotated[str, typer.Option(metavar="HOST:PORT", help="The address to serve on.")]
StateDir = Annotated[
    Path | None,
    typer.Option(help="Where to keep state.", show_default="under ~/.local/state/ncsd"),
]
Model = Annotated[
    Literal["auto", "refined", "rnc"], typer.Option(help="The model that predicts by default.")
]
Lease = Annotated[
    float, typer.Option(metavar="SECONDS", help="How long a silent host stays in the fleet.")
]
TokenFile = Annotated[Path | None, _access("--token-file", "File with the fleet token.")]
ReadTokenFile = Annotated[
    Path | None, _access("--read-token-file", "File with a token that allows only queries.")
]
OpenReads = Annotated[bool, _access("--open-reads", "Allow queries with no token.")]
Insecure = Annotated[bool, _access("--insecure", "Listen beyond loopback with no token.")]
TlsCert = Annotated[Path | None, _access("--tls-cert", "Serve HTTPS with this PEM certificate.")]
TlsKey = Annotated[Path | None, _access("--tls-key", "Its key, if that is in another file.")]
TlsCa = Annotated[Path | None, _access("--tls-ca", "The authority behind peers' certificates.")]
RateLimit = Annotated[int, _access("--rate-limit", "Most requests a second from one address.")]
LogFormat = Annotated[Literal["text", "json"], typer.Option(help="The form of the log's lines.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], typer.Option(help="The least level to log.")
]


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


def start_logging(form: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=form == "json"))
    logging.basicConfig(
        handlers=[handler], level=max(logging.WARNING, getattr(logging, level.upper()))
    )
    logging.captureWarnings(True)
    logging.getLogger("ncsd").setLevel(level.upper())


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
