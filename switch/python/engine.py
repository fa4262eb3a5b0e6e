"""The Python engine: a compiled program and its state, with no I/O."""

import functools
import itertools
import random
import struct
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

from harmonia.switch.frontend import ir
from harmonia.switch.frontend.expressions import Unsupported
from harmonia.switch.frontend.load import load
from harmonia.switch.frontend.tables import Key, Row, Table, priority
from harmonia.switch.python.python_source import generate

Process = Callable[[int, bytes], list[tuple[int, bytes]]]
_Rows = dict[int | tuple[int, ...], Row]


class _Exact(_Rows):
    def __init__(self, table: Table) -> None:
        self._table = table

    def put(self, key: Key, row: Row | None) -> None:
        _put(self, self._table.split(key)[0], row)


class _Prefixes:
    """An lpm table: one dictionary for each prefix length in use."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._by_mask: dict[int, _Rows] = {}
        self.levels: list[tuple[int, _Rows]] = []
        """(mask, rows), longest first. Replaced and never changed, since a packet may be in it."""

    def put(self, key: Key, row: Row | None) -> None:
        values, ignored_bits = self._table.split(key)
        if (mask := -1 << ignored_bits) not in self._by_mask:
            self._by_mask[mask] = {}
            self.levels = sorted(self._by_mask.items(), reverse=True)
        _put(self._by_mask[mask], values, row)


class _Ranked:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._by_key: dict[Key, tuple[object, ...]] = {}
        self.rules: list[tuple[object, ...]] = []
        """Each field's test and then the row, by priority and age. Replaced and never changed."""

    def put(self, key: Key, row: Row | None) -> None:
        self._by_key[key] = (*itertools.chain(*self._table.tests(key)), row)
        if row is None:
            del self._by_key[key]
        self.rules = [self._by_key[k] for k in sorted(self._by_key, key=priority, reverse=True)]


def _put(rows: _Rows, values: tuple[int, ...], row: Row | None) -> None:
    index = values[0] if len(values) == 1 else values
    if row is None:
        rows.pop(index, None)
    else:
        rows[index] = row


def _store(table: Table) -> _Exact | _Prefixes | _Ranked:
    if table.is_ranked:
        return _Ranked(table)
    return _Exact(table) if table.lpm is None else _Prefixes(table)


@functools.lru_cache(maxsize=16)
def _translate(config: bytes) -> tuple[ir.Program, Callable[..., Process], list[Row]]:
    program = load(config)
    names: dict[str, Any] = {"Struct": struct.Struct, "from_bytes": int.from_bytes}
    try:
        exec(compile(generate(program), "<p4>", "exec"), names)
    except (MemoryError, RecursionError, SyntaxError) as error:
        raise Unsupported(f"a program that Python cannot compile ({error})") from error
    tables = program.tables.values()
    defaults = [table.row(table.default.action, table.default.args, hit=False) for table in tables]
    return program, names["bind"], defaults


class PythonEngine:
    """One switch. Making another for the same config is cheap: the translation is cached.

    `process(port, frame)` returns the (port, frame) pairs that leave. Call it from one thread.
    `registers` and `counters` (of packets) hold only the cells that were touched; the rest read 0.
    """

    def __init__(
        self, config: bytes, rng: random.Random, nanoseconds: Callable[[], int] = time.monotonic_ns
    ) -> None:
        self.program, bind, defaults = _translate(config)
        self.registers = {name: defaultdict[int, int](int) for name in self.program.registers}
        self.counters = {name: defaultdict[int, int](int) for name in self.program.counters}
        self._octets = {name: defaultdict[int, int](int) for name in self.program.counters}
        self._defaults = list(defaults)
        self._groups: dict[int, tuple[tuple[int, int], ...]] = {}
        self._digests = deque[tuple[int, list[int]]]()
        self._tables = [_store(table) for table in self.program.tables.values()]
        self.process: Process = bind(
            self._tables,
            self._defaults,
            self.registers.values(),
            self.counters.values(),
            self._octets.values(),
            self._groups,
            self._digests,
            rng.randrange,
            nanoseconds,
        )
        for table in self.program.tables.values():
            for entry in table.entries:
                self.set_entry(table.name, entry.key, entry.action, entry.args)

    def set_entry(self, table: str, key: Key, action: str, args: tuple[int, ...]) -> None:
        found = self.program.table(table)
        self._tables[found.number].put(key, found.row(action, args, hit=True))

    def delete_entry(self, table: str, key: Key) -> None:
        self._tables[self.program.table(table).number].put(key, None)

    def set_default(self, table: str, action: str, args: tuple[int, ...]) -> None:
        found = self.program.table(table)
        self._defaults[found.number] = found.default_row(action, args)

    def set_multicast(self, group: int, copies: Sequence[tuple[int, int]]) -> None:
        ir.check_copies(group, copies)
        self._groups[group] = tuple(copies)

    def delete_multicast(self, group: int) -> None:
        self._groups.pop(group, None)

    def read_counter(self, counter: str, index: int) -> tuple[int, int]:
        return self.counters[counter].get(index, 0), self._octets[counter].get(index, 0)

    def write_counter(self, counter: str, index: int, packets: int, octets: int) -> None:
        self.counters[counter][index], self._octets[counter][index] = packets, octets

    def read_register(self, register: str, index: int) -> int:
        return self.registers[register].get(index, 0)

    def take_digest(self) -> tuple[ir.Digest, Sequence[int]] | None:
        if not self._digests:
            return None
        number, words = self._digests.popleft()
        return self.program.digests[number], words
