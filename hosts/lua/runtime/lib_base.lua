-- Those of Lua's basic functions that need a cost, or must hide something.

local meter, errors, readonly = require "meter", require "errors", require "readonly"
local charge, caught, contents = meter.charge, meter.caught, readonly.contents
local tonumber, unpack, next, pairs, rawget, rawset = tonumber, unpack, next, pairs, rawget, rawset
local COMPILE, COMPILE_BYTE = 30000, 500

local function protect(callee, ...)
  local arguments, count = {...}, select("#", ...)
  charge(50 + count)
  return caught(xpcall(function() return callee(unpack(arguments, 1, count)) end, errors.locate))
end

-- Redis's pcall gives the text of an error reply.
local function unwrap(ok, ...)
  if ok or type((...)) ~= "table" then return ok, ... end
  local text = (...).err
  return false, (type(text) == "string" or type(text) == "number") and text or ...
end

-- A handler runs after the stack has unwound: at the error itself, the hook may be off.
local function handle(handler, ok, ...)
  if ok then return ok, ... end
  local handled, result = protect(handler, (...))
  if not handled then result = "error in error handling" end
  return false, result
end

return function(run)
  local base = {tostring = require "names", getmetatable = getmetatable, gcinfo = gcinfo}

  function base.pcall(...)
    if select("#", ...) == 0 then errors.argument(1, "pcall", "value expected") end
    return unwrap(protect(...))
  end

  function base.xpcall(callee, ...)
    if select("#", ...) == 0 then errors.argument(2, "xpcall", "value expected") end
    return handle(..., protect(callee))
  end

  function base.tonumber(...)
    meter.parse(...)
    return (tonumber(...))
  end

  function base.unpack(list, first, last)
    errors.expect("table", list, 1, "unpack")
    first, last = errors.integer(first, 2, "unpack", 1), errors.integer(last, 3, "unpack", #list)
    if first > last then return end
    -- Since version 2, when the limit of Lua's own function no longer came first.
    if last - first == 7999 then error("too many results to unpack") end
    -- End.
    if last - first >= 8000 or first < -2 ^ 31 or last >= 2 ^ 31 then
      error("too many results to unpack")
    end
    charge(2 * (last - first))
    return unpack(list, first, last)
  end

  function base.next(value, key) return next(contents(value), key) end
  function base.pairs(value) return pairs(contents(value)) end
  function base.rawget(value, key) return rawget(contents(value), key) end

  function base.rawset(value, key, item)
    readonly.check(value)
    meter.key(key)
    return rawset(value, key, item)
  end

  function base.setmetatable(value, ...)
    readonly.check(value)
    return setmetatable(value, ...)
  end

  function base.collectgarbage(option)
    if option == "count" then return collectgarbage("count") end
    if option ~= nil and option ~= "collect" and option ~= "step" then return 0 end
    charge(1000 + 100 * collectgarbage("count"))
    collectgarbage()
    return option == "step" or 0
  end

  function base.loadstring(text, name)
    text = errors.expect("string", text, 1, "loadstring")
    name = errors.expect("string", name or text, 2, "loadstring")
    charge(COMPILE + COMPILE_BYTE * #text + #name)
    local code = meter.ask("compile", text, name == "=runtime" and "=script" or name)
    if string.sub(code, 1, 1) == "-" then return nil, string.sub(code, 2) end
    return run.load(code)
  end

  function base.load(reader, name)
    local parts = {}
    for part in errors.expect("function", reader, 1, "load") do
      if part == "" then break end
      if type(part) ~= "string" then return nil, "reader function must return a string" end
      parts[#parts + 1] = part
    end
    return base.loadstring(table.concat(parts), name or "=(load)")
  end

  return base
end
