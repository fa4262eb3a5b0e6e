"""The rules for streams. Redis holds them, but its own clock and layout decide nothing.

All that these rules keep lies within the stream's key. So it moves, expires and is saved with it.
"""

from typing import Final

from harmonia.hosts.keyspace.execution import Rule
from harmonia.hosts.keyspace.streams import claims, consumers, entries, info, pending, reads
from harmonia.hosts.keyspace.streams.info import fingerprints

__all__ = ["RULES", "fingerprints"]

RULES: Final[dict[bytes, Rule]] = {
    b"xadd": entries.add,
    b"xtrim": entries.trim,
    b"xread": reads.read,
    b"xreadgroup": reads.read_group,
    b"xpending": pending.show,
    b"xclaim": claims.claim,
    b"xautoclaim": claims.claim_idle,
    b"xgroup": consumers.manage,
    b"xinfo": info.show,
}
