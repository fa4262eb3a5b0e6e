import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmonia.errors import InputError
from harmonia.hosts.store import resp

seeded = settings(derandomize=True, max_examples=150, deadline=None)

scalars = st.sampled_from([b"+OK\r\n", b"-ERR x\r\n", b":-5\r\n", b"$-1\r\n", b"*-1\r\n", b"_\r\n"])
replies = st.recursive(
    scalars | st.text("$*1\r\n", max_size=6).map(str.encode).map(resp.bulk),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda xs: b"*%d\r\n" % len(xs) + b"".join(xs))
        | st.lists(inner, max_size=2).map(lambda xs: b"%%%d\r\n" % len(xs) + b"".join(xs * 2))
    ),
    max_leaves=8,
)


@seeded
@given(st.lists(replies, max_size=5), st.integers(1, 9))
def test_replies_come_apart_wherever_the_stream_is_cut(sent, size):
    stream, found, rest = b"".join(sent), [], b""
    for at in range(0, len(stream), size):
        whole, rest = resp.split(rest + stream[at : at + size])
        found += whole
    assert (found, rest) == (sent, b"")


@seeded
@given(st.lists(st.binary(max_size=8) | st.just(b"a\r\n$1\r\nb"), min_size=1, max_size=4))
def test_a_command_reads_back(arguments):
    assert resp.parse_command(resp.command(*arguments)) == arguments
    assert resp.command(*arguments) == resp.pack(tuple(arguments))


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"FLUSHALL\r\n",
        b"*0\r\n",
        b"*2\r\n$3\r\nGET\r\n",
        b"*1\r\n$-9\r\nGET\r\n",
        b"*1\r\n$99999999999\r\nGET\r\n",
        resp.command(b"GET", b"a") + resp.command(b"FLUSHALL"),
    ],
)
def test_anything_but_one_command_is_refused(payload):
    with pytest.raises(InputError, match="not one command"):
        resp.parse_command(payload)
