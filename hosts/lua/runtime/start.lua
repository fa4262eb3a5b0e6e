-- The first code in a new state. It sets up the collector and `require`, and runs main.lua.

-- Whole collections only: the progress of a partial one depends on the order of marking.
-- The next comes at about 1 MiB, which most scripts never reach, and then at each growth by half.
collectgarbage("setstepmul", 0)
collectgarbage("setpause", 3000)
collectgarbage()
collectgarbage("setpause", 150)

local host = ...
local loaded = {host = host}

function require(name)
  if not loaded[name] then
    local chunk, problem = loadstring((host("module", name) or error("not enough memory", 0)))
    if not chunk then error(problem, 0) end
    loaded[name] = chunk()
  end
  return loaded[name]
end

-- Since version 2: a call can have a few hundred arguments beside the 7,999 that a script unpacks,
-- and these files must pass them all on. Lua's own function gives fewer.
local few = unpack
function unpack(list, first, last)
  first, last = first or 1, last or #list
  if last - first < 7990 or last - first > 8250 then return few(list, first, last) end
  require("meter").charge(1000)
  return rawget(list, first), unpack(list, first + 1, last)
end
-- End.

return require("main")(select(2, ...))
