"""``ncsd nearest``."""

from typing import TYPE_CHECKING, Annotated

import typer

from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from ncsd.client import Distance


def command(
    remote: asking.RemoteFlags,
    a: Annotated[str, typer.Argument(help="A host's name.")],
    k: Annotated[int, typer.Option("-k", "--k", help="How many hosts to show.")] = 5,
    among: Annotated[
        list[str] | None, option("Only these hosts: repeated, or joined by commas.", "HOST")
    ] = None,
    tag: asking.TagsOption = None,
    max_age: asking.MaxAgeOption = None,
    predicted: asking.PredictedFlag = False,
    model: asking.ModelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List the hosts nearest to A."""
    source = asking.source_of(predicted, max_age)
    with remote.connect() as client:
        found = client.nearest(
            a,
            k=k,
            among=among or None,
            tags=tag or (),
            model=model,
            max_age_s=max_age,
            source=source,
        )
    if as_json:
        print_json({"hosts": [each.model_dump() for each in found]})
    elif not found:
        print("No other positioned host matches.")
    else:
        print_table(
            ("HOST", "RTT_MS", "RANGE_MS", "SOURCE"),
            [(d.to, asking.milliseconds(d.rtt_ms), asking.interval(d), _how(d)) for d in found],
        )


def _how(found: "Distance") -> str:
    return found.source + ",suspect" * found.suspect + ",target" * (found.to in found.targets)
