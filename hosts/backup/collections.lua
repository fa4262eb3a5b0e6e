-- Reads small collections whole. Returns the command that builds each of KEYS, if it still exists.
local function read(key, kind)
  if kind == "list" then return "RPUSH", redis.call("LRANGE", key, 0, -1) end
  if kind == "set" then return "SADD", redis.call("SMEMBERS", key) end
  if kind == "hash" then return "HSET", redis.call("HGETALL", key) end
  local scored = redis.call("ZRANGE", key, 0, -1, "WITHSCORES")
  for i = 1, #scored, 2 do scored[i], scored[i + 1] = scored[i + 1], scored[i] end
  return "ZADD", scored
end

local commands = {}
for _, key in ipairs(KEYS) do
  local name, command = read(key, redis.call("TYPE", key).ok)
  if #command > 0 then
    table.insert(command, 1, key)
    table.insert(command, 1, name)
    commands[#commands + 1] = command
  end
end
return commands
