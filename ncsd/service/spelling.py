"""Suggesting the name that was meant."""

from collections.abc import Collection

from ncsd.pacing import RateLimit

# A search of 100,000 names takes some milliseconds, and a program may ask for a dead host all day.
_searches, _repeats = RateLimit(20), RateLimit(4)


def did_you_mean(wrong: str, known: Collection[str]) -> str:
    """A clause to end a message with, or nothing if no name is close."""
    from rapidfuzz import fuzz, process

    if len(wrong) > 253 or not (_searches.has_room(None) and _repeats.allows(wrong)):
        return ""
    _searches.allows(None)
    found = process.extractOne(
        wrong, known, scorer=fuzz.ratio, processor=str.lower, score_cutoff=66
    )
    return f"; did you mean {found[0]!r}?" if found else ""
