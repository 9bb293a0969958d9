"""``ncsd rtt``."""

from typing import Annotated

import typer

from ncsd.cli import _remote
from ncsd.cli._terminal import JsonFlag, print_json, printable


def command(
    a: Annotated[str, typer.Argument(metavar="A", help="A host's name.")],
    b: Annotated[
        str | None, typer.Argument(metavar="[B]", help="Another; if left out, the node to A.")
    ] = None,
    url: _remote.UrlOption = None,
    model: _remote.ModelOption = None,
    token_file: _remote.TokenFileOption = None,
    tls_ca: _remote.TlsCaOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the round-trip time from A to B, or from the node that is asked to A."""
    from_, to = (None, a) if b is None else (a, b)
    if from_ is None and not url:
        url = [_remote.LOCAL_NODE]
    with _remote.connect(url, token_file, tls_ca) as client:
        found = client.distance(from_, to, model=model)
    if as_json:
        print_json(found.model_dump())
        return
    if found.source == "unreachable":
        answer = "unreachable (its probes fail"
    elif found.source == "measured":
        answer = f"{_remote.milliseconds(found.rtt_ms)} ms (measured"
    else:
        answer = (
            f"{_remote.milliseconds(found.rtt_ms)} ms "
            f"(predicted by {found.model}, 90% within {_remote.interval(found)} ms"
        )
    print(printable(f"{found.from_} -> {found.to}: {answer}, {found.age_s:.0f} s old)"))
