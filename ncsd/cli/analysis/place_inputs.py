"""What ``ncsd place`` reads from files: weights, tags, and a matrix to place on."""

from pathlib import Path

import numpy as np

from ncsd.errors import InputError
from ncsd.files import ColumnChoice, load_latency, read_records
from ncsd.service.placing import Siting
from ncsd.wire.base import NAME_RULE, is_name
from ncsd.wire.plans import MAX_WEIGHT, Placement, PlaceRequest
from ncsd.wording import did_you_mean

MAX_FILE_PAIRS = 25_000_000
_ALIASES = {"host": ("name", "client", "node"), "weight": ("weights",)}


def read_weights(path: Path, choice: ColumnChoice) -> dict[str, float]:
    """The weights of a host that stands in several rows add up."""
    table = read_records(
        path, text=["host"], numbers=["weight"], aliases=_ALIASES, choice=choice.only_roles()
    )
    weights: dict[str, float] = {}
    for row, (name, weight) in enumerate(
        zip(table.text["host"], table.numbers["weight"].tolist(), strict=True)
    ):
        if not is_name(name):
            raise InputError(f"{table.where(row, 'host')}: a host's name has {NAME_RULE}")
        if not 0 <= weight <= MAX_WEIGHT:
            raise InputError(
                f"{table.where(row, 'weight')}: give a weight from 0 to {MAX_WEIGHT:g}"
            )
        weights[name] = weights.get(name, 0.0) + weight
    return weights


def place_on_file(
    request: PlaceRequest,
    matrix: Path,
    unit: str | None,
    tag_file: Path | None,
    choice: ColumnChoice,
) -> Placement:
    if not tag_file and (request.tag or request.for_ or request.spread):
        raise InputError(
            "a latency file has no tags: give --tag-file, or name hosts with --among and --weights"
        )
    latency = load_latency(matrix, unit, choice, mesh=False)
    tags: dict[str, list[str]] = {name: [] for name in latency.names}

    def check(name: str, where: str) -> None:
        if name not in tags:
            advice = did_you_mean(name, tags)
            raise InputError(f"{where}: {matrix} has no host {name!r}{advice}")

    for flag in "pin", "present", "among", "weights":
        for name in getattr(request, flag) or ():
            check(name, f"--{flag}")
    if tag_file:
        table = read_records(
            tag_file, text=["host", "tag"], numbers=[], aliases=_ALIASES, choice=choice.only_roles()
        )
        for row, (name, tag) in enumerate(zip(table.text["host"], table.text["tag"], strict=True)):
            check(name, table.where(row, "host"))
            tags[name].append(tag)
    siting = Siting(request, tags, MAX_FILE_PAIRS)
    rows = {name: row for row, name in enumerate(latency.names)}
    hosts = [rows[name] for name in siting.hosts]
    columns = hosts[: siting.columns]
    rtt_ms = latency.rtt_ms[np.ix_(hosts, columns)]
    np.copyto(rtt_ms, latency.rtt_ms[np.ix_(columns, hosts)].T, where=np.isnan(rtt_ms))
    rtt_ms[np.isnan(rtt_ms)] = np.inf
    return siting.place(rtt_ms, np.zeros(rtt_ms.shape, bool))
