"""Picks the round-trip times out of RIPE Atlas ping results.

The fields are those of RIPE NCC's "Measurement Result Format". A result names its source by probe
number and its target by address, so a host is named by its address, which both sides have.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ncsd import InputError


def is_atlas_result(item: dict[str, Any]) -> bool:
    return "prb_id" in item or ("from" in item and "dst_addr" in item)


def atlas_probes(
    label: str, results: Sequence[dict[str, Any]]
) -> Iterator[tuple[str, str, list[Any], int]]:
    """Yield the source, the target, the times in milliseconds and the index of each result."""
    targets = {target for result in results if (target := _target(result))}
    if len({":" in target for target in targets}) > 1:
        raise InputError(f"{label} mixes IPv4 and IPv6, whose routes differ: keep one of them")
    names = probe_names(((_probe(r), r.get("from") or r.get("src_addr")) for r in results), targets)
    for index, result in enumerate(results):
        kind = result.get("type") or "ping"
        if kind != "ping" or not _probe(result):
            problem = "it names no probe" if kind == "ping" else f"its type is {kind!r:.40}"
            raise InputError(f"{label}, item {index + 1}: not a RIPE Atlas ping result: {problem}")
        if target := _target(result):  # there is none when the target's name did not resolve
            yield names[_probe(result)], target, _times(result), index


def _target(result: dict[str, Any]) -> str:
    return str(result.get("dst_addr") or result.get("addr") or "")  # 'addr' before firmware 4460


def _probe(result: dict[str, Any]) -> str:
    return str(result.get("prb_id") or result.get("from") or "")


def _times(result: dict[str, Any]) -> list[Any]:
    replies = result.get("result")
    if not isinstance(replies, list):
        return [result.get("avg", result.get("min"))]
    return [r["rtt"] for r in replies if isinstance(r, dict) and "rtt" in r and not r.get("dup")]


def probe_names(sightings: Iterable[tuple[str, object]], targets: set[str]) -> dict[str, str]:
    """One name a probe, even if its address changes or it shares one with another probe."""
    addresses: dict[str, dict[str, None]] = {}
    for probe, address in sightings:
        known = addresses.setdefault(probe, {})
        if address:
            known[str(address)] = None
    chosen = {
        probe: max(known, key=targets.__contains__, default="")
        for probe, known in addresses.items()
    }
    users = Counter(chosen.values())
    return {
        probe: address if address and users[address] == 1 else f"probe-{probe}"
        for probe, address in chosen.items()
    }
