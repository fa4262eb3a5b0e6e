"""The primitives that actions are made of, with BMv2's meaning for each."""

from collections.abc import Hashable, Sequence

from harmonia.switch.frontend import headers
from harmonia.switch.frontend.expressions import (
    WORD,
    Expr,
    binary,
    bits,
    choose,
    within,
)
from harmonia.switch.frontend.flow import Node, structure
from harmonia.switch.frontend.hashes import calculate
from harmonia.switch.frontend.ir import DROP_PORT, Block, Count, Load, Random, Store, assign, branch
from harmonia.switch.frontend.layout import Json
from harmonia.switch.frontend.scope import Scope


def action_body(scope: Scope, calls: Json, args: Sequence[Expr]) -> Block:
    """An action's primitives, with their jumps made into branches."""

    def at(place: int) -> int | None:
        return place if place < len(calls) else None

    nodes: dict[Hashable, Node] = {}
    for place, call in enumerate(calls):
        if call["op"] in ("_jump", "_jump_if_zero"):
            *conditions, offset = (scope.value(node, args) for node in call["parameters"])
            cases = tuple((condition, at(place + 1)) for condition in conditions)
            nodes[place] = Node((), at(offset.high), cases)
        else:
            nodes[place] = Node(primitive(scope, call, args), at(place + 1))
    return structure(nodes, at(0))


def primitive(scope: Scope, call: Json, args: Sequence[Expr] = ()) -> Block:
    def unsigned(node: Json, width: int = WORD) -> Expr:
        return bits(scope.value(node, args), 0, width)

    match call["op"], call["parameters"]:
        case "assign" | "set" | "modify_field" | "assign_VL", [target, value]:
            return scope.write(target, scope.value(value, args), args)
        case "mark_to_drop", _:
            return (
                assign(scope.standard("egress_spec"), DROP_PORT),
                assign(scope.standard("mcast_grp"), 0),
            )
        case "exit", []:
            return (assign(scope.exited, 1),)
        case "generate_digest", [_, identifier]:
            return (assign(scope.digest_id, scope.value(identifier, args)),)
        case "count", [counter, index]:
            return (Count(scope.counters[counter["value"]], unsigned(index)),)
        case "register_read", [target, name, index]:
            register, places = scope.registers[name["value"]], scope.places(target, args)
            cell, *more = (cell for _, field in places for cell in field.cells)
            if not more and cell.width >= register.width:
                return (Load(cell, register, unsigned(index)),)
            cell = scope.fresh(register.width)
            load = assign(cell, scope.value(target, args)), Load(cell, register, unsigned(index))
            return load + scope.write(target, cell, args)
        case "register_write", [name, index, value]:
            register = scope.registers[name["value"]]
            return (Store(register, unsigned(index), unsigned(value, register.width)),)
        case "modify_field_rng_uniform", [target, first, last]:
            low, high, drawn = unsigned(first), unsigned(last), scope.fresh()
            draw = Random(drawn, bits(binary("-", high, low), 0, WORD))
            result = scope.write(target, binary("+", drawn, low), args)
            return branch(binary("<=", low, high), (draw, *result))
        case "modify_field_with_hash_based_offset", [target, base, name, size]:
            digest, count = scope.fresh(), unsigned(size)
            offset = binary("%", digest, within(choose(count, count, 1), 1, max(count.high, 1)))
            result = scope.write(target, binary("+", offset, unsigned(base)), args)
            return calculate(scope, name["value"], digest) + result
    return headers.primitive(scope, call, args)
