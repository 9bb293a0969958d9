"""What the commands that ask a running fleet share: their flags, their client, their lines."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from ncsd.client import BlockingClient, Distance

UrlOption = Annotated[
    list[str] | None,
    typer.Option(
        "--url",
        metavar="URL",
        help="The server or node to ask; repeat it to fail over.",
        show_default="http://127.0.0.1:7400",
    ),
]
TokenFileOption = Annotated[
    Path | None, typer.Option("--token-file", help="File with the fleet token or a read token.")
]
TlsCaOption = Annotated[
    Path | None, typer.Option("--tls-ca", help="PEM file of the authority behind the certificates.")
]
ModelOption = Annotated[
    Literal["auto", "refined", "rnc"] | None,
    typer.Option("--model", help="The model that predicts.", show_default="the daemon's"),
]
TagsOption = Annotated[
    list[str] | None, typer.Option("--tag", help="Only hosts with this tag; may be repeated.")
]

LOCAL_SERVER = "http://127.0.0.1:7400"
LOCAL_NODE = "http://127.0.0.1:7401"


def connect(
    urls: list[str] | None, token_file: Path | None, tls_ca: Path | None
) -> "BlockingClient":
    """With no URL: the server on this machine or, failing that, the node on it."""
    from ncsd.client import BlockingClient
    from ncsd.wire.tokens import read_tokens

    token = read_tokens(token_file)[0] if token_file else None
    return BlockingClient(urls or [LOCAL_SERVER, LOCAL_NODE], token=token, tls_ca=tls_ca)


def milliseconds(value: float | None) -> str:
    """About three significant figures, never with an exponent."""
    if value is None:
        return "-"
    return f"{value:.{3 if value < 1 else 2 if value < 10 else 1 if value < 100 else 0}f}"


def interval(distance: "Distance") -> str:
    if distance.low_ms is None:
        return "-"
    return f"{milliseconds(distance.low_ms)} to {milliseconds(distance.high_ms)}"
