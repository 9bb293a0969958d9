"""From a push to an array, and from a tracker's updates to the reply."""

from typing import Any

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats
from ncsd.solvers.grouse import Update
from ncsd.wire.problems import TooLarge
from ncsd.wire.streams import MAX_BATCH_ENTRIES, Push, SparseVector, StreamUpdate, Vector


def as_rows(push: Push, dimension: int) -> Floats:
    """Checks the whole batch, so that a refused one has taught the tracker nothing."""
    vectors = push.vectors if push.vector is None else [push.vector]
    if len(vectors) * dimension > MAX_BATCH_ENTRIES:
        raise TooLarge(f"this stream takes {MAX_BATCH_ENTRIES // dimension:,} vectors in one batch")
    rows = np.full((len(vectors), dimension), np.nan)
    for index, vector in enumerate(vectors):
        if fault := _fault(vector, dimension):
            raise InputError(f"vector {index} {fault}")
        if isinstance(vector, SparseVector):
            rows[index, vector.indices] = np.array(vector.values, dtype=np.float64)
        else:
            rows[index] = vector
    if len(infinite := np.argwhere(np.isinf(rows))):
        index, entry = infinite[0]
        raise InputError(f"entry {entry} of vector {index} is infinite; null marks a missing one")
    return rows


def _fault(vector: Vector, dimension: int) -> str | None:
    if not isinstance(vector, SparseVector):
        return None if len(vector) == dimension else f"has {len(vector)} entries, not {dimension}"
    if len(vector.indices) != len(vector.values):
        return f"has {len(vector.indices)} indices and {len(vector.values)} values"
    if max(vector.indices, default=0) >= dimension:
        return f"has an index past {dimension - 1}"
    if len(set(vector.indices)) < len(vector.indices):
        return "has an index twice"
    return None


def as_message(update: Update) -> StreamUpdate:
    return StreamUpdate.model_construct(
        filled=nullable(update.filled), residual=update.residual, changed=update.changed
    )


def nullable(values: Floats) -> list[Any]:
    """Nested lists, with None for whatever is not finite."""
    finite = np.isfinite(values)
    listed: list[Any] = (
        values if finite.all() else np.where(finite, values, np.array(None))
    ).tolist()
    return listed
