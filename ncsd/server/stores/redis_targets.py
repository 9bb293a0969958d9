"""The hash of targets in Redis. Its field with the empty name changes at every write."""

import secrets
from collections.abc import Mapping

from ncsd.server.stores.redis_link import RedisLink
from ncsd.stored.server import VERSION_DIGITS

KEY = "ncsd:targets"
_AT_ONCE = 500

# ARGV: a new mark, whether a full Redis may refuse, then names and their entries or ''. Once a
# script has made a write that takes no memory, a full Redis allows it all others.
_WRITE = f"""
if ARGV[2] == '0' then redis.call('HDEL', KEYS[1], '') end
redis.call('HSET', KEYS[1], '', ARGV[1])
local function version(entry) return tonumber(string.sub(entry or '', 1, {VERSION_DIGITS})) or 0 end
for at = 3, #ARGV, 2 do
  local name, entry = ARGV[at], ARGV[at + 1]
  if entry == '' then
    redis.call('HDEL', KEYS[1], name)
  elseif version(entry) >= version(redis.call('HGET', KEYS[1], name)) then
    redis.call('HSET', KEYS[1], name, entry)
  end
end
"""


async def read(link: RedisLink, known: bytes | None) -> tuple[bytes, dict[str, bytes] | None]:
    """The mark is read first, so a write during the scan has the next call scan again."""
    if (mark := await link.call("HGET", KEY, "") or b"") == known:
        return mark, None
    found: dict[str, bytes] = {}
    cursor = None
    while cursor != b"0":
        cursor, page = await link.call("HSCAN", KEY, cursor or 0, "COUNT", _AT_ONCE)
        found.update(zip((n.decode(errors="replace") for n in page[::2]), page[1::2], strict=True))
    found.pop("", None)
    return mark, found


async def write(link: RedisLink, rows: Mapping[str, bytes | None], *, new: bool) -> None:
    parts: list[str | bytes] = [p for name, entry in rows.items() for p in (name, entry or b"")]
    await link.call("EVAL", _WRITE, 1, KEY, secrets.token_hex(8), int(new), *parts)
