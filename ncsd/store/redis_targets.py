"""The hash of targets in Redis. Its field with the empty name changes at every write."""

import secrets
from collections.abc import Mapping, Sequence

from ncsd.store.redis_link import RedisLink
from ncsd.store.redis_scripts import PASSAGES
from ncsd.stored.server import VERSION_DIGITS, Passage

KEY = "ncsd:targets"
_AT_ONCE = 500

# ARGV: a new mark, whether a full Redis may refuse, then each name, its entry or '', and its
# passage or ''. Once a script has made a write that takes no memory, a full Redis allows it all.
_WRITE = f"""
if ARGV[2] == '0' then redis.call('HDEL', KEYS[1], '') end
redis.call('HSET', KEYS[1], '', ARGV[1])
local function version(entry) return tonumber(string.sub(entry or '', 1, {VERSION_DIGITS})) or 0 end
for at = 3, #ARGV, 3 do
  local name, entry, passage = unpack(ARGV, at, at + 2)
  if entry == '' then
    redis.call('HDEL', KEYS[1], name)
  elseif version(entry) >= version(redis.call('HGET', KEYS[1], name)) then
    redis.call('HSET', KEYS[1], name, entry)
    if passage ~= '' then redis.call('XADD', KEYS[2], '*', '', passage) end
  end
end
"""


async def read(link: RedisLink, known: bytes | None) -> tuple[bytes, dict[str, bytes] | None]:
    """The mark is read first, so a write during the scan has the next call scan again."""
    if (mark := await link.call("HGET", KEY, "") or b"") == known:
        return mark, None
    found: dict[str, bytes] = {}
    cursor = None
    while cursor != 0:
        cursor, page = await link.call("HSCAN", KEY, cursor or 0, "COUNT", _AT_ONCE)
        found.update((name.decode(errors="replace"), entry) for name, entry in page.items())
    found.pop("", None)
    return mark, found


async def write(
    link: RedisLink, rows: Mapping[str, bytes | None], passages: Sequence[Passage], *, new: bool
) -> None:
    noted = {passage.name: passage.to_msgpack() for passage in passages}
    parts: list[str | bytes] = []
    for name, entry in rows.items():
        parts += name, entry or b"", noted.get(name, b"")
    await link.call("EVAL", _WRITE, 2, KEY, PASSAGES, secrets.token_hex(8), int(new), *parts)
