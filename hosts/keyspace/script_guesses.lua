-- Runs in Redis. Runs commands whose replies have been guessed, and returns their true replies.
-- Each comes as its number of words, negative for a write, then the guess, then the words.
-- After a wrong guess only reads go on. A command that fails has changed nothing, and ends the run.

local function encode(reply)
  local kind = type(reply)
  if kind == "number" then
    local small = reply > -2 ^ 53 and reply < 2 ^ 53
    return string.format(small and ":%d\r\n" or ":%.0f\r\n", reply)
  elseif kind == "string" then
    return string.format("$%d\r\n", #reply) .. reply .. "\r\n"
  elseif not reply then
    return "$-1\r\n"
  elseif reply.ok then
    return "+" .. reply.ok .. "\r\n"
  end
  for i = 1, #reply do reply[i] = encode(reply[i]) end
  return "*" .. #reply .. "\r\n" .. table.concat(reply)
end

local words, call = ARGV, redis.pcall
local replies, at, right, room = {}, 1, true, 4 * 2 ^ 20
while words[at] do
  local count, guess = words[at] + 0, words[at + 1]
  local writes = count < 0
  if writes and not right then break end
  local last = at + 1 + (writes and -count or count)
  local reply = call(unpack(words, at + 2, last))
  if type(reply) == "table" and reply.err then break end
  reply = encode(reply)
  room = room - #reply
  if room < 0 and not writes then break end
  replies[#replies + 1] = reply
  at, right = last + 1, right and reply == guess
end
return replies
