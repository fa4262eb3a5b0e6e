"""From p4c's BMv2 JSON to the intermediate form. What the engines lack is refused here, by name."""

import dataclasses
import functools
import json
from typing import Final

from harmonia.errors import InputError
from harmonia.switch.frontend import flow, ir
from harmonia.switch.frontend.controls import Controls
from harmonia.switch.frontend.expressions import Unsupported, binary, choose, joined
from harmonia.switch.frontend.hashes import calculate
from harmonia.switch.frontend.ir import Block, Program, assign, branch
from harmonia.switch.frontend.layout import Field, Json, integer
from harmonia.switch.frontend.parser import unroll
from harmonia.switch.frontend.scope import Scope

_REPLICATED: Final = 5
"""BMv2's `instance_type` for a multicast copy."""
_ABSENT: Final = ("parse_vsets", "meter_arrays", "extern_instances")


@functools.lru_cache(maxsize=16)
def load(config: bytes) -> Program:
    """The checked program. Raises InputError if the engines cannot run it as BMv2 would."""
    try:
        return _program(json.loads(config))
    except RecursionError:
        raise Unsupported("a program that is nested this deeply") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the device config is not p4c's JSON for v1model: {cause}") from error


def _program(document: Json) -> Program:
    if (version := document["__meta__"]["version"][0]) != 2:
        raise Unsupported(f"version {version!r} of BMv2's JSON format")
    for section in _ABSENT:
        if document.get(section):
            raise Unsupported(f"{section} ({document[section][0]['name']!r})")
    (deparser,) = document["deparsers"]
    if deparser.get("primitives"):
        raise Unsupported("primitives in the deparser")

    scope = Scope(document)
    named = ("ingress_port", "egress_spec", "mcast_grp", "egress_port", "egress_rid")
    standard = ir.Standard(
        length=scope.fresh(32),
        parsed=scope.fresh(16),
        **{name: scope.standard(name) for name in named},
    )
    controls = Controls(scope, document)
    packet_length = scope.standard("packet_length")
    now, later = scope.fresh(), scope.fresh()
    parts = [part for name in deparser["order"] for part in scope.instances[name].parts()]
    parser = (
        *(assign(cell, 1) for cell in scope.always_valid),
        ir.Clock(now),
        assign(scope.standard("ingress_global_timestamp"), now),
        assign(packet_length, standard.length),
        assign(scope.current_length, standard.length),
        *unroll(scope, document, standard),
        *_checksums(scope, document, "verify"),
    )
    ingress = controls.read("ingress") + _digests(scope, document)
    # No packet waits in a queue, so the depths and `deq_timedelta` stay 0.
    egress = (
        ir.Clock(later),
        assign(scope.standard("enq_timestamp"), later),
        assign(scope.standard("egress_global_timestamp"), later),
        assign(scope.standard("instance_type"), choose(standard.mcast_grp, _REPLICATED, 0)),
        assign(packet_length, scope.current_length),
        assign(standard.egress_spec, 0),
        assign(scope.exited, 0),
        *controls.read("egress"),
        *_checksums(scope, document, "update"),
        *(assign(part.valid, present) for part, present in parts if present is not part.valid),
    )
    program = Program(
        headers=tuple(scope.headers),
        parser=parser,
        ingress=ingress,
        egress=egress,
        emitted=tuple(part for part, _ in parts),
        standard=standard,
        tables=controls.tables,
        registers=scope.registers,
        counters=scope.counters,
        digests=tuple(each for each in ir.walk(ingress) if isinstance(each, ir.Digest)),
    )
    if sum(header.size for header in program.emitted) > ir.MAX_HEADER_BYTES:
        raise Unsupported(f"emitting more than {ir.MAX_HEADER_BYTES:,} bytes of headers")
    return _without_dead_code(program)


def _digests(scope: Scope, document: Json) -> Block:
    """As on BMv2, a packet gives one digest at most, with its fields as ingress leaves them."""
    block: Block = ()
    for number, source in enumerate(document.get("learn_lists", [])):
        fields, constants = [], list[ir.Statement]()
        for element in source["elements"]:
            if element["type"] == "field":
                fields.append(scope.field(element["value"]).cells)
            else:
                value = scope.value(element)
                fields.append(scope.cells(value.high.bit_length() or 1))
                constants += scope.store(Field(fields[-1]), value)
        digest = ir.Digest(number, source["name"], tuple(fields))
        integer(f"the words in digest {digest.name!r}", len(digest.cells), 1, ir.MAX_DIGEST_CELLS)
        wanted = binary("==", scope.digest_id, integer("a digest's ID", source["id"], 1, 0xFFFF))
        block += branch(wanted, (*constants, digest))
    return block


def _checksums(scope: Scope, document: Json, step: str) -> Block:
    block: Block = ()
    for checksum in document.get("checksums", []):
        if not checksum.get(step, True):
            continue
        target, result = scope.field(checksum["target"]), scope.fresh()
        code = calculate(scope, checksum["calculation"], result)
        if step == "update":
            code += scope.store(target, result)
        else:
            failure = (assign(scope.standard("checksum_error"), 1),)
            code += branch(binary("!=", result, joined(target.cells)), failure)
            if header := scope.instances.get(checksum["target"][0]):
                code = branch(header.valid, code)
        condition = checksum.get("if_cond")
        block += code if condition is None else branch(scope.value(condition), code)
    return block


def _without_dead_code(program: Program) -> Program:
    outputs = {cell.number for cell in vars(program.standard).values()}
    outputs |= {cell.number for each in program.headers for cell in (*each.fields, each.valid)}
    while True:
        needed = outputs | ir.read_by(program.body)
        smaller = dataclasses.replace(
            program,
            parser=flow.keep_only(needed, program.parser),
            ingress=flow.keep_only(needed, program.ingress),
            egress=flow.keep_only(needed, program.egress),
        )
        if ir.read_by(smaller.body) | outputs == needed:
            return smaller
        program = smaller
