"""The eBPF engine: a compiled program in the kernel, and its state in maps."""

import contextlib
import itertools
import struct
from collections.abc import Iterator, Mapping, Sequence

from harmonia.switch.ebpf import c_source, libbpf
from harmonia.switch.ebpf.clang import compile_bpf
from harmonia.switch.frontend import ir
from harmonia.switch.frontend.expressions import WORD, ones
from harmonia.switch.frontend.load import load
from harmonia.switch.frontend.tables import Key, Row, Table, priority


def u32(value: int) -> bytes:
    return struct.pack("I", value)


def _words(values: Sequence[int], length: int) -> bytes:
    return struct.pack(f"{len(values)}Q", *values).ljust(8 * length, b"\0")


def _key(table: Table, key: Key) -> bytes:
    values, ignored_bits = table.split(key)
    layout = c_source.key_layout(table)
    words = b"".join((values[place] >> shift & 0xFFFFFFFF).to_bytes(4) for place, shift in layout)
    return words if table.lpm is None else u32(8 * len(words) - ignored_bits) + words


def _rule(table: Table, key: Key, age: int, row: Row) -> bytes:
    """Of two entries with one priority, the older wins."""
    tests, layout = table.tests(key), c_source.rule_layout(table)
    bounds = (value >> shift & ones(WORD) for place, shift in layout for value in tests[place])
    return _words([priority(key) << 32 | ~age & ones(32), *bounds, *row], 0)


class EbpfEngine:
    """Loaded, but attached to nothing. `indices` has the kernel's index for each port."""

    def __init__(self, config: bytes, indices: Mapping[int, int]) -> None:
        self.program = load(config)
        self._row_words = c_source.row_words(self.program)
        self._object = libbpf.Object(compile_bpf(c_source.generate(self.program)), "harmonia_p4")
        self.descriptor = self._object.program
        self._generation = 0
        self._places: dict[str, dict[Key, tuple[int, int]]] = {n: {} for n in self.program.tables}
        """The slot and the age of each entry in a ranked table."""
        try:
            for port, ifindex in indices.items():
                self.add_port(port, ifindex)
            for table in self.program.tables.values():
                default = table.row(table.default.action, table.default.args, hit=False)
                self._set_default_row(table, default)
                for entry in table.entries:
                    self.set_entry(table.name, entry.key, entry.action, entry.args)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._object.close()

    def add_port(self, port: int, ifindex: int) -> None:
        self._object.map("port_of").set(u32(ifindex), u32(port))
        self._object.map("ifindex_of").set(u32(port), u32(ifindex))

    def remove_port(self, port: int, ifindex: int) -> None:
        self._object.map("port_of").discard(u32(ifindex))
        self._object.map("ifindex_of").set(u32(port), u32(0))

    def set_entry(self, table: str, key: Key, action: str, args: tuple[int, ...]) -> None:
        found = self.program.table(table)
        row = found.row(action, args, hit=True)
        with self._changing(f"table{found.number}") as entries:
            if found.is_ranked:
                found.tests(key)
                slot, age = self._place(found, key)
                entries.set(u32(slot), _rule(found, key, age, row))
            else:
                entries.set(_key(found, key), _words(row, found.row_length))

    def delete_entry(self, table: str, key: Key) -> None:
        found = self.program.table(table)
        with self._changing(f"table{found.number}") as entries:
            if not found.is_ranked:
                entries.discard(_key(found, key))
            elif key in self._places[table]:
                entries.discard(u32(self._places[table].pop(key)[0]))
                self._publish_slots(found)

    def _place(self, table: Table, key: Key) -> tuple[int, int]:
        places = self._places[table.name]
        if key not in places:
            taken = {slot for slot, _ in places.values()}
            free = next(itertools.filterfalse(taken.__contains__, itertools.count()))
            places[key] = free, self._generation
            self._publish_slots(table)
        return places[key]

    def _publish_slots(self, table: Table) -> None:
        used = max((slot + 1 for slot, _ in self._places[table.name].values()), default=0)
        self._object.map("slots").set(u32(table.number), _words([used], 1))

    def set_default(self, table: str, action: str, args: tuple[int, ...]) -> None:
        found = self.program.table(table)
        self._set_default_row(found, found.default_row(action, args))

    def set_multicast(self, group: int, copies: Sequence[tuple[int, int]]) -> None:
        ir.check_copies(group, copies)
        words = [len(copies), *(instance << 16 | port for port, instance in copies)]
        with self._changing("groups") as groups:
            groups.set(u32(group), _words(words, 1 + ir.MAX_COPIES))

    def delete_multicast(self, group: int) -> None:
        with self._changing("groups") as groups:
            groups.discard(u32(group))

    def read_counter(self, counter: str, index: int) -> tuple[int, int]:
        words = self._per_cpu(f"counter{self.program.counters[counter].number}", index, 2)
        return sum(words[0::2]), sum(words[1::2])

    def write_counter(self, counter: str, index: int, packets: int, octets: int) -> None:
        cells = self._object.map(f"counter{self.program.counters[counter].number}")
        cells.set(u32(index), _words((packets, octets), 2 * libbpf.possible_cpus()))

    def read_register(self, register: str, index: int) -> int:
        cells = self._object.map(f"register{self.program.registers[register].number}")
        return int(struct.unpack("Q", cells.get(u32(index), 8))[0])

    def take_digest(self) -> tuple[ir.Digest, Sequence[int]] | None:
        length = c_source.digest_words(self.program)
        if not self.program.digests or not (found := self._object.map("digests").pop(8 * length)):
            return None
        number, *words = struct.unpack(f"{length}Q", found)
        return self.program.digests[number], words

    def faults(self) -> dict[str, int]:
        causes = enumerate(c_source.FAULTS.values())
        counts = {cause: sum(self._per_cpu("faults", kind, 1)) for kind, cause in causes}
        return {cause: count for cause, count in counts.items() if count}

    def _per_cpu(self, name: str, index: int, words: int) -> tuple[int, ...]:
        length = words * libbpf.possible_cpus()
        return struct.unpack(f"{length}Q", self._object.map(name).get(u32(index), 8 * length))

    def _set_default_row(self, table: Table, row: Row) -> None:
        with self._changing("defaults") as defaults:
            defaults.set(u32(table.number), _words(row, self._row_words))

    @contextlib.contextmanager
    def _changing(self, name: str) -> Iterator[libbpf.Map]:
        """Mark a change to a map, so that `fetch` in runtime.h repeats a look-up that met it."""
        self._advance()
        try:
            yield self._object.map(name)
        finally:
            self._advance()

    def _advance(self) -> None:
        self._generation += 1
        self._object.map("generation").set(u32(0), _words([self._generation], 1))
