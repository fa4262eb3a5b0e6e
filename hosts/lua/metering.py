"""Adds calls of the counters in runtime/meter.lua to Lua 5.1 bytecode.

Counting instructions is not enough. One instruction can copy, compare or parse megabytes, and one
can hash a table by its address. So every function gets the counters as more upvalues, and calls
one beside each such instruction, in registers above its own. Lua verifies the result on loading.
"""

import struct
import time
from collections.abc import Sequence
from typing import Final

from harmonia.errors import InputError

_MOVE, _GETUPVAL, _SETTABLE, _NEWTABLE, _ADD, _UNM, _CONCAT, _JMP = 0, 4, 9, 10, 12, 18, 21, 22
_LT, _LE, _CALL, _TAILCALL, _FORLOOP, _FORPREP, _SETLIST = 24, 25, 28, 29, 31, 32, 34
_LOADK, _CLOSURE, _VARARG = 1, 36, 37
_CONSTANT: Final = 256
"""An operand from here on names a constant, not a register."""
_NO_JUMP: Final = (1 << 17) - 1
_MAX_REGISTERS: Final = 250
_HEADER: Final = 12
_BOOLEAN, _NUMBER, _STRING = 1, 3, 4
_COMPARE, _PARSE, _JOIN, _ALLOCATE, _KEY, _SPREAD = _COUNTERS = range(6)
_BREATH: Final = 256
_TOO_LARGE: Final = "a function of the script is too large to count its steps"


def add_metering(dump: bytes) -> bytes:
    """The main function's upvalues must then be set to the counters."""
    reader = _Reader(dump)
    return reader.take(_HEADER) + _function(reader)[0]


def _share(count: int) -> None:
    """Let go of the GIL now and then. Or the main thread waits 5 ms after each system call."""
    if count % _BREATH == _BREATH - 1:
        time.sleep(0)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0
        self._pieces = 0

    def take(self, size: int) -> bytes:
        self._pieces += 1
        _share(self._pieces)
        self.at += size
        return self.data[self.at - size : self.at]

    def count(self) -> int:
        return int(struct.unpack("I", self.take(4))[0])

    def words(self) -> Sequence[int]:
        return memoryview(self.take(4 * self.count())).cast("I")

    def string(self) -> bytes:
        """With its length before it."""
        size = self.take(struct.calcsize("N"))
        return size + self.take(struct.unpack("N", size)[0])


def _words(*words: int) -> bytes:
    return struct.pack(f"{len(words)}I", *words)


def _function(reader: _Reader) -> tuple[bytes, int]:
    """The next function with its counters, and the number of upvalues that it had."""
    origin = reader.string() + reader.take(8)
    upvalues, parameters, vararg, registers = reader.take(4)
    code = reader.words()
    start = reader.at
    is_string = []
    for _ in range(reader.count()):
        kind = reader.take(1)[0]
        is_string.append(kind == _STRING)
        if kind == _STRING:
            reader.string()
        else:
            reader.take({_BOOLEAN: 1, _NUMBER: 8}.get(kind, 0))
    constants = reader.data[start : reader.at]
    children = [_function(reader) for _ in range(reader.count())]
    lines = reader.words()

    if registers + 3 > _MAX_REGISTERS:
        raise InputError(_TOO_LARGE)
    rewriter = _Rewriter(upvalues, registers, is_string)
    new_code, moved = rewriter.rewrite(code, [count for _, count in children])
    new_lines = [line for at, line in enumerate(lines) for _ in range(moved[at], moved[at + 1])]
    variables = [
        reader.string() + _words(moved[reader.count()], moved[reader.count()])
        for _ in range(reader.count())
    ]
    names = [reader.string() for _ in range(reader.count())]
    names += [struct.pack("N2s", 2, b"?")] * len(_COUNTERS)
    parts = [
        origin,
        bytes([upvalues + len(_COUNTERS), parameters, vararg, registers + 3]),
        _words(len(new_code), *new_code),
        constants,
    ]
    parts += [_words(len(children)), *(child for child, _ in children)]
    parts += [_words(len(new_lines), *new_lines), _words(len(variables)), *variables]
    parts += [_words(len(names)), *names]
    return b"".join(parts), upvalues


