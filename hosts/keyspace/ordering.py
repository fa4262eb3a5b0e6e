"""Has Redis sort a reply, by order.lua, so that a large one keeps no agent from its beats."""

import json
from importlib import resources
from typing import Final

from harmonia.hosts.keyspace.execution import Execution

_PROGRAM: Final = resources.files(__package__).joinpath("order.lua").read_bytes()


def ordered(command: list[bytes], width: int = 1, **settings: int) -> list[bytes]:
    text = json.dumps({"width": width, "sort": True} | settings).encode()
    return [b"EVAL_RO", _PROGRAM, b"0", text, *command]


def retyped(execution: Execution, reply: bytes, kind: bytes) -> bytes:
    """An array as the set or map that RESP3 has for it."""
    if not execution.resp3 or not reply.startswith(b"*"):
        return reply
    header, _, items = reply.partition(b"\r\n")
    return b"%b%d\r\n%b" % (kind, int(header[1:]) // (2 if kind == b"%" else 1), items)
