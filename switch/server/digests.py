"""From the digests that a program generates to the lists that its controller has asked for."""

import itertools
import time
from collections.abc import Iterator
from typing import Any, Final

from p4.v1 import p4runtime_pb2 as pb

from harmonia.switch.engine import Engine
from harmonia.switch.server.schema import encode

MAX_TAKEN: Final = 64
"""From the engine's queue at a time."""


class Digests:
    """Nothing is held back as a repeat, so acknowledgements change nothing."""

    def __init__(self, names: dict[int, str], engine: Engine) -> None:
        self._names = names
        self._engine = engine
        self._list_ids = itertools.count(1)
        self.enabled: dict[int, Any] = {}
        """The controller's DigestEntry messages, by digest ID."""

    def take(self) -> Iterator[Any]:
        """DigestList messages. A digest that is not enabled is dropped."""
        if not self._names:
            return
        taken = list(itertools.islice(iter(self._engine.take_digest, None), MAX_TAKEN))
        for identifier, entry in self.enabled.items():
            name, most = self._names[identifier], entry.config.max_list_size or MAX_TAKEN
            data = [_struct(kind.values(words)) for kind, words in taken if kind.name == name]
            for start in range(0, len(data), most):
                yield pb.DigestList(
                    digest_id=identifier,
                    list_id=next(self._list_ids),
                    data=data[start : start + most],
                    timestamp=time.time_ns(),
                )


def _struct(values: list[int]) -> dict[str, Any]:
    return {"struct": {"members": [{"bitstring": encode(value)} for value in values]}}
