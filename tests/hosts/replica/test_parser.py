from harmonia.hosts.replica.requests.parser import Parser
from harmonia.hosts.store import request
from harmonia.hosts.store.commands import CommandTable
from harmonia.wire import Op
from harmonia.wire.codec import encode


def write(*arguments, **header):
    payload = request.join([request.pack_plain(arguments)], time=1, seed=1)
    return encode(op=Op.WRITE, session=7, request=1, **header) + payload


def test_a_request_is_parsed_once_though_its_header_changes():
    parser = Parser(CommandTable([]), 0, 1)
    parsed = parser.peek(write(b"SETEX", b"k", b"9", b"v"))
    assert parser.take(write(b"SETEX", b"k", b"9", b"v", seq=5)) is parsed


def test_a_request_never_runs_as_another_of_the_same_number():
    parser = Parser(CommandTable([]), 0, 1)
    parser.peek(write(b"SETEX", b"k", b"9", b"first"))
    (command,) = parser.take(write(b"SETEX", b"k", b"9", b"second")).commands
    assert command.value == b"second"
