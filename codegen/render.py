"""From a program's parameters to its P4 text."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Final

import jinja2
from jinja2.ext import Extension

from harmonia import wire
from harmonia.codegen import source_map
from harmonia.codegen.program import (
    CPU_PORT,
    DECISION_BITS,
    FOR_READS,
    FOR_WRITES,
    MAX_PASSED_OVER,
    MAX_VISITS,
    Decision,
    Program,
)
from harmonia.codegen.templates import OVERRIDES, PACKAGED, Environment, Loader, own_folder
from harmonia.errors import HarmoniaError, InputError

__all__ = ["OVERRIDES", "PACKAGED", "citing_templates", "render"]

# One odd multiplier for each stage: the fractional bits of the square roots of the first primes.
MULTIPLIERS: Final = (
    0x6A09E667,
    0xBB67AE85,
    0x3C6EF373,
    0xA54FF53B,
    0x510E527F,
    0x9B05688D,
    0x1F83D9AB,
    0x5BE0CD19,
)

# Tofino cannot multiply, so there each stage has its own CRC-32 polynomial (without x^32).
POLYNOMIALS: Final = (
    0x04C11DB7,
    0x1EDC6F41,
    0xA833982B,
    0x814141AB,
    0x741B8CD7,
    0xF4ACFB13,
    0x32583499,
    0x8001801B,
)


def render(program: Program) -> str:
    """The P4_16 source. Only numbers and fixed words reach it, never a name from a user's file."""
    return _render(program, ())


@contextlib.contextmanager
def citing_templates(program: Program) -> Iterator[Callable[[str], str]]:
    """Make a compiler's errors cite templates. Yields a function that does so for its warnings."""

    def cite(message: str) -> str:
        return source_map.cite(message, _render(program, (source_map.Marks,))) if message else ""

    try:
        yield cite
    except HarmoniaError as error:
        raise type(error)(cite(str(error))) from error


def _render(program: Program, extensions: Sequence[type[Extension]]) -> str:
    loader = Loader(own_folder(program))
    own_chooser = loader.overrides("chooser.p4.j2") and not loader.overrides("balancer.p4.j2")
    environment = Environment(
        loader=loader,
        extensions=extensions,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    try:
        text = environment.get_template("harmonia.p4.j2").render(
            program=program,
            wire=wire,
            Decision=Decision,
            CPU_PORT=CPU_PORT,
            DECISION_BITS=DECISION_BITS,
            FOR_READS=FOR_READS,
            FOR_WRITES=FOR_WRITES,
            MAX_PASSED_OVER=MAX_PASSED_OVER,
            own_chooser=own_chooser,
            listed_ids=_listed_ids(program, loader),
            MULTIPLIERS=MULTIPLIERS,
            POLYNOMIALS=POLYNOMIALS,
        )
    except InputError:
        raise
    except Exception as error:  # An expression in an edited template can raise anything.
        raise InputError(f"{_place(error)}: {type(error).__name__}: {error}") from error
    loader.refuse_strays()
    return text


def _listed_ids(program: Program, loader: Loader) -> int:
    """The longest key list that the program checks. It takes a longer one as wide.

    Four templates share that work, so it is left out if an override of one does not do its part.
    """
    parts = ("headers", "parser", "scheduler", program.dirty_set)
    if program.arch == "tna" or not all(loader.uses(f"{p}.p4.j2", "listed_ids") for p in parts):
        return 0
    return min(wire.MAX_LISTED, MAX_VISITS // program.stages)


def _place(error: Exception) -> str:
    """The template and line at fault, which Jinja puts into the traceback."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename.endswith(".j2"):
            return f"{frame.filename}, line {frame.lineno}"
    return "in a template"
