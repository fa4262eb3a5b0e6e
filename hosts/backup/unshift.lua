-- Gives the keys of one page of a scan their true deadlines.
-- ARGV: the cursor, the page's size, and how much too late a replica holds each deadline.
-- Returns the next cursor, and the keys whose deadlines are too distant for Lua's numbers.
local page, shift, distant = redis.call("SCAN", ARGV[1], "COUNT", ARGV[2]), tonumber(ARGV[3]), {}
for _, key in ipairs(page[2]) do
  local time = redis.call("PEXPIRETIME", key)
  if time >= 2 * shift then
    distant[#distant + 1] = key
  elseif time >= shift then -- A scan may give a key twice.
    redis.call("PEXPIREAT", key, string.format("%d", time - shift))
  end
end
return {page[1], distant}
