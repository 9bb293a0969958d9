"""The base class of what is stored, and its two encodings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Self, TypeAlias

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ncsd.errors import InputError

Name: TypeAlias = Annotated[str, Field(min_length=1, max_length=253)]
Count: TypeAlias = Annotated[int, Field(ge=0, le=2**53)]
Identity: TypeAlias = Annotated[int, Field(ge=0, lt=2**64)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=1e10)]


class Stored(BaseModel):
    """Unknown fields are ignored. Reading raises InputError for bytes that are not such a thing."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        ser_json_bytes="base64",
        val_json_bytes="base64",
        defer_build=True,
    )

    def to_msgpack(self) -> bytes:
        return msgpack.packb(self.model_dump())

    @classmethod
    def from_msgpack(cls, data: bytes) -> Self:
        with explained():
            return cls.model_validate(msgpack.unpackb(data))

    def to_json(self) -> bytes:
        return self.model_dump_json().encode() + b"\n"

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        with explained():
            return cls.model_validate_json(data)


class Versioned(Stored):
    """A JSON file."""

    format: int = Field(ge=1)


class Contact(Stored):
    name: Name
    address: str
    other_address: str | None = None
    tls: bool = False


@contextmanager
def explained() -> Iterator[None]:
    """Turns a failure to decode into an InputError that names the first bad field."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        place = ".".join(str(part)[:64] for part in fault["loc"])
        raise InputError(f"'{place}': {fault['msg']}" if place else fault["msg"]) from None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"not valid msgpack ({type(error).__name__})") from None
