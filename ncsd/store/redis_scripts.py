"""The keys in Redis, and the Lua scripts that change them atomically.

``hosts`` and ``keys`` are hashes by host name, of records and of keys' digests. ``changes`` is a
stream of every write. ``leader`` names a server and expires. ``life`` changes whenever data was
lost. ``pairs`` and ``events`` are hashes of blobs, and ``passages`` is a stream of those that no
event has told yet. No host has the empty name, so a field of that name marks a hash: where it is
missing, the hash was evicted.
"""

from ncsd.stored.server import FORMAT

_PARTS = "hosts keys plan changes leader life format pairs events passages"
KEYS = [f"ncsd:{part}" for part in _PARTS.split()]
HOSTS, _, PLAN, CHANGES, _, _, FORMAT_KEY, PAIRS, EVENTS, PASSAGES = KEYS
SHELVES = {"pairs": PAIRS, "events": EVENTS}

# What WRITE says of each change.
ACCEPTED, REFUSED, NO_ROOM = range(3)
# Ends a server's name on the stream where it, too, must apply the entry, to get the same order.
ORDERED = b"+"

_STREAM_KEPT_S = 120
# Shares of `maxmemory`. They keep what can be rebuilt from ever causing an eviction.
_TRIM_STREAM_ABOVE, _REFUSE_PAIRS_ABOVE, _DROP_PAIRS_ABOVE = 0.5, 0.6, 0.8

_PRELUDE = f"""
local hosts, keys, plan, changes, leader, life, format, blobs, events, passages = unpack(KEYS)
local probe = redis.pcall('SET', format, '{FORMAT}', 'NX')
local full = type(probe) == 'table' and probe.err
if full and not string.find(full, 'OOM') then return probe end
-- Once a script has made a write that takes no memory, a full Redis allows it all others.
redis.call('XDEL', changes, '0-1')

local function memory_share()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return full and 1 or 0 end
  local function read(name) return tonumber(string.match(info, '%s' .. name .. ':(%d+)')) or 0 end
  if read('maxmemory') == 0 then return full and 1 or 0 end
  return (read('used_memory') - read('mem_not_counted_for_evict')) / read('maxmemory')
end
local function drop_blobs()
  return redis.call('HLEN', blobs) > redis.call('HEXISTS', blobs, '') and redis.call('DEL', blobs)
end
if full and drop_blobs() then full = memory_share() >= 1 end
"""

# ARGV: this server, how long it may lead, a new random mark, the oldest entry still wanted,
# and an entry that changes nothing. Gives only the format, if that is not one to touch.
TEND = f"""{_PRELUDE}
local me, lead_ms, mark, oldest, nothing = unpack(ARGV)
redis.call('SET', format, '{FORMAT}', 'NX')
local found = redis.call('GET', format)
if not string.match(found, '^%d+$') or tonumber(found) > {FORMAT} then return {{found}} end

local whole = redis.call('HSETNX', keys, '', '') == 0
if redis.call('HLEN', hosts) ~= redis.call('HLEN', keys) - 1 then
  whole = false
  for one, other in pairs({{[hosts] = keys, [keys] = hosts}}) do
    for _, name in ipairs(redis.call('HKEYS', one)) do
      if redis.call('HEXISTS', other, name) == 0 then redis.call('HDEL', one, name) end
    end
  end
  redis.call('HDEL', hosts, '')
  redis.call('HSET', keys, '', '')
end
if not whole or redis.call('EXISTS', life) == 0 then redis.call('SET', life, mark) end

if memory_share() > {_TRIM_STREAM_ABOVE} then
  redis.call('XTRIM', changes, 'MINID', oldest)
  if memory_share() > {_DROP_PAIRS_ABOVE} then drop_blobs() end
end
if redis.call('XLEN', changes) == 0 then redis.call('XADD', changes, '*', me, nothing) end
redis.call('HSETNX', blobs, '', mark)

local leads = (redis.call('GET', leader) or me) == me
if leads then redis.call('SET', leader, me, 'PX', lead_ms) end
return {{
  found, redis.call('GET', life), redis.call('HGET', blobs, ''),
  leads and 1 or 0, redis.call('EXISTS', plan), full and 1 or 0
}}
"""

# ARGV: this server, then kind, name, key digest, entry and passage or '' for each change.
# Gives the last entry that it put on the stream, and a verdict for each change.
WRITE = f"""{_PRELUDE}
local me, last, verdicts = ARGV[1], '0-0', {{}}
local oldest = (tonumber(redis.call('TIME')[1]) - {_STREAM_KEPT_S}) .. '000'
for at = 2, #ARGV, 5 do
  local kind, name, digest, entry, passage = unpack(ARGV, at, at + 4)
  local verdict = {ACCEPTED}
  if kind == 'plan' then
    if redis.call('GET', leader) == me then redis.call('SET', plan, entry)
    else verdict = {REFUSED} end
  elseif kind ~= 'renewal' then
    local holder = redis.call('HGET', keys, name)
    if holder and holder ~= digest then
      verdict = {REFUSED}
    elseif kind == 'removal' then
      redis.call('HDEL', hosts, name)
      redis.call('HDEL', keys, name)
    elseif full and not holder then
      verdict = {NO_ROOM}
    else
      redis.call('HSET', hosts, name, entry)
      redis.call('HSET', keys, name, digest)
      if holder then passage = '' end
    end
  end
  if verdict == {ACCEPTED} then
    local writer = kind == 'renewal' and me or me .. '{ORDERED.decode()}'
    last = redis.call('XADD', changes, 'MINID', '~', oldest, '*', writer, entry)
    if passage ~= '' then redis.call('XADD', passages, '*', '', passage) end
  end
  table.insert(verdicts, verdict)
end
return {{last, verdicts}}
"""

# ARGV: the shelf, then names and their blobs. Gives 0, and keeps none, if memory is short.
SAVE_BLOBS = f"""{_PRELUDE}
if full or memory_share() > {_REFUSE_PAIRS_ABOVE} then return 0 end
redis.call('HSET', ARGV[1] == 'events' and events or blobs, unpack(ARGV, 2))
return 1
"""

# ARGV: the oldest passage that is still wanted, then new ones.
TEND_PASSAGES = f"""{_PRELUDE}
redis.call('XTRIM', passages, 'MINID', ARGV[1])
for at = 2, #ARGV do redis.call('XADD', passages, '*', '', ARGV[at]) end
"""

# ARGV: this server.
RESIGN = "if redis.call('GET', KEYS[5]) == ARGV[1] then redis.call('DEL', KEYS[5]) end"
