-- Runs in Redis. Marks a script as used, and adds it to a queue if its source is given.
-- The hash `scripts` has the sources by name. Each queue is a list, the least recently used first.

local name, source, wanted = ARGV[1], ARGV[2], ARGV[3]
local most, most_bytes = tonumber(ARGV[4]), tonumber(ARGV[5])
local EVALUATED, LOADED = "scripts:evaluated", "scripts:loaded"
local QUEUES = "scripts:queues" -- The queue of each script.
local SIZES = "scripts:bytes" -- The bytes in each queue.

local function leave(queue, script)
  redis.call("HINCRBY", SIZES, queue, 0 - redis.call("HSTRLEN", "scripts", script))
  redis.call("HDEL", "scripts", script)
  redis.call("HDEL", QUEUES, script)
end

local queue = redis.call("HGET", QUEUES, name)
if queue then redis.call("LREM", queue, -1, name) end
if queue == EVALUATED and wanted == LOADED then
  leave(queue, name)
elseif queue then
  redis.call("RPUSH", queue, name)
end

if source and redis.call("HEXISTS", "scripts", name) == 0 then
  redis.call("HSET", "scripts", name, source)
  redis.call("HSET", QUEUES, name, wanted)
  local count = redis.call("RPUSH", wanted, name)
  redis.call("HINCRBY", SIZES, wanted, #source)
  while count > most or tonumber(redis.call("HGET", SIZES, wanted)) > most_bytes do
    leave(wanted, redis.call("LPOP", wanted))
    count = count - 1
  end
end
return not source and redis.call("HGET", "scripts", name)
