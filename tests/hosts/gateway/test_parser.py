import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmonia.errors import InputError
from harmonia.hosts.gateway.parser import MAX_INLINE, Parser, ProtocolError, lone_command
from harmonia.wire import MAX_COMMAND
from tests.hosts.gateway.talk import MIB, pack

FRAGMENTS = [
    b"\r\n",
    b"\r",
    b"\n",
    b"*",
    b"$",
    b"0",
    b"1",
    b"2",
    b"-",
    b"a",
    b" ",
    b'"',
    b"'",
    b"\\",
]
NOISE = st.lists(st.sampled_from([*FRAGMENTS, b"*1\r\n", b"$1\r\n"]), max_size=20).map(b"".join)
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def parse(stream, step):
    """Each command's arguments or error, and the most that was ever buffered."""
    parser, found, most = Parser(), [], 0
    for start in range(0, len(stream), step):
        parser.buffer += stream[start : start + step]
        most = max(most, len(parser.buffer))
        while True:
            try:
                if not (commands := parser.take()):
                    break
                found += map(list, commands)
            except InputError as error:
                found.append(str(error))
            except ProtocolError as error:
                return [*found, f"fatal: {error}"], most
    return found, most


@SEEDED
@given(st.lists(st.lists(NOISE, min_size=1, max_size=12), max_size=4), st.integers(1, 2000))
def test_commands_come_out_whole_however_the_stream_is_cut(commands, step):
    assert parse(b"".join(map(pack, commands)), step)[0] == commands


@SEEDED
@given(st.lists(NOISE, min_size=1, max_size=3), NOISE, st.integers(0, 3))
def test_a_lone_command_is_what_the_parser_finds(command, noise, cut):
    assert lone_command(pack(["GET", "k"])) == (b"GET", b"k")
    for data in (pack(command), pack(command) + noise, pack(command)[: -cut or None], noise):
        if (arguments := lone_command(data)) is not None:
            assert parse(data, 1)[0] == [list(arguments)] and pack(arguments) == data


@SEEDED
@given(st.integers(1, 3), st.integers(2, 5), st.data())
def test_a_damaged_pipeline_of_like_commands_reads_the_same_byte_by_byte(width, depth, data):
    word = st.sampled_from([b"", b"a", b"$1", b"*2", b"a\r", b"\nb"])
    commands = [[data.draw(word) for _ in range(width)] for _ in range(depth)]
    stream = b"".join(map(pack, commands))
    assert parse(stream, 1000)[0] == commands
    at = data.draw(st.integers(0, len(stream) - 1))
    damaged = stream[:at] + data.draw(st.sampled_from([b"", *FRAGMENTS])) + stream[at + 1 :]
    assert parse(damaged, 1000)[0] == parse(damaged, 1)[0]


@SEEDED
@given(NOISE)
def test_noise_reads_the_same_byte_by_byte(noise):
    assert parse(noise, 1)[0] == parse(noise, 1000)[0]


@pytest.mark.parametrize(
    ("stream", "problem"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*99999999999\r\n", "invalid multibulk length"),
        (b"*" + b"1" * 100, "invalid multibulk length"),
        (b"*1\r\n:1\r\n", "expected '$', got ':'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$+1\r\na\r\n", "invalid bulk length"),
        (b"*1\r\n$999999999999\r\n", "invalid bulk length"),
        (b"*1\r\n$1\r\nabc\r\n", "an argument does not end where its length says"),
        (b'GET "a\r\n', "unbalanced quotes in request"),
        (b"GET 'a'b\r\n", "unbalanced quotes in request"),
        (b"a" * MAX_INLINE, "too big inline request"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_malformed_input_is_fatal(stream, problem):
    assert parse(stream, 7)[0] == [f"fatal: {problem}"]


def test_empty_commands_are_passed_over():
    assert parse(b"\r\n \n*0\r\n*-1\r\nPING\n", 1)[0] == [[b"PING"]]


@pytest.mark.parametrize(
    ("command", "most"),
    [
        (["SET", "a", bytes(16 * MIB + 1)], 0),
        (["SET", bytes(20 * MIB), "a"], 0),
        (["RPUSH", "a", *[bytes(MIB)] * 90], MAX_COMMAND),
    ],
    ids=["value", "key", "sum"],
)
def test_a_command_over_a_limit_is_skipped_in_bounded_memory(command, most):
    step = 50_000
    (refusal, after), buffered = parse(pack(command) + pack("GET a"), step)
    assert "over the limit" in refusal
    assert after == [b"GET", b"a"]
    assert buffered <= most + 2 * step


def test_a_limit_shows_in_the_header_alone():
    assert "16,777,217 bytes is over" in parse(b"*2\r\n$3\r\nGET\r\n$16777217\r\n", 100)[0][0]
    assert "2,000,000,000 arguments is over" in parse(b"*2000000000\r\n", 100)[0][0]
