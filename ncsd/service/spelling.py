"""A daemon's suggestions of the name that was meant, which it makes only so often."""

from collections.abc import Collection, Iterable

from ncsd import wording
from ncsd.pacing import RateLimit

# A search of 100,000 names takes some milliseconds, and a program may ask for a dead host all day.
_searches, _repeats = RateLimit(20), RateLimit(4)


def did_you_mean(wrong: str, known: Collection[str]) -> str:
    if len(wrong) > 253 or not (_searches.has_room(None) and _repeats.allows(wrong)):
        return ""
    _searches.allows(None)
    return wording.did_you_mean(wrong, known)


def no_host(name: str, known: Collection[str]) -> str:
    advice = did_you_mean(name, known) if known else ""
    listing = "; 'ncsd hosts' or /v1/hosts lists the names"
    return f"there is no host {name[:253]!r} in the fleet{advice or listing}"


def no_tag(tags: Iterable[str], known: Collection[str]) -> str | None:
    """A hint about the first of the tags that is not known, if there is one."""
    for tag in tags:
        if tag not in known:
            return f"no positioned host has the tag {tag!r}{did_you_mean(tag, known)}"
    return None
