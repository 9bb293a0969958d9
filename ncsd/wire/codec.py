"""Messages to and from bytes, as JSON or msgpack."""

from typing import Any, TypeVar

import msgpack
from pydantic import BaseModel, ValidationError

from ncsd.errors import InputError
from ncsd.wire.base import NAME_RULE

JSON = "application/json"
MSGPACK = "application/msgpack"
# As msgpack, with each row of a table as bytes. Only ncsd's own client asks for it.
PACKED = "application/msgpack; rows=packed"
_HARMLESS_BYTES = 1024
_MSGPACK_DEPTH = 1024
_MAX_FAULTS = 5000  # pydantic lists all or none, which takes a microsecond or two for each

M = TypeVar("M", bound=BaseModel)


def media_type(header: str) -> str:
    """The encoding that an ``Accept`` or ``Content-Type`` header asks for."""
    if header == PACKED:
        return PACKED
    return MSGPACK if "msgpack" in header else JSON


def encode(message: BaseModel, media: str = MSGPACK) -> bytes:
    if media == JSON:
        return message.__pydantic_serializer__.to_json(message)
    return msgpack.packb(message.model_dump(context=media == PACKED))


def decode(data: bytes, kind: type[M], media: str = MSGPACK) -> M:
    """Raises InputError, and nothing else, for bytes that are not such a message."""
    if media != JSON:
        return checked(kind, unpacked(data))
    try:
        return kind.model_validate_json(data)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def unpacked(data: bytes, *, deepest: int = _MSGPACK_DEPTH, **options: Any) -> Any:
    """``msgpack.unpackb``, which raises InputError."""
    try:
        if len(data) > _HARMLESS_BYTES:
            # unpackb makes room for a list that is only announced, and for each inside that.
            reader = msgpack.Unpacker(max_buffer_size=len(data) + _MSGPACK_DEPTH)
            # Its limit on nesting is fixed, so lists of one item use up what is not wanted.
            reader.feed(b"\x91" * (_MSGPACK_DEPTH - deepest))
            reader.feed(data)
            reader.skip()
        return msgpack.unpackb(data, **options)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"not valid msgpack ({str(error) or type(error).__name__})") from None


def checked(kind: type[M], fields: dict[str, Any]) -> M:
    """The message, or an InputError that names the bad field."""
    try:
        message: M = kind.__pydantic_validator__.validate_python(fields)
    except ValidationError as error:
        raise InputError(_explain(error)) from None
    return message


def _explain(error: ValidationError) -> str:
    """The first few faults, each with the field that it is in."""
    if error.error_count() > _MAX_FAULTS:
        return (
            f"{error.error_count():,} of its values or keys are wrong; /openapi.json has its form"
        )
    faults = []
    for fault in error.errors(include_url=False, include_input=False)[:3]:
        place = ".".join(str(part)[:64] for part in fault["loc"])
        match fault["type"]:
            case "string_pattern_mismatch" if r"\x7f-\x9f" in fault["msg"]:
                reason = f"must have {NAME_RULE}"
            case "extra_forbidden":
                reason = "there is no such parameter"
            case "missing":
                reason = "is required"
            case _:
                reason = fault["msg"].removeprefix("Value error, ")
        faults.append(f"'{place}': {reason}" if place else reason)
    return "; ".join(faults)
