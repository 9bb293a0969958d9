"""Reads the labels of a table's rows as times."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

_UNIX_SECONDS = (1e8, 1e10)  # from 1973 to 2286


def times_of(labels: Sequence[str] | None) -> list[datetime] | None:
    """In the first one's zone, if all are ISO 8601 or Unix times, and they run forwards."""
    with suppress(ValueError, OverflowError, TypeError):
        times = list(map(_time, labels or ()))
        if times and times == sorted(times):
            zone = times[0].tzinfo
            return [time.astimezone(zone) for time in times] if zone else times
    return None


def _time(label: str) -> datetime:
    if label.replace(".", "", 1).isdigit():
        for seconds in (float(label) / per_second for per_second in (1, 1e3, 1e6, 1e9)):
            if _UNIX_SECONDS[0] <= seconds < _UNIX_SECONDS[1]:
                return datetime.fromtimestamp(seconds, UTC)
    return datetime.fromisoformat(label)
