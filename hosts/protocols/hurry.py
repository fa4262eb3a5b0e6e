"""Bringing word of a commit to a replica where reads wait for it.

Under load, protocols spread that word with later entries or rare acks, which is enough otherwise.
"""

import math
from typing import NamedTuple

from harmonia.hosts.protocols.interface import RESEND, Host
from harmonia.messages import message


@message
class Hurry(NamedTuple):
    upto: int


@message
class Committed(NamedTuple):
    upto: int


class Asker:
    """Has one question open at a time."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._index = 0
        self._asked = -math.inf

    def ask(self, committer: int) -> None:
        host, log = self._host, self._host.log
        if log.commit < log.last and (
            log.commit >= self._index or host.now - self._asked >= RESEND
        ):
            self._index, self._asked = log.last, host.now
            host.send(committer, Hurry(log.last))
            host.mark("commit hurried")
