-- All that a script can name. Most of it is loaded at its first use, to keep a short script quick.

local meter, readonly = require "meter", require "readonly"

local LIBRARIES = {
  "bit", "cjson", "cmsgpack", "coroutine", "math", "redis", "string", "struct", "table",
}

return function(run, keys, arguments)
  local globals = {
    KEYS = keys, ARGV = arguments, _VERSION = _VERSION,
    assert = assert, error = error, ipairs = ipairs, rawequal = rawequal, select = select,
    type = type,
  }
  local view = readonly.view(function() return globals end)
  globals._G = view
  for _, name in ipairs(LIBRARIES) do
    globals[name] = readonly.view(function() return require("lib_" .. name)(run) end)
  end
  debug.setmetatable("", {
    __index = globals.string,
    __metatable = readonly.view(function() return {__index = globals.string} end),
  })

  local base
  setmetatable(globals, {__index = function(_, name)
    base = base or require("lib_base")(run)
    if base[name] then
      globals[name] = base[name]
      return base[name]
    end
    if type(name) ~= "string" and type(name) ~= "number" then
      error("Second argument to luaProtectedTableError must be a string or number")
    end
    error("Script attempted to access nonexistent global variable '" .. name .. "'")
  end})

  -- Makes a function of metered bytecode.
  function run.load(code)
    local chunk, problem = loadstring(code)
    if not chunk then error(problem, 0) end
    for i, tally in ipairs(meter.counts) do debug.setupvalue(chunk, i, tally) end
    return setfenv(chunk, view)
  end
  return run.load
end
