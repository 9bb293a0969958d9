"""``ncsd export``."""

from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ncsd import InputError
from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, printable, progress

if TYPE_CHECKING:
    from ncsd.client import BlockingClient
    from ncsd.limits import ModelName
    from ncsd.solvers.arrays import Floats

_MAX_HOSTS = 5000


def command(
    remote: asking.RemoteFlags,
    out: Annotated[Path, option("The file to write: .csv or .npy.")],
    tag: asking.TagsOption = None,
    predicted: asking.PredictedFlag = False,
    model: asking.ModelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Save the fleet's matrix of RTTs, for a spreadsheet or for simulate --matrix."""
    from ncsd.files import check_output, write_latency

    check_output(out)
    with remote.connect() as client:
        hosts = client.hosts(tags=tag or ())
        names, targets = [h.name for h in hosts], [h.name for h in hosts if h.target]
        if not names:
            raise InputError("there is no positioned host to export")
        if len(names) > _MAX_HOSTS:
            raise InputError(f"{len(names):,} hosts are more than {_MAX_HOSTS:,}: narrow by --tag")
        write_latency(out, names, _fetch(client, names, model, predicted))
    if as_json:
        print_json(
            {"out": str(out), "hosts": len(names)} | ({"targets": targets} if targets else {})
        )
    else:
        some = f", {len(targets)} of them targets," * bool(targets)
        print(printable(f"Wrote the RTTs among {len(names)} hosts{some} to {out}, in ms."))


def _fetch(
    client: "BlockingClient", names: list[str], model: "ModelName | None", predicted: bool
) -> "Floats":
    """A fleet too large for one request is cut into groups, and each two are asked together."""
    import numpy as np

    from ncsd.wire.answers import MAX_MATRIX_HOSTS

    size, rows = MAX_MATRIX_HOSTS // 2, list(range(len(names)))
    groups = [rows[start : start + size] for start in rows[::size]]
    requests = [first + second for first, second in combinations(groups, 2)] or groups
    rtt_ms = np.empty((len(names), len(names)))
    with progress("Fetching") as advance:
        for done, asked in enumerate(requests, 1):
            answer = client.matrix(
                [names[row] for row in asked], model=model, source=asking.source_of(predicted)
            )
            rtt_ms[np.ix_(asked, asked)] = np.array(answer.rtt_ms, float)
            advance(done, len(requests))
    return rtt_ms
