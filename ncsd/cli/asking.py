"""What the commands that ask a running fleet share: their flags, their client, their lines."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from ncsd.cli.flags import option, under
from ncsd.errors import InputError
from ncsd.limits import ModelName

if TYPE_CHECKING:
    from ncsd.client import BlockingClient, Distance

LOCAL_SERVER = "http://127.0.0.1:7400"
LOCAL_NODE = "http://127.0.0.1:7401"
_connection = under("Connection")

ModelOption = Annotated[
    ModelName | None, option("The model that predicts.", default="the daemon's")
]
TagsOption = Annotated[list[str] | None, option("Only hosts with this tag; may be repeated.")]
PredictedFlag = Annotated[bool, option("Give the model's answer, even for a measured pair.")]
MaxAgeOption = Annotated[
    float | None, option("Measure now, unless there is a measurement this young.", "SECONDS", min=0)
]


@dataclass
class RemoteFlags:
    url: Annotated[
        list[str] | None,
        _connection("A daemon to ask; repeat it to fail over.", default="127.0.0.1:7400, :7401"),
    ] = None
    token_file: Annotated[Path | None, _connection("File with the fleet or read token.")] = None
    tls_ca: Annotated[Path | None, _connection("The authority behind its certificate.")] = None

    def ends(self, a: str, b: str | None) -> tuple[str | None, str]:
        """One name is asked from a node, which is the local one unless ``url`` is given."""
        if b is None:
            self.url = self.url or [LOCAL_NODE]
            return None, a
        return a, b

    def connect(self, timeout_s: float = 30.0) -> "BlockingClient":
        from ncsd.client import BlockingClient
        from ncsd.wire.tokens import read_tokens

        urls = self.url or [LOCAL_SERVER, LOCAL_NODE]
        token = read_tokens(self.token_file)[0] if self.token_file else None
        logging.basicConfig(format="ncsd: warning: %(message)s")
        logging.getLogger("ncsd.client").setLevel("INFO")  # hints at mistyped tags and names
        return BlockingClient(urls, token=token, tls_ca=self.tls_ca, timeout_s=timeout_s)


def source_of(predicted: bool, max_age: float | None = None) -> Literal["predicted"] | None:
    if predicted and max_age is not None:
        raise InputError("give --max-age for a measurement or --predicted, not both")
    return "predicted" if predicted else None


def marked(name: str, is_target: bool) -> str:
    return f"{name} (target)" if is_target else name


def milliseconds(value: float | None) -> str:
    """About three significant figures, never with an exponent."""
    if value is None:
        return "-"
    return f"{value:.{3 if value < 1 else 2 if value < 10 else 1 if value < 100 else 0}f}"


def interval(distance: "Distance") -> str:
    if distance.low_ms is None:
        return "-"
    return f"{milliseconds(distance.low_ms)} to {milliseconds(distance.high_ms)}"
