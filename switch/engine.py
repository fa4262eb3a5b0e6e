"""What the P4Runtime server asks of an engine."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from harmonia.switch.frontend.ir import Digest, Program
from harmonia.switch.frontend.tables import Key


class Engine(Protocol):
    """One program and its state. Each change appears atomically to packets.

    Names are p4c's full names. A name, key or argument that does not fit raises InputError.
    """

    program: Program

    def set_entry(self, table: str, key: Key, action: str, args: tuple[int, ...]) -> None: ...

    def delete_entry(self, table: str, key: Key) -> None: ...

    def set_default(self, table: str, action: str, args: tuple[int, ...]) -> None: ...

    def set_multicast(self, group: int, copies: Sequence[tuple[int, int]]) -> None:
        """Each copy is (port, instance)."""

    def delete_multicast(self, group: int) -> None: ...

    def read_counter(self, counter: str, index: int) -> tuple[int, int]:
        """Packets and bytes."""

    def write_counter(self, counter: str, index: int, packets: int, octets: int) -> None: ...

    def read_register(self, register: str, index: int) -> int: ...

    def take_digest(self) -> tuple[Digest, Sequence[int]] | None:
        """The oldest that waits, with the value of each of its cells."""


class Datapath(Protocol):
    """A switch's ports. They drop everything until a program is committed."""

    def verify(self, config: bytes) -> None:
        """Raise what `save` would, and change nothing."""

    def save(self, config: bytes) -> Engine:
        """Load a program whose tables can be filled before it runs. It replaces any saved one."""

    def commit(self) -> None:
        """Replace the running program, and all its state, with the saved one."""

    def set_ports(self, interfaces: Mapping[int, str]) -> None:
        """Open new ports and close those that are gone, while the others go on forwarding."""

    def faults(self) -> dict[str, int]:
        """How many packets were lost outside the program since it was committed, by cause."""

    def close(self) -> None: ...
