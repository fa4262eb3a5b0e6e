"""The replies that the gateway words itself."""

from typing import Any, Final

from harmonia.errors import HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.store import resp

# Clients resend by themselves on some of Redis's codes, such as TRYAGAIN, so these are our own.
_CODES: Final = {Unavailable: "UNAVAILABLE ", UnknownOutcome: "UNKNOWNOUTCOME "}

Value = bytes | int | list["Value"] | dict[Any, "Value"] | None


def error(problem: HarmoniaError) -> bytes:
    return resp.error(problem, _CODES.get(type(problem), "ERR "))


def encode(value: Value, resp3: bool) -> bytes:
    if value is None:
        return resp.NULL if resp3 else resp.NIL
    if isinstance(value, bytes):
        return resp.bulk(value)
    if isinstance(value, int):
        return b":%d\r\n" % value
    if isinstance(value, list):
        return b"*%d\r\n" % len(value) + b"".join(encode(each, resp3) for each in value)
    header = b"%%%d\r\n" % len(value) if resp3 else b"*%d\r\n" % (2 * len(value))
    return header + b"".join(encode(k, resp3) + encode(each, resp3) for k, each in value.items())
