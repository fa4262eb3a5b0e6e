"""What the controller and the switch must know of each replication protocol, declared once."""

from dataclasses import dataclass
from typing import Final


@dataclass(frozen=True)
class Traits:
    implementation: str
    """The `Protocol` subclass, as `module:Class`. Only an agent imports it."""
    elects: bool = False
    """A majority of its voters elects its leader. Otherwise the controller picks members."""
    primary: bool = False
    """Its first member feeds the others and takes the normal reads. In a chain the last does."""
    spreads_reads: bool = False
    """It detects conflicts itself, so the switch keeps no dirty set and only spreads its reads."""
    sequenced: bool = False
    """The switch numbers its normal-path requests and sends them to every replica."""


TRAITS: Final = {
    "chain": Traits("harmonia.hosts.protocols.chain:Chain"),
    "pb": Traits("harmonia.hosts.protocols.primary_backup:PrimaryBackup", primary=True),
    "craq": Traits("harmonia.hosts.protocols.craq:Craq", spreads_reads=True),
    "vr": Traits("harmonia.hosts.protocols.viewstamped:Viewstamped", elects=True),
    "nopaxos": Traits("harmonia.hosts.protocols.nopaxos:NoPaxos", elects=True, sequenced=True),
}
