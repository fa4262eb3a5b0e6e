"""From the intermediate form to Python source: one function, with a local variable for each cell.

The source defines `bind`, which takes one switch's state and returns its `process(port, frame)`.
"""

from dataclasses import dataclass
from typing import Final

from harmonia.switch.frontend import ir
from harmonia.switch.frontend.expressions import Const, Expr, Var, ones
from harmonia.switch.writer import Writer

_CODES: Final = {1: "B", 2: "H", 4: "I", 8: "Q"}


@dataclass(frozen=True)
class _Unit:
    """Neighbouring fields that fill whole bytes, and that `struct` handles as one item."""

    fields: tuple[Var, ...]
    opaque: bool
    """No code touches them, so they stay bytes."""

    @property
    def size(self) -> int:
        return sum(field.width for field in self.fields) // 8

    @property
    def code(self) -> str:
        return _CODES[self.size] if self.is_number else f"{self.size}s"

    @property
    def is_number(self) -> bool:
        return not self.opaque and self.size in _CODES

    @property
    def is_cell(self) -> bool:
        return self.is_number and len(self.fields) == 1

    @property
    def name(self) -> str:
        return f"{'v' if self.is_cell else 'u'}{self.fields[0].number}"

    def places(self) -> list[tuple[Var, int]]:
        """Each field, and how many bits follow it."""
        widths = [field.width for field in self.fields]
        return [(field, sum(widths[i + 1 :])) for i, field in enumerate(self.fields)]


def generate(program: ir.Program) -> str:
    return _Generator(program).module()


def _value(value: Expr) -> str:
    if isinstance(value, Const):
        return f"({value.value:#x})"
    if isinstance(value, Var):
        return f"v{value.number}"
    operands = [_value(operand) for operand in value.operands]
    if value.symbol == "?":
        return f"({operands[1]} if {operands[0]} else {operands[2]})"
    return f"({operands[0]} {'//' if value.symbol == '/' else value.symbol} {operands[1]})"


