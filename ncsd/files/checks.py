"""Warns of data that reads well but is hardly what the user meant, and names the likely cause."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from ncsd.files.cells import quoted
from ncsd.files.headers import names_ids
from ncsd.files.notes import doubt, listed
from ncsd.solvers.arrays import Bools, Floats

_SLOWEST_MEDIAN_MS = 3_000.0  # several satellite hops
_FASTEST_MEDIAN_MS = 0.5  # a LAN is faster, but so is the whole Internet in seconds
_SAMPLED = 300
_FEWEST_STEPS = 12
# Between digits a separator matters: 10.0.1.11 is not 10.0.11.1.
_SEPARATORS = re.compile(r"(?<![0-9])[-_. ]+|[-_. ]+(?![0-9])")


def twins_among(names: Iterable[str]) -> list[tuple[str, str]]:
    """The names that differ only in letter case or in their separators."""
    first: dict[str, str] = {}
    keys = {name: re.sub("[_ ]", "-", _SEPARATORS.sub("", _folded(name))) for name in names}
    return [(first[key], name) for name, key in keys.items() if first.setdefault(key, name) != name]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def check_names(label: str, names: Iterable[str]) -> bool:
    """Whether there was anything to warn of."""
    twins = [f"{quoted(a)} and {quoted(b)}" for a, b in twins_among(dict.fromkeys(names))]
    if twins:
        more = f" (and so do {len(twins) - 3:,} more)" if len(twins) > 3 else ""
        doubt(
            f"{label}: {', '.join(twins[:3])} differ only in letter case or punctuation{more}, "
            "and are taken for different names: if they are one, spell them alike"
        )
    return bool(twins)


def median_rtt(rtt_ms: Floats) -> float:
    """Of a large matrix, that of some rows."""
    rows = rtt_ms.reshape(-1, rtt_ms.shape[-1])
    some = rows[:: len(rows) // _SAMPLED + 1]
    values = some[some > 0] if (some > 0).any() else rows[rows > 0]
    return float(np.median(values)) if len(values) else np.nan


def check_scale(label: str, median_ms: float, unit: str | None) -> None:
    if median_ms > _SLOWEST_MEDIAN_MS:
        smaller = {"s": ("ms", "us"), "us": ("ns", "ns")}.get(unit or "", ("us", "ns"))
        doubt(
            f"{label}: the median RTT is {median_ms / 1e3:,.0f} s, so the numbers are hardly in "
            f"{unit or 'ms'}: try --unit {smaller[median_ms > 1e3 * _SLOWEST_MEDIAN_MS]}"
        )
    elif median_ms < _FASTEST_MEDIAN_MS and unit is None:
        doubt(
            f"{label} states no unit, and its median RTT is only {median_ms:.2g} ms: "
            "if the numbers are seconds, give --unit s, and otherwise --unit ms"
        )


def check_mesh(label: str, names: Sequence[str], measured: Bools, *, spelling: bool) -> None:
    """``measured`` is [from, to]. ``spelling`` also looks for hosts that are slips of the pen."""
    linked = measured | measured.T
    degrees = linked.sum(axis=1)
    if (degrees > 0).sum() < 4:
        return
    hosts = np.flatnonzero(degrees)[:: len(names) // _SAMPLED + 1]
    around = ((np.flatnonzero(linked[host])[:_SAMPLED], linked[host]) for host in hosts)
    if not any((linked[peers] & own).any() for peers, own in around):
        doubt(
            f"{label} is no mesh: {measured.any(axis=1).sum():,} host(s) measure "
            f"{measured.any(axis=0).sum():,}, and no three all measure each other, as when probes "
            "ping a few targets. Positions need hosts that measure one another"
        )
    elif (usual := np.median(degrees[degrees > 0])) < 3 and len(names) >= 8:
        doubt(f"{label} is no mesh: most hosts have RTTs to only {usual:.0f} other(s)")
    elif spelling and usual >= 6 and len(rare := np.flatnonzero(degrees == 1)):
        doubt(
            f"{label}: most hosts have RTTs to {usual:.0f} others, but "
            f"{listed([names[at] for at in rare.tolist()])} to only one: is the name misspelt?"
        )


def check_serials(label: str, values: Floats, names: Sequence[str]) -> None:
    """Whole numbers label the rows if they go in even steps or stand under a header for ids.

    So does a first column that alone repeats no number, if it rises or its numbers are alike.
    """
    if len(values) < 8:
        return
    top = values[:_SAMPLED]
    whole = (top == np.round(top)).all(axis=0) & (np.abs(top) < 2**53).all(axis=0)
    top = np.where(whole, top, 0)
    steps = np.diff(top, axis=0)
    even = (steps == steps[0]).all(axis=0) & (steps[0] > 0)
    even &= even.sum() <= min(2, len(names) // 2)  # more are hardly labels
    distinct = np.asarray(np.diff(np.sort(top, axis=0), axis=0).all(axis=0))
    close = (top.min(axis=0) >= 1000) & (top.max(axis=0) < 2 * top.min(axis=0))
    if len(top) >= 20 and len(names) > 1 and not distinct[1:].any():
        even[0] |= distinct[0] and (close[0] or (steps[:, 0] > 0).all())
    if serials := [
        names[at] for at in np.flatnonzero(whole).tolist() if even[at] or names_ids(names[at])
    ]:
        doubt(
            f"{label}: column {listed(serials)} looks like ids or times, but is used as data: "
            "if it labels the rows, give --columns id=NAME or --skip-columns NAME"
        )


def check_counters(label: str, values: Floats) -> None:
    if are_counters(values):
        doubt(
            f"{label}: the columns only rise; if they are counters, fill their differences instead"
        )


def are_counters(values: Floats) -> bool:
    """Whether the columns only rise, but for the steep falls of a wrap or a restart."""
    before, after = values[:-1][:_SAMPLED], values[1:][:_SAMPLED]
    rises, falls = (after > before).sum(), (after < before).sum()
    dips = ((after < before) & (after > before / 2)).sum()
    enough = len(values) >= 4 and rises >= _FEWEST_STEPS
    return bool(enough and falls <= rises / 4 and dips <= rises / 50)