def _instruction(op: int, a: int, b: int, c: int = 0) -> int:
    return op | a << 6 | c << 14 | b << 23


class _Rewriter:
    def __init__(self, first_counter: int, free_register: int, is_string: list[bool]) -> None:
        self._first_counter = first_counter
        self._free = free_register
        self._is_string = is_string

    def rewrite(self, code: Sequence[int], captures: list[int]) -> tuple[list[int], list[int]]:
        """The new code, and where in it each old instruction starts, and the last one ends."""
        new: list[int] = []
        moved: list[int] = []
        jumps = []
        while (at := len(moved)) < len(code):
            _share(at)
            word = code[at]
            op = word & 63
            moved.append(len(new))
            new += self._metered(word)
            if op in (_JMP, _FORLOOP, _FORPREP):
                jumps.append((len(new) - 1, at + 1 + (word >> 14) - _NO_JUMP))
            # The words after these two are their operands.
            operands = captures[word >> 14] if op == _CLOSURE else 0
            operands += op == _SETLIST and (word >> 14) & 511 == 0
            for operand in code[at + 1 : at + 1 + operands]:
                moved.append(len(new))
                new.append(operand)
            if op == _CLOSURE:
                new += [self._fetch(counter, 0) for counter in _COUNTERS]
        moved.append(len(new))
        for at, target in jumps:
            distance = moved[target] - at - 1
            if abs(distance) > _NO_JUMP:
                raise InputError(_TOO_LARGE)
            new[at] = new[at] & 0x3FFF | (distance + _NO_JUMP) << 14
        return new, moved

    def _metered(self, word: int) -> list[int]:
        op, a, c, b = word & 63, (word >> 6) & 255, (word >> 14) & 511, word >> 23
        if op == _SETTABLE and b < _CONSTANT:
            return [*self._call(_KEY, b), word]
        if op in (_LT, _LE) and all(map(self._may_be_string, (b, c))):
            return [*self._call(_COMPARE, b, c), word]
        if _ADD <= op < _UNM:
            return [*self._call(_PARSE, *filter(self._may_be_string, (b, c))), word]
        if op == _UNM:
            return [*self._call(_PARSE, b), word]
        if op == _FORPREP:
            return [*self._call(_PARSE, a, a + 1), *self._call(_PARSE, a + 2), word]
        if op == _CONCAT:
            before = [each for r in range(b, c + 1) for each in self._call(_JOIN, r)]
            return [*before, word]
        if op in (_NEWTABLE, _CLOSURE):
            return [*self._call(_ALLOCATE), word]
        if op == _VARARG and b == 0:
            spread = _instruction(_VARARG, a + 1, 0), _instruction(_CALL, a, 0, 1)
            return [self._fetch(_SPREAD, a), *spread, word]
        if op == _TAILCALL:  # It would lose the line that an error in a library must name.
            return [_instruction(_CALL, a, b)]
        return [word]

    def _may_be_string(self, operand: int) -> bool:
        return operand < _CONSTANT or self._is_string[operand - _CONSTANT]

    def _fetch(self, counter: int, register: int) -> int:
        return _instruction(_GETUPVAL, register, self._first_counter + counter)

    def _call(self, counter: int, *operands: int) -> list[int]:
        code = [self._fetch(counter, self._free)]
        for register, operand in enumerate(operands, self._free + 1):
            if operand < _CONSTANT:
                code.append(_instruction(_MOVE, register, operand))
            else:
                code.append(_LOADK | register << 6 | (operand - _CONSTANT) << 14)
        return [*code, _instruction(_CALL, self._free, len(operands) + 1, 1)]
