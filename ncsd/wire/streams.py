"""The messages of ``/v1/streams``."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from ncsd.wire.base import Count, Message, Name, Query
from ncsd.wire.rows import reads_packed, writes_packed

MAX_DIMENSION = 100_000
MAX_RANK = 64
MAX_BATCH_VECTORS = 10_000
MAX_BATCH_ENTRIES = 1_000_000  # counting the missing ones, which come back filled
MAX_PUSH_BYTES = 24 << 20

Step: TypeAlias = Literal["auto", "constant", "diminishing"]
# NaN means missing, as null does. A solver refuses an infinity, and can say where it is.
Entry: TypeAlias = Annotated[float, Field(allow_inf_nan=True)] | None


class StreamRequest(Query):
    """A new stream."""

    name: Name
    dimension: int = Field(ge=2, le=MAX_DIMENSION, description="The entries of a vector.")
    rank: int = Field(ge=1, le=MAX_RANK, description="The dimension of the subspace.")
    step: Step = "auto"
    rate: float | None = Field(
        default=None, gt=0, le=1e9, description="The size of a constant or diminishing step."
    )
    seed: Count = 0


class Stream(Message):
    """A stream's settings and counts."""

    name: str
    dimension: int
    rank: int
    step: Step
    rate: float | None
    vectors: int
    changes: int
    problem: str | None = Field(description="Why the stream could not be saved, if so.")


class StreamList(Message):
    streams: list[Stream]


class Subspace(Message):
    basis: list[Annotated[list[float], reads_packed(), writes_packed()]] = Field(
        description="dimension x rank, with orthonormal columns."
    )
    vectors: int = Field(description="How many had been pushed.")

    def table_entries(self) -> int:
        return len(self.basis) * len(self.basis[0])


class SparseVector(Query):
    """A vector given by its seen entries alone, counted from 0."""

    indices: list[Annotated[int, Field(ge=0, lt=MAX_DIMENSION)]] = Field(
        max_length=MAX_DIMENSION, fail_fast=True
    )
    values: list[Entry] = Field(max_length=MAX_DIMENSION, fail_fast=True)


_Listed = Annotated[list[Entry], Field(max_length=MAX_DIMENSION, fail_fast=True)]
_Packed = Annotated[bytes, Field(description="Little-endian float64, with NaN where missing.")]
Vector: TypeAlias = Annotated[
    _Listed | SparseVector | _Packed,
    Field(union_mode="left_to_right"),
]


class Push(Query):
    """Either one `vector` or a batch of `vectors`. Null is a missing entry."""

    vector: Vector | None = None
    vectors: list[Vector] = Field(default=[], max_length=MAX_BATCH_VECTORS, fail_fast=True)

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.vector is None) == (not self.vectors):
            raise ValueError("give either 'vector' or a non-empty 'vectors'")
        return self


class _Verdict(Message):
    residual: float | None = Field(
        description="The relative misfit of the seen entries; null if they taught nothing."
    )
    changed: bool = Field(description="True once for each abrupt change of the subspace.")


class StreamUpdate(_Verdict):
    """What a stream made of one vector. ``filled`` has None only before anything was seen."""

    filled: list[float | None]


class PushedVector(_Verdict):
    """What the stream made of one vector. One that came packed goes back packed."""

    filled: list[float | None] | _Packed = Field(union_mode="left_to_right")


class StreamUpdates(Message):
    updates: list[PushedVector]
