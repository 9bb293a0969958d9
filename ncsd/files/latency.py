"""Reads a fleet's round-trip times from any of the forms that people keep them in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files.arrays import as_floats, choose_array, load_arrays
from ncsd.files.cells import MS_PER_UNIT, as_name, quoted, unit_in, unit_named
from ncsd.files.checks import check_mesh, check_names, check_scale, median_rtt
from ncsd.files.choice import ColumnChoice
from ncsd.files.forms.detect import sheet_of
from ncsd.files.latency_json import latency_of_json
from ncsd.files.latency_text import latency_of_text
from ncsd.files.lines import JSON_START, read_lines
from ncsd.files.notes import counted, say_read
from ncsd.files.pairs import Hosts, Measured, check_host_count, mark_lost, overrule
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Floats

LATENCY_FORMS = (
    "a square table or from,to,rtt rows (as CSV, Markdown or .xlsx), JSON of either, "
    "Prometheus query results, RIPE Atlas ping results, p2psim's King format, GraphML, "
    "MatrixMarket, .mat, .npy and .npz"
)


@dataclass(frozen=True, eq=False)
class Latency:
    """``rtt_ms`` is [from, to], with NaN for a missing pair and a zero diagonal.

    For a series, ``series`` is [time, from, to] and ``rtt_ms`` is its first slice.
    """

    names: tuple[str, ...]
    rtt_ms: Floats
    series: Floats | None = None
    lat: Floats | None = None
    lon: Floats | None = None


def read_latency(path: PathLike, *, unit: str | None = None) -> Latency:
    """Read a square table, ``from,to,rtt`` rows, or another of the forms in docs/files.md.

    ``unit`` (s, ms, us or ns) is that of numbers whose cell states none. Without it, the header
    says, or else they are milliseconds.
    """
    return load_latency(path, unit, ColumnChoice())


def load_latency(
    path: PathLike, unit: str | None, choice: ColumnChoice, *, mesh: bool = True
) -> Latency:
    """`read_latency` for a command, whose user may choose columns, and which may need no mesh."""
    if unit is not None and unit_named(unit) is None:
        raise InputError(f"unknown unit {quoted(unit)}: use s, ms, us or ns")
    unit = unit and unit_named(unit)
    with opened(path, LATENCY_FORMS) as source:
        found = square_of_arrays(source, unit) if source.array_form else _read(source, unit, choice)
    rtt, count = found.rtt, found.rtt.shape[-1]
    check_host_count(source.label, count)
    rtt *= MS_PER_UNIT[found.unit or "ms"]
    diagonal = np.arange(count)
    rtt[..., diagonal, diagonal] = 0
    if count > 1 and not (rtt > 0).any():
        raise InputError(f"{source.label} has no round-trip time between two hosts")
    names = tuple(found.names or (f"host-{index}" for index in range(count)))
    measured = np.asarray((rtt > 0).any(axis=0) if rtt.ndim == 3 else rtt > 0)
    median = median_rtt(rtt)
    size = f"{counted(count, 'host')}, {counted(int(measured.sum()), 'pair')}"
    size += f", {counted(len(rtt), 'time slice')}" if rtt.ndim == 3 else ""
    scale = (
        f"unit {found.unit or 'ms (assumed)'}, median RTT {median:,.{2 if median < 10 else 0}f} ms"
    )
    say_read(source.label, found.form, size, *found.facts, scale)
    check_scale(source.label, median, found.unit)
    twins = check_names(source.label, names)
    if mesh:
        check_mesh(source.label, names, measured, spelling=bool(found.names) and not twins)
    first, series = (rtt[0], rtt) if rtt.ndim == 3 else (rtt, None)
    return Latency(names, first, series, found.lat, found.lon)


def _read(source: Source, unit: str | None, choice: ColumnChoice) -> Measured:
    lines = read_lines(source) if source.format == "text" else iter(())
    start = []
    for line in lines:
        start.append(line)
        if line.strip():
            break
    if start and JSON_START.match(start[-1]):
        return latency_of_json(source.label, chain(start, lines), unit, choice)
    keys = ("rtt", "latency")
    with sheet_of(source, keys, lines=chain(start, lines), times=True) as sheet:
        found = latency_of_text(sheet, unit, choice)
    name = sheet.label.removeprefix(source.label)[1:]
    return replace(found, facts=[f"sheet {quoted(name)}", *found.facts]) if name else found


def square_of_arrays(
    source: Source, unit: str | None, keys: Sequence[str] = ("rtt", "rtt_ms", "latency")
) -> Measured:
    arrays = load_arrays(source)
    label, found = choose_array(source, arrays, keys, dimensions=(2, 3))
    if source.format == "mat" and found.ndim == 3 and found.shape[0] == found.shape[1]:
        found = np.moveaxis(found, 2, 0)  # MATLAB stacks matrices along the last axis
    if found.ndim not in (2, 3) or found.shape[-1] != found.shape[-2] or not found.size:
        raise InputError(
            f"{label} has the shape {found.shape}: latency is [from, to] or [time, from, to], "
            "with the same hosts on both sides"
        )
    rtt = mark_lost(as_floats(label, found), lambda *index: f"{label}, at {list(index)}")
    count = rtt.shape[-1]
    hosts = Hosts(source.label)
    if (names := _per_host(source, arrays, "names", count)) is not None:
        texts = [n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in names]
        hosts.number_distinct(
            [as_name(text.strip()) for text in texts], lambda at: f"{source.label}:names, at [{at}]"
        )
    lat, lon = (
        None if values is None else as_floats(f"{source.label}:{key}", values)
        for key in ("lat", "lon")
        for values in [_per_host(source, arrays, key, count)]
    )
    name = label.removeprefix(source.label)[1:]
    unit = overrule(label, unit_in(name), unit)
    facts = [f"array {quoted(name)}"] if name else []
    return Measured(hosts.names or None, rtt, unit, lat, lon, source.array_form or "", facts)


def _per_host(
    source: Source, arrays: Mapping[str, NDArray[Any]], key: str, count: int
) -> NDArray[Any] | None:
    if key in arrays and arrays[key].shape != (count,):
        raise InputError(
            f"{source.label}:{key} has the shape {arrays[key].shape}, but there are {count} hosts"
        )
    return arrays.get(key)
