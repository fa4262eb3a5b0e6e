"""From a program's parameters to a pipeline that a switch can run."""

from dataclasses import dataclass, replace

from harmonia.codegen import p4c, store, upstream
from harmonia.codegen.program import Program
from harmonia.codegen.render import citing_templates, render
from harmonia.codegen.templates import PACKAGED, own_folder
from harmonia.errors import HarmoniaError, InputError


@dataclass(frozen=True)
class Pipeline:
    """A compiled v1model program."""

    p4: str
    config: bytes
    """BMv2's JSON."""
    p4info: str
    """In protobuf's text format."""
    origin: str
    """A sentence that says which p4c compiled it, and when."""
    warnings: str = ""


def build(program: Program, *, fresh: bool = False) -> Pipeline:
    """Render the templates and compile the text, unless output for the same tokens is at hand.

    With `fresh`, an installed p4c is run even then.
    """
    if program.arch != "v1model":
        raise InputError(f"the software switches run v1model programs, not {program.arch}")
    p4 = render(program)
    if not (fresh and p4c.installed()):
        for templates in filter(None, (PACKAGED, own_folder(program))):
            if output := store.load(templates / store.COMPILED / program.dirty_set, p4):
                return _pipeline(p4, output, "Used the committed output of")
        if output := store.load(store.cache_folder(p4), p4):
            return _pipeline(p4, output, "Used the cached output of")
    if not p4c.installed() and not p4c.docker_runs():
        raise HarmoniaError(_needs_compiler(program))
    with citing_templates(program) as cite:
        output = p4c.compile_p4(p4)
    output = replace(output, warnings=cite(output.warnings))
    store.remember(p4, output)
    return _pipeline(p4, output, "Compiled by")


def _pipeline(p4: str, output: p4c.Output, how: str) -> Pipeline:
    origin = f"{how} p4c {output.version}."
    return Pipeline(p4, output.config.encode(), output.p4info, origin, output.warnings)


def _needs_compiler(program: Program) -> str:
    stock = Program(dirty_set=program.dirty_set, templates=program.templates)
    if program == stock:
        cause = f"the templates in {own_folder(program) or PACKAGED} have been edited"
    else:
        cause = (
            f"{program.stages} x {program.slots:,} slots is not the stock program "
            f"({stock.stages} x {stock.slots:,})"
        )
    return (
        f"{cause}, so p4c is needed, but {p4c.COMPILER} is not on PATH and Docker does not run. "
        f"To get it:\n{upstream.advice('p4lang-p4c')}"
    )
