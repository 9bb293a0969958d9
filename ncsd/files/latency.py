"""Reads a fleet's round-trip times from any of the forms that people keep them in."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files.arrays import as_floats, choose_array, load_arrays
from ncsd.files.cells import MS_PER_UNIT, as_name, quoted, unit_in, unit_named
from ncsd.files.latency_json import latency_of_json
from ncsd.files.latency_text import latency_of_text
from ncsd.files.lines import JSON_START, read_lines
from ncsd.files.pairs import Hosts, Measured, check_host_count, mark_lost
from ncsd.files.sheet import Sheet
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Floats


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
    """Read a square table, ``from,to,rtt`` rows, JSON, RIPE Atlas ping results, .npy or .npz.

    ``unit`` (s, ms, us or ns) is that of numbers whose cell states none. Without it, the header
    says, or else they are milliseconds.
    """
    if unit is not None and unit_named(unit) is None:
        raise InputError(f"unknown unit {quoted(unit)}: use s, ms, us or ns")
    unit = unit and unit_named(unit)
    with opened(path) as source:
        found = _read_text(source, unit) if source.format == "text" else _read_arrays(source, unit)
    rtt, count = found.rtt, found.rtt.shape[-1]
    check_host_count(source.label, count)
    rtt *= MS_PER_UNIT[found.unit or "ms"]
    diagonal = np.arange(count)
    rtt[..., diagonal, diagonal] = 0
    if count > 1 and not (rtt > 0).any():
        raise InputError(f"{source.label} has no round-trip time between two hosts")
    names = tuple(found.names or (f"host-{index}" for index in range(count)))
    first, series = (rtt[0], rtt) if rtt.ndim == 3 else (rtt, None)
    return Latency(names, first, series, found.lat, found.lon)


def _read_text(source: Source, unit: str | None) -> Measured:
    lines = read_lines(source)
    start = []
    for line in lines:
        start.append(line)
        if line.strip():
            break
    if start and JSON_START.match(start[-1]):
        return latency_of_json(source.label, chain(start, lines), unit)
    return latency_of_text(Sheet(source.label, chain(start, lines), times=True), unit)


def _read_arrays(source: Source, unit: str | None) -> Measured:
    arrays = load_arrays(source)
    label, found = choose_array(source, arrays, ("rtt", "rtt_ms", "latency"), dimensions=(2, 3))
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
    stated = unit_in(label.removeprefix(source.label))
    return Measured(hosts.names or None, rtt, unit or stated, lat, lon)


def _per_host(
    source: Source, arrays: Mapping[str, NDArray[Any]], key: str, count: int
) -> NDArray[Any] | None:
    if key in arrays and arrays[key].shape != (count,):
        raise InputError(
            f"{source.label}:{key} has the shape {arrays[key].shape}, but there are {count} hosts"
        )
    return arrays.get(key)
