"""The primitives that work on whole headers, unions and stacks."""

from collections.abc import Callable, Sequence

from harmonia.switch.frontend.expressions import Expr, Unsupported, binary
from harmonia.switch.frontend.ir import Block, assign, branch
from harmonia.switch.frontend.layout import Json, integer
from harmonia.switch.frontend.scope import Element, Scope


def primitive(scope: Scope, call: Json, args: Sequence[Expr]) -> Block:
    def on(node: Json, action: Callable[[Element], Block]) -> Block:
        block: Block = ()
        for condition, element in reversed(scope.elements(node, args)):
            block = branch(condition, action(element), block)
        return block

    match call["op"], call["parameters"]:
        case "add_header", [node]:
            return on(node, lambda element: _add(scope, *element))
        case "remove_header", [node]:
            return on(node, lambda element: _remove(scope, *element))
        case "assign_header" | "assign_union", [target, source]:
            return on(target, lambda to: on(source, lambda start: _copy(scope, [(to, start)])))
        case "assign_header_stack" | "assign_union_stack", [{"value": to}, {"value": start}]:
            scope.filled = {**scope.filled, to: scope.filled[start]}
            return _copy(scope, list(zip(scope.stacks[to], scope.stacks[start], strict=True)))
        case "push" | "pop", [{"value": stack}, count]:
            by = integer("the count of a push or pop", scope.value(count).high, 0, 1 << 31)
            return _shift(scope, stack, by if call["op"] == "push" else -by)
    raise Unsupported(f"the primitive {call['op']!r}")


def make_valid(scope: Scope, name: str) -> Block:
    others = (assign(each.valid, 0) for each in scope.siblings(name))
    return (assign(scope.instances[name].valid, 1), *others)


def _add(scope: Scope, name: str) -> Block:
    header, length = scope.instances[name], scope.current_length
    zeros = (assign(cell, 0) for cell in header.cells)
    grow = assign(length, binary("+", length, header.fixed_size))
    return branch(header.valid, (), (*zeros, *make_valid(scope, name), grow))


def _remove(scope: Scope, name: str) -> Block:
    header, length = scope.instances[name], scope.current_length
    shrink = assign(length, binary("-", length, header.size))
    return branch(header.valid, (assign(header.valid, 0), shrink))


def _copy(scope: Scope, pairs: Sequence[tuple[Element, Element]]) -> Block:
    block: Block = ()
    for target, source in (names for pair in pairs for names in zip(*pair, strict=True)):
        if target not in scope.instances:  # A struct, which is always valid.
            block += tuple(map(assign, scope.cells_of(target), scope.cells_of(source)))
            continue
        to, original = scope.instances[target], scope.instances[source]
        fields = (assign(*pair) for pair in zip(to.cells, original.cells, strict=True))
        valid = (*fields, *make_valid(scope, target))
        block += branch(original.valid, valid, (assign(to.valid, 0),))
    return block


def _shift(scope: Scope, name: str, by: int) -> Block:
    """Move a stack's elements towards its end. Those that they leave behind are invalid."""
    stack = scope.stacks[name]
    scope.filled = {**scope.filled, name: min(max(scope.filled[name] + by, 0), len(stack))}
    order, count = stack[::-1] if by > 0 else stack, abs(by)
    vacated = (header for element in order[max(len(order) - count, 0) :] for header in element)
    moves = _copy(scope, list(zip(order, order[count:], strict=False)))
    return moves + tuple(assign(scope.instances[header].valid, 0) for header in vacated)
