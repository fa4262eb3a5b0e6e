-- Sorts the keys of one page of a scan by how they are to be read.
-- ARGV: the cursor, the page's size, and the most bytes of a small key with its value.
-- Returns the next cursor, the small strings, the small collections, and all other keys.
local COLLECTIONS = {list = true, set = true, hash = true, zset = true}
local page, most = redis.call("SCAN", ARGV[1], "COUNT", ARGV[2]), tonumber(ARGV[3])
local strings, collections, others = {}, {}, {}
for _, key in ipairs(page[2]) do
  local kind, into = redis.call("TYPE", key).ok, others
  if kind == "string" and #key + redis.call("STRLEN", key) <= most then
    into = strings
  elseif COLLECTIONS[kind] and (redis.call("MEMORY", "USAGE", key, "SAMPLES", 0) or 0) <= most then
    into = collections
  end
  into[#into + 1] = key
end
return {page[1], strings, collections, others}
