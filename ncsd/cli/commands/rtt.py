"""``ncsd rtt``."""

from typing import Annotated

import typer

from ncsd.cli import asking
from ncsd.cli.terminal import JsonFlag, print_json, printable


def command(
    remote: asking.RemoteFlags,
    a: Annotated[str, typer.Argument(help="A host's name.")],
    b: Annotated[
        str | None, typer.Argument(help="Another host; without it, from the node to A.")
    ] = None,
    max_age: asking.MaxAgeOption = None,
    predicted: asking.PredictedFlag = False,
    model: asking.ModelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the round-trip time from A to B, or from the node that is asked to A."""
    from_, to = remote.ends(a, b)
    source = asking.source_of(predicted, max_age)
    with remote.connect() as client:
        found = client.distance(from_, to, model=model, max_age_s=max_age, source=source)
    if as_json:
        print_json(found.model_dump())
        return
    if found.source == "unreachable":
        answer = f"unreachable ({'not probed yet' if found.suspect else 'its probes fail'}"
    elif found.source == "measured":
        answer = (
            f"{asking.milliseconds(found.rtt_ms)} ms (measured, likely {asking.interval(found)} ms"
        )
    else:
        answer = (
            f"{asking.milliseconds(found.rtt_ms)} ms "
            f"(predicted by {found.model}, 90% within {asking.interval(found)} ms"
        )
    doubt = "the target is silent" if found.targets else "a cut lies between them"
    answer += f", {found.age_s:.0f} s old)" + f"; suspect: {doubt}" * found.suspect
    ends = (asking.marked(name, name in found.targets) for name in (found.from_, found.to))
    print(printable(f"{' -> '.join(ends)}: {answer}"))
