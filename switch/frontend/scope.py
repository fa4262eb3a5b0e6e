"""What the names in a BMv2 JSON file stand for, and its expressions in those terms."""

from collections.abc import Mapping, Sequence
from typing import Final, TypeVar

from harmonia.switch.frontend import expressions as ex
from harmonia.switch.frontend.expressions import WORD, Const, Expr, Unsupported, Var
from harmonia.switch.frontend.ir import Array, Block, branch
from harmonia.switch.frontend.layout import MAX_WIDTH, Field, Instance, Json, Layout, integer

MAX_CELLS: Final = 1 << 25
"""In all registers and counters together."""
STANDARD: Final = "standard_metadata"

Element = tuple[str, ...]
"""The names of one header, or of the headers in a union."""
_T = TypeVar("_T")
Choices = list[tuple[Expr, _T]]
"""What an index may select at run time, each with its condition."""


class Scope(Layout):
    """Gives cells to each field, and a number to each register and counter."""

    def __init__(self, document: Json) -> None:
        super().__init__()
        self._fields: dict[str, dict[str, Field]] = {}
        self.instances: dict[str, Instance] = {}
        self.always_valid: list[Var] = []
        """Metadata with a varbit is laid out as a header."""
        types = {kind["name"]: kind for kind in document["header_types"]}
        for header in document["headers"]:
            name, kind = header["name"], types[header["header_type"]]
            if header["metadata"] and "max_length" not in kind:
                self._fields[name] = self.fields(name, kind["fields"])
            else:
                instance = self.instances[name] = self.instance(name, kind)
                self._fields[name] = instance.fields | {"$valid$": Field((instance.valid,))}
                self.always_valid += [instance.valid] * header["metadata"]
        self._declare_groups(document)

        self.registers = _arrays(document.get("register_arrays", []))
        self.counters = _arrays(document.get("counter_arrays", []))
        if sum(a.size for a in [*self.registers.values(), *self.counters.values()]) > MAX_CELLS:
            raise Unsupported(f"more than {MAX_CELLS:,} cells of registers and counters")
        self.calculations = {each["name"]: each for each in document.get("calculations", [])}

        self.exited = self.fresh(1)
        self.digest_id = self.fresh(16)
        """Of the digest that ingress has asked for last, or 0."""
        self.current_length = self.fresh(32)
        """The packet's length, as headers come and go."""

    def _declare_groups(self, document: Json) -> None:
        names = {header.get("id"): header["name"] for header in document["headers"]}
        unions = {
            union["id"]: (union["name"], tuple(names[each] for each in union["header_ids"]))
            for union in document.get("header_unions", [])
        }
        self.unions: dict[str, Element] = dict(unions.values())
        self.stacks: dict[str, list[Element]] = {
            stack["name"]: [(names[each],) for each in stack["header_ids"]]
            for stack in document.get("header_stacks", [])
        }
        kinds = {kind["name"]: kind["headers"] for kind in document.get("header_union_types", [])}
        self._members: dict[str, list[str]] = {}
        for stack in document.get("header_union_stacks", []):
            self.stacks[stack["name"]] = [unions[each][1] for each in stack["header_union_ids"]]
            self._members[stack["name"]] = [name for name, _ in kinds[stack["union_type"]]]
        self.filled: Mapping[str, int] = dict.fromkeys(self.stacks, 0)
        """Each stack's `nextIndex`, at the point of the parser that is being read."""

    def standard(self, name: str) -> Var:
        """A field that the document lacks is a cell that nothing reads."""
        [cell] = self._fields[STANDARD].setdefault(name, Field((self.fresh(),))).cells
        return cell

    def field(self, reference: Sequence[str]) -> Field:
        header, name = reference
        return self._fields[header][name]

    def cells_of(self, struct: str) -> list[Var]:
        return [cell for field in self._fields[struct].values() for cell in field.cells]

    def element(self, stack: str, place: int, member: str | None = None) -> str:
        """The name of a header in a stack."""
        place = integer(f"an index of {stack!r}", place, 0, len(self.stacks[stack]) - 1)
        return self.stacks[stack][place][self._members[stack].index(member) if member else 0]

    def siblings(self, header: str) -> list[Instance]:
        """The other headers of its union."""
        union = next((union for union in self.unions.values() if header in union), ())
        return [self.instances[name] for name in union if name != header]

    def elements(self, node: Json, args: Sequence[Expr] = ()) -> Choices[Element]:
        """The header or union that a parameter names. An index out of range selects nothing."""
        match node:
            case {"op": "dereference_header_stack" | "dereference_union_stack"}:
                index, stack = self.value(node["right"], args), self.stacks[node["left"]["value"]]
                return [(ex.binary("==", index, place), each) for place, each in enumerate(stack)]
            case {"op": "access_union_header"}:
                return [
                    (c, (each[node["right"]],)) for c, each in self.elements(node["left"], args)
                ]
            case {"type": "expression"}:
                return self.elements(node["value"], args)
            case {"type": "header" | "regular"}:
                return [(Const(1), (node["value"],))]
            case {"type": "header_union"}:
                return [(Const(1), self.unions[node["value"]])]
        raise Unsupported(f"a header of type {node.get('type', node.get('op'))!r}")

    def places(self, node: Json, args: Sequence[Expr] = ()) -> Choices[Field]:
        """The field that a parameter names."""
        match node:
            case {"op": "access_field"}:
                return [
                    (condition, [*self._fields[name].values()][node["right"]])
                    for condition, (name,) in self.elements(node["left"], args)
                ]
            case {"type": "expression"}:
                return self.places(node["value"], args)
            case {"type": "field"}:
                return [(Const(1), self.field(node["value"]))]
            case {"type": "stack_field" | "union_stack_field", "value": [stack, *member, name]}:
                last = self.element(stack, self.filled[stack] - 1, *member)
                return [(Const(1), self.field((last, name)))]
        raise Unsupported(f"a field of type {node.get('type', node.get('op'))!r}")

    def write(self, target: Json, value: Expr, args: Sequence[Expr] = ()) -> Block:
        block: Block = ()
        for condition, field in reversed(self.places(target, args)):
            block = branch(condition, self.store(field, value), block)
        return block

    def value(self, node: Json, args: Sequence[Expr] = ()) -> Expr:
        """A type-value object. `args` are those of the action that it stands in."""
        if "op" in node:
            return self._operation(node, args)
        match node["type"]:
            case "expression":
                return self.value(node["value"], args)
            case "hexstr":
                return Const(int(node["value"], 16))
            case "bool":
                return Const(int(bool(node["value"])))
            case "field" | "stack_field" | "union_stack_field":
                return self._read(node, args)
            case "runtime_data" | "local":
                return args[integer("an argument's index", node["value"], 0, len(args) - 1)]
        raise Unsupported(f"values of type {node['type']!r}")

    def _read(self, node: Json, args: Sequence[Expr]) -> Expr:
        value: Expr = Const(0)
        for condition, field in self.places(node, args):
            value = ex.choose(condition, field.value, value)
        return value

    def _operation(self, node: Json, args: Sequence[Expr]) -> Expr:
        def side(name: str) -> Expr:
            return self.value(node[name], args)

        def width() -> int:
            return integer("the width of a cast", side("right").high, 1, MAX_WIDTH)

        match symbol := node["op"]:
            case "d2b" | "b2d":
                return ex.truth(side("right"))
            case "not":
                return ex.binary("==", side("right"), 0)
            case "~":
                return ex.binary("-", -1, side("right"))
            case "-" if node["left"] is None:
                return ex.binary("-", 0, side("right"))
            case "valid" | "valid_union":
                found = [(c, n) for c, names in self.elements(node["right"], args) for n in names]
                return ex.chain("or", (ex.choose(c, self.instances[n].valid, 0) for c, n in found))
            case "access_field":
                return self._read(node, args)
            case "size_stack" | "last_stack_index":
                return Const(self.filled[node["right"]["value"]] - (symbol != "size_stack"))
            case "?":
                return ex.choose(side("cond"), side("left"), side("right"))
            case "two_comp_mod":
                return ex.signed(side("left"), width())
            case "usat_cast":
                return ex.clamp(side("left"), 0, ex.ones(width()))
            case "sat_cast":
                return ex.clamp(side("left"), ~ex.ones(width() - 1), ex.ones(width() - 1))
        if symbol not in ex.BINARY:
            raise Unsupported(f"the operator {symbol!r}")
        return ex.binary(symbol, side("left"), side("right"))


def _arrays(declarations: Json) -> dict[str, Array]:
    arrays = {}
    for number, declaration in enumerate(declarations):
        name = declaration["name"]
        if declaration.get("is_direct"):
            raise Unsupported(f"the direct counter {name!r}")
        arrays[name] = Array(
            number,
            integer(f"the size of {name!r}", declaration["size"], 1, MAX_CELLS),
            integer(f"the width of {name!r}", declaration.get("bitwidth", WORD), 1, WORD),
        )
    return arrays