def _key(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


class _Generator(Writer):
    def __init__(self, program: ir.Program) -> None:
        super().__init__()
        self._program = program
        self._written = ir.written_by(program.body)
        self._cells = program.cells()
        self._units = {header: self._split(header) for header in program.headers}

    def module(self) -> str:
        program = self._program
        for header, units in self._units.items():
            self.line(
                f"layout = Struct('!{''.join(unit.code for unit in units)}')",
                f"unpack{header.number}, pack{header.number} = layout.unpack_from, layout.pack",
            )
        state = "tables, defaults, registers, packets, octets, groups, digests"
        with self.indented(f"def bind({state}, randrange, nanoseconds):", ""):
            for prefix, source, items in (
                ("t", "tables", program.tables),
                ("r", "registers", program.registers),
                ("p", "packets", program.counters),
                ("o", "octets", program.counters),
            ):
                self.line(f"[{', '.join(f'{prefix}{i}' for i in range(len(items)))}] = {source}")
            with self.indented("def process(port, frame):", "return process"):
                self._process()
        return self.text()

    def _split(self, header: ir.Header) -> list[_Unit]:
        units: list[_Unit] = []
        fields: tuple[Var, ...] = ()
        for field in header.fields:
            fields += (field,)
            if sum(each.width for each in fields) % 8 == 0:
                opaque = not any(each.number in self._cells for each in fields)
                if opaque and units and units[-1].opaque:
                    fields = units.pop().fields + fields
                units.append(_Unit(fields, opaque))
                fields = ()
        return units

    def _process(self) -> None:
        program, standard = self._program, self._program.standard
        units = [unit for units in self._units.values() for unit in units]
        cells = self._cells | {f.number for unit in units if not unit.opaque for f in unit.fields}
        self.line(" = ".join(f"v{number}" for number in sorted(cells)) + " = 0")
        for unit in units:
            if not unit.is_cell and not self._is_written(unit):
                self.line(f"{unit.name} = {0 if unit.is_number else b''!r}")
        self.line(
            f"{_value(standard.ingress_port)} = port", f"{_value(standard.length)} = len(frame)"
        )
        self._block(program.parser + program.ingress)

        spec, port = _value(standard.egress_spec), _value(standard.egress_port)
        payload = f"frame[{_value(standard.parsed)}:]"
        with self.indented(f"if not {_value(standard.mcast_grp)}:"):
            self.line(f"if {spec} == {ir.DROP_PORT}: return []", f"port = {port} = {spec}")
            self._block(program.egress)
            self.line(f"if {spec} == {ir.DROP_PORT}: return []")
            self.line(f"return [(port, {self._deparse(payload)})]")

        changed = "".join(f"v{number}, " for number in sorted(ir.written_by(program.egress)))
        self.line("sent = []", f"saved = {changed}")
        copies = f"groups.get({_value(standard.mcast_grp)}, ())"
        with self.indented(f"for port, instance in {copies}:", "return sent"):
            self.line(f"{changed} = saved")
            self.line(f"{port}, {_value(standard.egress_rid)} = port, instance")
            self._block(program.egress)
            with self.indented(f"if {spec} != {ir.DROP_PORT}:"):
                self.line(f"sent.append((port, {self._deparse(payload)}))")

    def _is_written(self, unit: _Unit) -> bool:
        return any(field.number in self._written for field in unit.fields)

    def _deparse(self, payload: str) -> str:
        parts = []
        for header in self._program.emitted:
            items = ", ".join(map(self._item, self._units[header]))
            parts.append(f"pack{header.number}({items}) if {_value(header.valid)} else b''")
        return f"b''.join([{', '.join([*parts, payload])}])"

    def _item(self, unit: _Unit) -> str:
        if unit.is_cell or not self._is_written(unit):
            return unit.name
        joined = " | ".join(
            _value(field) + (f" << {shift}" if shift else "") for field, shift in unit.places()
        )
        return joined if unit.is_number else f"({joined}).to_bytes({unit.size})"

    def _block(self, block: ir.Block) -> None:
        if not block:
            self.line("pass")
        for statement in block:
            self._statement(statement)

    def _statement(self, statement: ir.Statement) -> None:
        match statement:
            case ir.Assign(target, value):
                self.line(f"{_value(target)} = {_value(value)}")
            case ir.If():
                self._if("if", statement)
            case ir.Extract(header, offset):
                self._extract(header, offset)
            case ir.Lookup():
                self._lookup(statement)
            case ir.Load(target, array, index):
                self._indexed(array, index, f"{_value(target)} = r{array.number}.get(i, 0)")
            case ir.Store(array, index, value):
                self._indexed(array, index, f"r{array.number}[i] = {_value(value)}")
            case ir.Count(array, index):
                length = _value(self._program.standard.length)
                number = array.number
                self._indexed(array, index, f"p{number}[i] += 1; o{number}[i] += {length}")
            case ir.Random(target, most):
                self.line(f"{_value(target)} = randrange({_value(most)} + 1)")
            case ir.Clock(target):
                self.line(f"{_value(target)} = nanoseconds() // 1000")
            case ir.Digest(number):
                digest = f"({number}, [{', '.join(map(_value, statement.cells))}])"
                self.line(f"if len(digests) < {ir.MAX_DIGESTS}: digests.append({digest})")

    def _indexed(self, array: ir.Array, index: Expr, access: str) -> None:
        self.line(f"i = {_value(index)}")
        self.line(access if index.high < array.size else f"if i < {array.size}: {access}")

    def _if(self, keyword: str, statement: ir.If) -> None:
        with self.indented(f"{keyword} {_value(statement.condition)}:"):
            self._block(statement.then)
        match statement.otherwise:
            case [ir.If() as only]:
                self._if("elif", only)
            case [_, *_]:
                with self.indented("else:"):
                    self._block(statement.otherwise)

    def _extract(self, header: ir.Header, offset: Expr) -> None:
        units = self._units[header]
        names = ", ".join(unit.name for unit in units)
        self.line(f"[{names}] = unpack{header.number}(frame, {_value(offset)})")
        for unit in units:
            if unit.opaque or unit.is_cell:
                continue
            whole = unit.name if unit.is_number else f"from_bytes({unit.name})"
            for field, shift in unit.places():
                if field.number in self._cells or self._is_written(unit):
                    shifted = f"{whole} >> {shift}" if shift else whole
                    mask = "" if field is unit.fields[0] else f" & {ones(field.width)}"
                    self.line(f"{_value(field)} = {shifted}{mask}")

    def _lookup(self, lookup: ir.Lookup) -> None:
        table, parts = lookup.table, [_value(part) for part in lookup.key]
        row = ", ".join(map(_value, lookup.row))
        default = f"defaults[{table.number}]"
        if table.is_ranked:
            tests = [
                (f"m{n}, a{n}, b{n}, ", f"a{n} <= k{n} & m{n} <= b{n}") for n in range(len(parts))
            ]
            self.line(*(f"k{n} = {part}" for n, part in enumerate(parts)))
            loop = f"for {''.join(names for names, _ in tests)}row in t{table.number}.rules:"
            with self.indented(loop, f"else: row = {default}", f"{row} = row"):
                self.line(f"if {' and '.join(test for _, test in tests)}: break")
            return
        if table.lpm is None:
            self.line(f"{row} = t{table.number}.get({_key(parts)}) or {default}")
            return
        parts[table.lpm] += " & mask"
        with self.indented(f"for mask, rows in t{table.number}.levels:", f"else: row = {default}"):
            self.line(f"row = rows.get({_key(parts)})", "if row: break")
        self.line(f"{row} = row")
