"""Each script gives the bytes that plain Redis gives, in RESP2 and in RESP3."""

import random

import pytest

from tests.hosts.lua.conftest import compiled, evaluate

REPLIES = r"""
return
return {KEYS, ARGV, #KEYS}
return {1, 2.9, -2.9, 1e18, 1e19, -1/0, 0/0, '', 'a\0\r\n', true, false, {}, type, nil, 5}
return false
redis.setresp(3) return {true, false}
return {{ok='a\r\nb\0c'}, {err='E a\nb\r\n'}, {err=''}, {err=1}, {ok=1}}
return {{double=1.1}, {double=1/0}, {double=-1/0}, {double=3}, {big_number='12\n3'}}
return {verbatim_string={format='txt', string='hi'}}
return {{verbatim_string={format='markdown', string=''}}, {verbatim_string={format='m', string=''}}}
return {{map={a=1, b={2}, [3]='c'}}, {set={x=true, y=1}}, {map={}}}
return setmetatable({}, {__index=function() return 1 end})
return {redis.error_reply('x'), redis.error_reply('-MY y'), redis.error_reply('a b\r\n')}
return {redis.error_reply(''), redis.error_reply(1), redis.status_reply(), redis.status_reply('A')}
"""
COMMANDS = r"""
return {redis.call('set', 'k', 0.1), redis.call('get', 'k'), redis.call('get', 'j') == false}
redis.call('rpush', 'k', 1e15, 1e17, 2^53, -0.5, 'a\r\nb') return redis.call('lrange', 'k', 0, -1)
redis.call('hset', 'k', 'a', 1, 'b', 2) return redis.call('hgetall', 'k')
redis.setresp(3) redis.call('hset', 'k', 'a', 1, 'b', 2) return redis.call('hgetall', 'k')
redis.setresp(3) redis.call('sadd', 'k', 1, 2) return redis.call('smembers', 'k')
redis.setresp(3) redis.call('zadd', 'k', 1.5, 'a', 'inf', 'b') return redis.call('zpopmin', 'k', 2)
redis.setresp(3) return {redis.call('get', 'k') == nil, redis.call('mget', 'k', 'j')}
return {redis.call('mget', 'k', 'j'), redis.call('lpop', 'k', 2)}
redis.call('set', 'k', 'a')¶¶return redis.call('incr', 'k')
local function f()¶return redis.call('incrby', 'k', 'x')¶end¶return f()
redis.call('set', 'k', 'a') return redis.pcall('lpop', 'k')
redis.call('set', 'k', 'a') return cjson.encode(redis.pcall('lpop', 'k'))
return {pcall(redis.call, 'incrby', 'k', 'x')}
return {xpcall(function() redis.call('incrby', 'k', 'x') end, function(e) return e.err end)}
return redis.call()
return redis.call('get', {})
return {redis.pcall(), redis.pcall('get', nil), redis.pcall('get', true)}
return {redis.sha1hex(''), redis.sha1hex(12), redis.sha1hex({})}
return redis.sha1hex()
return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM, redis.LOG_WARNING, redis.REPL_ALL, _VERSION}
return {redis.replicate_commands(), redis.acl_check_cmd('get', 'k'), redis.set_repl(3)}
return redis.log(redis.LOG_DEBUG, 'a', 1)
redis.log(1)
redis.log('x', 'y')
redis.log(9, 'y')
redis.setresp(4)
redis.setresp()
redis.set_repl(8)
"""
ERRORS = r"""
return (
return 'a
¶x = = 1
error('boom')
error('boom', 0)
error()
error(12)
error({err='MY own'})
error(redis.error_reply('oops'))
assert(false)
assert(nil, 'why')
local function f() error('up', 2) end¶f()
local t = {} return t.a.b
local t = {} return t.a + 1
local a, b = 'x', {} return a .. b
local a = {} return a < 1
local f f()
for i = 1, {} do end
local t = {} t[nil] = 1
x = 1
function f() end
return missing
return os
return {print}
redis = nil
redis.call = nil
string.rep = nil
cjson.x = 1
_G.x = 1
rawset(_G, 'x', 1)
setmetatable(_G, {})
getmetatable('').__index = nil
return string.rep()
return string.nope()
return tonumber()
return ipairs()
for _ in pairs(nil) do end
return unpack({}, 1, 1e5)
return table.concat({1, {}})
return math.floor({})
return math.random(0)
return {pcall(error)}
return {pcall(error, {err='x'})}
return {pcall(function() return string.rep('x', {}) end)}
return {xpcall(error, error)}
local function f() return 1 + f() end return f()
return {loadstring('return (')}
return {loadstring('\27Lua')}
return loadstring('error("in")', 'name')()
return {coroutine.resume(coroutine.create(function() string.rep() end))}
coroutine.wrap(function() error('x') end)()
#!lua¶return 1
#!lua flags=no-writes,allow-oom¶¶error('x')
#!lua flags=¶return 1
#!lua
#!python¶return 1
#!lua name=x¶return 1
#!lua flags=bad¶return 1
#!lua "x¶return 1
"""
LANGUAGE = r"""
local t = {} for k, v in pairs({a=1, b=2, zed=3, 4, 5, [1.5]=6}) do t[#t+1] = k .. v end return t
local n = 0 for i = '10', 1, -3 do if i < 5 and n >= 0 or i == 7 then n = n + i end end return n
local a, f = 1 f = function(...) a = a + select('#', ...) return a, ... end return {f(f(1, 2))}
local function f(...) return arg.n end return f(1, 2)
local i = 0 repeat local j = i i = i + 1 local g = function() return j end until g() > 3 return i
local t = setmetatable({}, {__add=function() return 1 end, __concat=type}) return {t + 1, t .. 'a'}
return {'10' + 1, -'2', 2 ^ 10, 7 % -3, 'a' < 'b', 1 .. 2, tostring(1e15), tonumber('ff', 16)}
local f = coroutine.wrap(function(a) return coroutine.yield(a + 1) * 2 end) return {f(1), f(5)}
return {loadstring('return 1 + ...')(2), rawget(_G, 'KEYS')}
local p = {'return ', '4'} return load(function() return table.remove(p, 1) end)()
local t = {3, 1} table.sort(t) table.insert(t, 1, 9) table.insert(t, 8) return {table.remove(t), t}
local t = {2, 3, 1} table.sort(t, function(a, b) return a > b end) return table.concat(t, ',', 2)
return {table.getn({1}), table.maxn({[7]=1}), select('#', table.remove({})), unpack({1, 2, 3}, 2)}
return {('%5.2f %d %q %s %x'):format(1, 2, 'a\n', 3, 255), ('ab'):rep(2):upper(), ('a'):byte()}
return {math.max(1, '3', 2), math.floor(-1.5), math.fmod(7, 4), tostring(math.huge), math.pow(2, 3)}
math.randomseed(42) return {math.random(1e6), math.random(-5, 5), tostring(math.random())}
math.randomseed(-7) return math.random(1e9)
return {('a.b'):find('.', 1, true), (('ab'):rep(30) .. 'c'):find(('ab'):rep(10) .. 'c')}
return {('k=v'):gsub('(%w)=(%w)', '%2%%%1%0'), ('ab'):gsub('.', {a=1}), ('ab'):gsub('', '-', 2)}
return {('ab'):gsub('%w', function(c) return c == 'a' and c:upper() end)}
return ('a'):gsub('a', '%2')
return ('a'):gsub('a', {a={}})
"""
LIBRARIES = r"""
return cjson.encode({a={1, 2.5, 'x/\0\n"\127é'}, b={}, c=cjson.null, [4]=true, long=2^53})
return {cjson.encode({[1]=1, [3]=3}), cjson.encode(nil), cjson.encode(1e100), tostring(cjson.null)}
return cjson.encode({[100]=1})
return cjson.encode(0/0)
return cjson.encode({type})
return cjson.encode({[true]=1})
local t = {} t[1] = t return cjson.encode(t)
local c = cjson.new() c.encode_sparse_array(true) return c.encode({[100]=1})
local c = cjson.new() c.encode_number_precision(3) return {c.encode(math.pi), c.encode_max_depth()}
local c = cjson.new() c.encode_invalid_numbers('null') return c.encode({1/0})
local c = cjson.new() c.decode_invalid_numbers(false) return c.decode('[01]')
return cjson.encode(cjson.decode(' {"a": [1, -2e3, null, false], "b": {"c": {}}, "d": []} '))
return cjson.decode('"\\u00e9\\u20ac\\ud83d\\ude00\\u0000\\n\\/"')
return {cjson.decode('0x1f'), cjson.decode('+1'), tostring(cjson.decode('-Infinity'))}
return cjson.decode(('['):rep(1001))
return cjson.decode()
return cmsgpack.pack(0, 127, 128, 256, 65536, 2^32, -1, -32, -33, -128, -129, -32769, -2^31-1, 2^63)
return cmsgpack.pack(0.5, 0.1, 1/0, -2^63, 1e-40, nil, true, false, type, {}, {1, {a=2}}, {[2]=1})
return cmsgpack.pack(('x'):rep(31), ('x'):rep(32), ('x'):rep(256), ('x'):rep(65536))
local t = {} for i = 1, 20 do t[i] = i end return cmsgpack.unpack(cmsgpack.pack(t))
local t = {} t[1] = t return cmsgpack.pack(t)
return cjson.encode({cmsgpack.unpack(cmsgpack.pack({a={-200, 0.1, 1.5}}, 2^40, -2^40, 'x', false))})
return tostring(cmsgpack.unpack('\207\255\255\255\255\255\255\255\255'))
return {{cmsgpack.unpack_one('\1\2\3', 1)}, {cmsgpack.unpack_limit('\1\2\3', 2, 1)}}
return cmsgpack.unpack('\146\1')
return cmsgpack.unpack('\196\1a')
return cmsgpack.unpack_one('\1', 5)
return cmsgpack.pack()
return struct.pack('>bBhH<iIlLi3i9', -1, 255, -2, 3, -4, 5, -6, 2^63, 7.9, -8)
return struct.pack('!4 b d x s c2 c0 >f', 1, 0.1, 'ab', 'cde', 'fg', 0.1)
return {struct.unpack('>bHi3Bc0sxl', '\255\1\2\255\255\254\2abcd\0\0' .. ('\255'):rep(8))}
return {struct.size('!bid'), struct.size('bic5'), struct.unpack('B', 'abc', 2)}
return struct.unpack('i', 'a')
return struct.pack('y')
return struct.pack('c3', 'a')
return struct.size('s')
return {bit.tobit(2^32), bit.tobit(2.5), bit.bnot(0), bit.bswap(0x12345678), bit.band(7, '6', 3)}
return {bit.tohex(-1), bit.tohex(171, -4), bit.tohex(1, 0), bit.tobit(1e300), bit.tobit(1/0)}
return bit.band()
"""
APPLICATIONS = r"""
if redis.call('set', KEYS[1], ARGV[1], 'nx', 'px', 5000) then return redis.call('del', KEYS[1]) end
local o = cmsgpack.unpack(cmsgpack.pack({delay=5, de={id='x'}})) return cjson.encode(o)
return string.format('%d', 1700000000000 * 0x1000 + bit.band(4097, 0xfff))
return {string.match('bull:q:12', '.*:(.*)'), string.sub('bull:q:12', 1, -3)}
local j = cjson.decode('{"id":"a","attempts":0}') j.attempts = j.attempts + 1 return cjson.encode(j)
"""


