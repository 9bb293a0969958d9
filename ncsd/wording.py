"""Names in messages: the one that was meant, and the first few of many."""

from collections.abc import Callable, Iterable, Sequence


def did_you_mean(wrong: str, known: Iterable[str]) -> str:
    """A clause to end a message with, or nothing if no name is close."""
    from rapidfuzz import fuzz, process

    found = process.extractOne(
        wrong[:253], iter(known), scorer=fuzz.ratio, processor=str.casefold, score_cutoff=66
    )
    return f"; did you mean {found[0]!r}?" if found else ""


def some_of(names: Sequence[str], most: int = 5, spell: Callable[[str], str] = str) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(spell, names[:most])) + rest
