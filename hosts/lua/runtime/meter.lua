-- Counts steps, and halts the script in a way that it cannot catch.
-- A step is one instruction, or about as much time in C or Python.

local host, type, select = require "host", type, select
local meter = {halted = false}
local TICK, POLL = 1000, 500000
local used, limit, poll_at = 0, math.huge, POLL

local function halt(reason)
  meter.halted = meter.halted or reason
  error(meter.halted, 0)
end

function meter.ask(...)
  return host(...) or halt("host")
end

local function charge(steps)
  used = used + steps
  if used > poll_at and not meter.halted then
    if used > limit then halt("steps") end
    poll_at = math.min(used + POLL, limit)
    meter.ask("poll")
  end
end
meter.charge = charge

local function tick() charge(TICK) end

function meter.start(steps)
  limit = steps
  debug.sethook(tick, "", TICK)
end

-- Hooks are filed by address. Keeping each coroutine keeps its address from being used again.
local watched = {}
function meter.watch(thread)
  charge(TICK)
  watched[#watched + 1] = thread
  debug.sethook(thread, tick, "", TICK)
  return thread
end

-- Whatever catches errors passes its results through here.
function meter.caught(ok, ...)
  if meter.halted then halt() end
  if not ok then
    local problem = ...
    if problem == "not enough memory" then halt("memory") end
    charge(300 + (type(problem) == "string" and #problem or 0))
  end
  return ok, ...
end

-- The counters, whose calls metering.py adds to a script.

function meter.compare(a, b)
  if type(a) == "string" and type(b) == "string" then charge((#a < #b and #a or #b) / 32) end
end

-- Arithmetic parses an operand that is a string.
function meter.parse(a, b)
  if a and type(a) == "string" then charge(10 + 2 * #a) end
  if b and type(b) == "string" then charge(10 + 2 * #b) end
end

function meter.join(part)
  charge(type(part) == "string" and #part / 32 or 40)
end

function meter.allocate()
  charge(10)
end

local by_value = {string = true, number = true, boolean = true, ["nil"] = true}
function meter.key(key)
  if not by_value[type(key)] then
    error("a " .. type(key) .. " cannot be a table's key, as its address differs between replicas")
  end
end

function meter.spread(...)
  charge(select("#", ...))
end

meter.counts = {meter.compare, meter.parse, meter.join, meter.allocate, meter.key, meter.spread}

return meter
