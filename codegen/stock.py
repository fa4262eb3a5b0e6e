"""`python -m harmonia.codegen.stock` compiles the stock programs into p4src/compiled/.

Given cluster files, it compiles their programs into `compiled/` among their own templates instead.
"""

import os
import sys
from pathlib import Path

from harmonia import cluster_file
from harmonia.cluster import DIRTY_SETS
from harmonia.codegen import p4c, store
from harmonia.codegen.program import Program
from harmonia.codegen.render import render
from harmonia.codegen.templates import OVERRIDES
from harmonia.errors import HarmoniaError


def regenerate(*files: str) -> None:
    """Replace the committed output with that of today's templates."""
    programs = [Program.of(cluster_file.load(Path(file))) for file in files]
    if not all(program.templates for program in programs):
        raise HarmoniaError("each cluster file must name a folder of `templates`")
    if os.environ.get(OVERRIDES):
        raise HarmoniaError(f"the stock programs come from p4src/ alone; unset {OVERRIDES}")
    if not p4c.installed() and not p4c.docker_runs():
        raise HarmoniaError(f"this needs {p4c.COMPILER} on PATH, or Docker")
    for program in programs or [Program(dirty_set=dirty_set) for dirty_set in DIRTY_SETS]:
        p4 = render(program)
        output = p4c.compile_p4(p4)
        if output.warnings:
            raise HarmoniaError(f"a committed program must have no warnings:\n{output.warnings}")
        home = program.templates / store.COMPILED if program.templates else store.STOCK
        store.save(home / program.dirty_set, p4, output)
        print(f"{home / program.dirty_set}: compiled by p4c {output.version}")


if __name__ == "__main__":
    try:
        regenerate(*sys.argv[1:])
    except HarmoniaError as error:
        sys.exit(str(error))