@pytest.mark.parametrize(
    "source",
    [
        line.replace("¶", "\n")
        for group in (REPLIES, COMMANDS, ERRORS, LANGUAGE, LIBRARIES, APPLICATIONS)
        for line in group.strip().splitlines()
    ],
)
def test_script(plain_redis, source):
    plain_redis.compare(source)


def each(body):
    """A script that runs a function of `a` and `b` on each pair of arguments, errors included."""
    return f"""local out = {{}}
        for i = 1, #ARGV, 2 do
          local a, b = ARGV[i], ARGV[i + 1]
          out[#out + 1] = {{a, b, pcall(function() {body} end)}}
        end
        return out"""


@pytest.mark.parametrize(
    "body",
    [
        "return string.find(a, b)",
        "return string.match(a, b, -4)",
        "return string.gsub(a, b, '<%1>')",
        "local t = {} for x, y in string.gmatch(a, b) do t[#t + 1] = {x, y} end return t",
    ],
)
def test_random_patterns(plain_redis, body):
    chance = random.Random(body)
    items = r"a a b . . * * + - ? ( ) (a*) (.) () ^ $ ] [ %a %d %1 % [ab] [^a] []a] %b() %f[a] %b"
    arguments = []
    for _ in range(600):
        arguments.append(bytes(chance.choices(b"aaabb1()]^\0", k=chance.randrange(9))))
        arguments.append("".join(chance.choices(items.split(), k=chance.randrange(6))).encode())
    plain_redis.compare(each(body), (), arguments)


