"""Replication protocols, by the name that a cluster file gives them."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Final

from harmonia.hosts.protocols.interface import Host, Protocol
from harmonia.traits import TRAITS

PROTOCOLS: Final[dict[str, Callable[[Host], Protocol]]] = {
    name: resolve_name(traits.implementation) for name, traits in TRAITS.items()
}
