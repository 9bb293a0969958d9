"""``ncsd place``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ncsd.cli import asking
from ncsd.cli.analysis.options import ColumnFlags
from ncsd.cli.asking import milliseconds
from ncsd.cli.flags import option, under
from ncsd.cli.terminal import JsonFlag, print_json, print_table, printable, warn
from ncsd.errors import InputError
from ncsd.limits import PLAN_TIMEOUT_S, Objective
from ncsd.wording import some_of

if TYPE_CHECKING:
    from ncsd.client import Placement

_who, _file = under("Candidates and clients"), under("From a file")
_SEVERAL = "repeated, or joined by commas"
_COSTS = {
    "mean": "The mean RTT to the nearest replica",
    "worst": "The worst RTT to the nearest replica",
    "quorum": "The mean time of a majority write",
}


def command(
    remote: asking.RemoteFlags,
    k: Annotated[int, typer.Option("-k", "--k", help="How many replicas to place.")],
    picks: ColumnFlags,
    objective: Annotated[
        Objective,
        option("Minimise the mean or worst RTT to the nearest replica, or a majority write."),
    ] = "mean",
    pin: Annotated[list[str] | None, option(f"Hosts to keep: {_SEVERAL}.", "HOST")] = None,
    spread: Annotated[
        str | None, option("Spread the replicas evenly over the values of this tag.", "KEY")
    ] = None,
    present: Annotated[
        list[str] | None, option(f"A placement to compare with: {_SEVERAL}.", "HOST")
    ] = None,
    tag: Annotated[list[str] | None, _who("Candidates have this tag; may be repeated.")] = None,
    among: Annotated[list[str] | None, _who(f"The only candidates: {_SEVERAL}.", "HOST")] = None,
    for_: Annotated[
        list[str] | None,
        typer.Option(
            "--for",
            metavar="TAG",
            help="Clients have this tag; may be repeated.",
            rich_help_panel="Candidates and clients",
        ),
    ] = None,
    weights: Annotated[Path | None, _who("The only clients, as rows of host,weight.")] = None,
    matrix: Annotated[Path | None, _file("Take RTTs from this file, not from a fleet.")] = None,
    unit: Annotated[str | None, _file("s, ms, us or ns.", default="the file's, or ms")] = None,
    tag_file: Annotated[Path | None, _file("Its hosts' tags, as rows of host,tag.")] = None,
    model: asking.ModelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Choose the k hosts where replicas serve their clients best."""
    asked: dict[str, Any] = {"k": k, "objective": objective, "spread": spread, "model": model}
    asked |= {"pin": _names(pin), "present": _names(present), "for_": for_ or ()}
    asked |= {"among": _names(among) if among else None}
    if tag_file and not matrix:
        raise InputError("--tag-file goes with --matrix; a fleet's hosts have their own tags")
    if weights or matrix:
        from ncsd.cli.analysis.place_inputs import place_on_file, read_weights
        from ncsd.wire.codec import checked
        from ncsd.wire.plans import PlaceRequest

        with picks.choosing() as choice:
            asked["weights"] = weights and read_weights(weights, choice)
            if matrix:
                request = checked(PlaceRequest, asked | {"tag": tag or ()})
                found = place_on_file(request, matrix, unit, tag_file, choice)
    if not matrix:
        with remote.connect(PLAN_TIMEOUT_S) as client:
            found = client.place(tags=tag or (), **asked)
    if found.skipped:
        warn(f"these hosts are gone or not positioned, and are left out: {some_of(found.skipped)}")
    if found.unserved:
        warn(
            f"these clients are not served, and are left out of the cost: {some_of(found.unserved)}"
        )
    if as_json:
        print_json(found.model_dump())
    else:
        _print(found)


def _names(values: list[str] | None) -> list[str]:
    """A backslash keeps a comma in a name."""
    parts = (part for value in values or () for part in value.replace("\\,", "\0").split(","))
    return [name for part in parts if (name := part.replace("\0", ",").strip())]


def _print(found: "Placement") -> None:
    print_table(
        ("HOST", "SHARE", "CLIENTS", "MEAN_MS", "WORST_MS", ""),
        [
            (
                asking.marked(each.name, each.name in found.targets),
                f"{each.share:.1%}",
                f"{len(each.clients):,}",
                milliseconds(each.mean_ms),
                milliseconds(each.worst_ms),
                ", ".join(["leader"] * (each.name == found.leader) + ["pinned"] * each.pinned),
            )
            for each in found.replicas
        ],
    )
    served = found.clients - len(found.unserved)
    print(
        f"{_COSTS[found.objective]} is {milliseconds(found.cost_ms)} ms "
        f"(clients: {served:,}, candidates: {found.candidates:,})."
    )
    if (old := found.present) and old.cost_ms is not None and old.gain_ms is not None:
        share = f" ({abs(old.gain_ms) / old.cost_ms:.1%})" if old.cost_ms else ""
        print(
            f"The present placement has {milliseconds(old.cost_ms)} ms, so this one "
            f"{'loses' if old.gain_ms < 0 else 'gains'} {milliseconds(abs(old.gain_ms))} ms{share}."
        )
    elif old and old.cost_ms is not None:
        left = f"all but {some_of(old.unserved)}" if old.unserved else "all the clients"
        print(printable(f"The present placement serves {left}, in {milliseconds(old.cost_ms)} ms."))
    elif old:
        print("The present placement serves no client.")
    if found.predicted_share:
        print(f"{found.predicted_share:.1%} of the clients' time is predicted, not measured.")
    else:
        print("None of this rests on predictions.")
