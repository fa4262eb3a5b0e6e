-- The `redis` library.

local meter, decode = require "meter", require "resp_decode"
local charge = meter.charge
local COMMAND = 5000
local HELPERS = {"error_reply", "log", "set_repl", "setresp", "sha1hex", "status_reply"}

local function problem(text) return {err = "ERR " .. text} end

return function(run)
  local redis = {
    REDIS_VERSION = "7.0.15", REDIS_VERSION_NUM = 0x07000f,
    LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
    REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  }

  -- A command's words, or nil and an error.
  local function words_of(...)
    local words, count, size = {...}, select("#", ...), 0
    if count == 0 then
      return nil, problem("Please specify at least one argument for this redis lib call")
    end
    for i = 1, count do
      if type(words[i]) == "number" then
        words[i] = string.format("%.17g", words[i])
      elseif type(words[i]) ~= "string" then
        return nil, problem("Lua redis lib command arguments must be strings or integers")
      end
      size = size + #words[i]
    end
    charge(100 * count)
    if size > run.max_command then
      return nil, problem("a command is over Harmonia's limit of " .. run.max_command .. " bytes")
    end
    charge(size / 4)
    return words
  end

  -- A command's reply, and whether it is an error.
  local function command(...)
    local words, refusal = words_of(...)
    if not words then return refusal, true end
    charge(COMMAND)
    -- Since version 2: Python takes fewer than 8,000 arguments at once.
    while #words > 4000 do
      meter.ask("words", unpack(words, 1, 4000))
      local rest = {}
      for i = 4001, #words do rest[i - 4000] = words[i] end
      words = rest
    end
    -- End.
    local reply = meter.ask("command", run.resp3, unpack(words))
    charge(#reply / 2)
    return decode(reply), string.sub(reply, 1, 1) == "-"
  end

  function redis.pcall(...) return (command(...)) end

  function redis.call(...)
    local reply, failed = command(...)
    if failed then error(reply) end
    return reply
  end

  local helpers
  for _, name in ipairs(HELPERS) do
    redis[name] = function(...)
      helpers = helpers or require("redis_helpers")(run)
      return helpers[name](...)
    end
  end

  function redis.acl_check_cmd(...)
    local words, refusal = words_of(...)
    if not words then error(refusal) end
    return true
  end

  function redis.replicate_commands() return true end
  function redis.breakpoint() return false end
  function redis.debug() end

  return redis
end