def test_random_json(plain_redis):
    chance = random.Random(1)
    pieces = rb'[ [ ] { } , : "a" "a": " 1 - .5 e2 0 true nul null nan \ \u00e9 \ud800 x'.split()
    arguments = [b"".join(chance.choices(pieces, k=chance.randrange(6))) for _ in range(2000)]
    plain_redis.compare(each("return cjson.encode(cjson.decode(a))"), (), arguments)


def test_random_numbers(plain_redis):
    chance = random.Random(1)
    scales = [*range(-5, 62), -1070, -1023, -140, -127, 127, 128, 1000]
    arguments = [b"%r" % (chance.uniform(-2, 2) * 2.0 ** chance.choice(scales)) for _ in range(400)]
    body = """local packed = struct.pack('>fd<f', a, a, b)
        return packed, string.format('%.17g %.17g', struct.unpack('>fd', packed)),
          cmsgpack.pack(a + 0, math.floor(b)), bit.band(a, b), bit.bor(a, b), bit.bxor(a, b),
          bit.lshift(a, b), bit.rshift(a, b), bit.arshift(a, b), bit.rol(a, b), bit.ror(a, b)"""
    plain_redis.compare(each(body), (), arguments)


def test_a_long_constructor_keeps_its_operands():
    assert evaluate("local t = {" + "1," * 26000 + "} return #t + 1") == b":26001\r\n"


def test_flags():
    assert compiled("return 1").flags is None
    assert compiled("#!lua\nreturn 1").flags == frozenset()
    assert compiled("#!lua flags=no-writes,allow-oom\n").flags == {b"no-writes", b"allow-oom"}
