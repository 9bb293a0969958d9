"""Running a push through a tracker."""

from base64 import urlsafe_b64encode
from typing import Any

import msgpack
import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats
from ncsd.solvers.grouse import Tracker
from ncsd.wire.codec import JSON
from ncsd.wire.problems import TooLarge
from ncsd.wire.streams import MAX_BATCH_ENTRIES, Push, SparseVector, Vector

_AT_ONCE = 10_000


def answer(push: Push, tracker: Tracker, media: str) -> bytes:
    """``StreamUpdates``, encoded from arrays, which is four times as fast as by way of pydantic.

    It empties the push as it goes: freeing a million numbers at once would hold up the loop.
    """
    vectors = push.vectors if push.vector is None else [push.vector]
    rows, updates = _as_rows(vectors, tracker.dimension), []
    vectors.reverse()
    for row in rows:
        update = dict(vars(tracker.update(row)))
        if isinstance(vectors.pop(), bytes) and not np.isnan(update["filled"]).any():
            update["filled"] = update["filled"].astype("<f8").tobytes()
        updates.append(update)
    if media != JSON:
        return msgpack.packb({"updates": updates}, default=nullable)
    import orjson

    return orjson.dumps(
        {"updates": updates},
        default=lambda packed: urlsafe_b64encode(packed).decode(),
        option=orjson.OPT_SERIALIZE_NUMPY,
    )


def _as_rows(vectors: list[Vector], dimension: int) -> Floats:
    """Checks the whole batch, so that a refused one has taught the tracker nothing."""
    if len(vectors) * dimension > MAX_BATCH_ENTRIES:
        raise TooLarge(f"this stream takes {MAX_BATCH_ENTRIES // dimension:,} vectors in one batch")
    rows = np.full((len(vectors), dimension), np.nan)
    for index, vector in enumerate(vectors):
        if fault := _fault(vector, dimension):
            raise InputError(f"vector {index} {fault}")
        if isinstance(vector, SparseVector):
            rows[index, vector.indices] = np.array(vector.values, dtype=np.float64)
        elif isinstance(vector, bytes):
            rows[index] = np.frombuffer(vector, "<f8")
        else:
            rows[index] = np.fromiter(vector, np.float64, dimension)  # None becomes NaN
    if len(infinite := np.argwhere(np.isinf(rows))):
        index, entry = infinite[0]
        raise InputError(f"entry {entry} of vector {index} is infinite; null marks a missing one")
    return rows


def _fault(vector: Vector, dimension: int) -> str | None:
    if not isinstance(vector, SparseVector):
        count = len(vector) / 8 if isinstance(vector, bytes) else len(vector)
        return None if count == dimension else f"has {count:g} entries, not {dimension}"
    if len(vector.indices) != len(vector.values):
        return f"has {len(vector.indices)} indices and {len(vector.values)} values"
    if max(vector.indices, default=0) >= dimension:
        return f"has an index past {dimension - 1}"
    if len(set(vector.indices)) < len(vector.indices):
        return "has an index twice"
    return None


def nullable(values: Floats) -> list[Any]:
    """Nested lists, with None for whatever is not finite."""
    if values.ndim > 1 and values.size > _AT_ONCE:  # one call would keep the GIL for all of it
        step = max(1, _AT_ONCE // values[0].size)
        parts = (values[at : at + step] for at in range(0, len(values), step))
        return [row for part in parts for row in _listed(part)]
    return _listed(values)


def _listed(values: Floats) -> list[Any]:
    finite = np.isfinite(values)
    listed: list[Any] = (
        values if finite.all() else np.where(finite, values, np.array(None))
    ).tolist()
    return listed
