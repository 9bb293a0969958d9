"""The base class of every message, and the bounded types that messages are made of."""

import re
from collections.abc import Iterable
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from ncsd.limits import MAX_RTT_MS

MAX_NAME_CHARACTERS = 253
MAX_TAGS = 32
NAME_RULE = "1 to 253 characters, with no control character and no space at either end"

_CONTROL = r"\x00-\x1f\x7f-\x9f"
_TEXT = rf"^[^{_CONTROL} ]([^{_CONTROL}]*[^{_CONTROL} ])?$"

Name: TypeAlias = Annotated[str, StringConstraints(max_length=MAX_NAME_CHARACTERS, pattern=_TEXT)]
Tags: TypeAlias = Annotated[tuple[Name, ...], Field(max_length=MAX_TAGS)]
Milliseconds: TypeAlias = Annotated[float, Field(ge=0, le=MAX_RTT_MS)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=1e10)]
Ratio: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Count: TypeAlias = Annotated[int, Field(ge=0, le=2**53)]
Identity: TypeAlias = Annotated[int, Field(ge=0, lt=2**64)]


def whole_entries(size: int) -> AfterValidator:
    """For bytes that are a run of entries."""

    def check(data: bytes) -> bytes:
        if len(data) % size:
            raise ValueError(f"an entry has {size} bytes")
        return data

    return AfterValidator(check)


def is_name(text: str) -> bool:
    """Whether the text is a ``Name``. Bytes that were not UTF-8 leave surrogates, which are not."""
    whole = len(text) <= MAX_NAME_CHARACTERS and not re.search("[\ud800-\udfff]", text)
    return whole and re.fullmatch(_TEXT, text) is not None


def several(texts: Iterable[str]) -> tuple[str, ...]:
    """A lone string counts as one text, not as its letters."""
    return (texts,) if isinstance(texts, str) else tuple(texts)


class Message(BaseModel):
    """Immutable and checked when made. Unknown fields are ignored: a newer peer may add some."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        ser_json_bytes="base64",
        val_json_bytes="base64",
        defer_build=True,
    )

    def table_entries(self) -> int:
        """How many entries its table has, if it has one."""
        return 0


class Query(Message):
    """A route's query string. An unknown parameter is refused, as it is most often a typo."""

    model_config = ConfigDict(extra="forbid")
