"""Compiling and placing a program with p4c's Tofino back end."""

import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from harmonia.cluster import Cluster
from harmonia.codegen import p4c
from harmonia.codegen.program import Program
from harmonia.codegen.resources import SLOT_BYTES
from harmonia.errors import HarmoniaError, InputError

COMPILER: Final = "p4c-barefoot"
ASSEMBLER: Final = "bfas"
FOLDER: Final = "harmonia.tofino"

# Tofino 1.
CHIP_STAGES: Final = 12
SRAM_BYTES: Final = 16384
SRAMS_IN_STAGE: Final = 80
SRAMS_IN_REGISTER: Final = 35
PORTS_IN_PIPE: Final = 128
"""Port numbers, that is: a number's high bits are its pipe."""

OTHER_STAGES: Final = 7
"""The chip's stages that the rest of the program needs before and after the dirty set."""


@dataclass(frozen=True)
class Placement:
    """What the compiler says that the program takes of one pipe."""

    stages: int
    srams: int

    def describe(self) -> str:
        total = CHIP_STAGES * SRAMS_IN_STAGE
        return (
            f"Placed in {self.stages} of Tofino 1's {CHIP_STAGES} stages, with {self.srams} of "
            f"its {total} SRAM blocks ({self.srams * SRAM_BYTES / 1e6:.1f} MB)."
        )


def installed() -> bool:
    """Whether a p4c with the Tofino back end is on PATH."""
    return all(shutil.which(program) for program in (COMPILER, ASSEMBLER))


def check_limits(program: Program) -> None:
    """Refuse what cannot fit the chip, which the compiler would take minutes to find."""
    if program.stages > CHIP_STAGES - OTHER_STAGES:
        raise InputError(
            f"{program.stages} stages do not fit Tofino 1: each takes one of its {CHIP_STAGES} "
            f"match-action stages, and the rest of the program takes {OTHER_STAGES}; "
            f"use at most {CHIP_STAGES - OTHER_STAGES}"
        )
    most = SRAMS_IN_REGISTER * SRAM_BYTES // SLOT_BYTES[program.dirty_set]
    if program.slots > most:
        raise InputError(
            f"{program.slots:,} slots do not fit Tofino 1: a register cannot span stages, and "
            f"one stage gives it {SRAMS_IN_REGISTER} SRAM blocks, which hold {most:,} slots "
            f"of a {program.dirty_set}"
        )


def check_pipes(cluster: Cluster) -> None:
    """Refuse a group whose packets would enter a switch through two pipes."""
    for number, group in enumerate(cluster.groups):
        for network, switch in enumerate(cluster.schedulers):
            pipes: dict[int, str] = {}
            for host in (*group.replicas, *cluster.clients):
                link = host.links[network]
                trunks = (t for t in cluster.switch(link.switch).trunks if t.peer == switch.name)
                port = link.port if link.switch == switch.name else next(trunks).peer_port
                pipe = port // PORTS_IN_PIPE
                pipes.setdefault(pipe, f"{host.name} through port {port}, in pipe {pipe}")
            if len(pipes) > 1:
                raise InputError(
                    f"group {number} enters {switch.name} in several pipes: "
                    f"{'; '.join(pipes.values())}. Each pipe has its own dirty set, so reads would "
                    "not be linearizable; put its replicas and all clients on ports of one pipe"
                )


def place(p4: str, out: Path) -> tuple[Placement, str, str]:
    """Compile and assemble into `out`. Returns the placement, its origin and any warnings."""
    if not installed():
        raise HarmoniaError(
            f"compiling for Tofino needs {COMPILER} and {ASSEMBLER} on PATH. p4c installs them "
            "when it is built with -DENABLE_TOFINO=ON (https://github.com/p4lang/p4c)."
        )
    # The `p4c` driver would run the same two programs, but in 1.2.5.16 it crashes between them.
    with tempfile.TemporaryDirectory(prefix="harmonia-p4c-") as name:
        folder, pipe = Path(name), f"{FOLDER}/pipe"
        (folder / p4c.SOURCE).write_text(p4, encoding="utf-8")
        (folder / FOLDER).mkdir()
        # The compiler reports its resources only with -g.
        options = ["--std", "p4-16", "--target", "tofino", "--arch", "tna", "-g", "-o", FOLDER]
        options += ["--bf-rt-schema", f"{FOLDER}/bfrt.json"]
        log = p4c.run([COMPILER, *options, p4c.SOURCE], folder).stderr
        p4c.run([ASSEMBLER, "--target", "tofino", "-o", pipe, f"{pipe}/harmonia.bfa"], folder)
        version = p4c.version_in(p4c.run([COMPILER, "--version"], folder))
        placement = _read_placement(folder / pipe / "logs" / "resources.json")
        shutil.copytree(folder / FOLDER, out)
    return placement, f"Compiled by {COMPILER} {version}.", log.strip() if "warning:" in log else ""


def _read_placement(report: Path) -> Placement:
    try:
        stages = json.loads(report.read_bytes())["resources"]["mau"]["mau_stages"]
        return Placement(
            stages=1 + max(stage["stage_number"] for stage in stages),
            srams=sum(len(stage["rams"]["srams"]) for stage in stages),
        )
    except (OSError, ValueError, KeyError) as error:
        raise HarmoniaError(f"{COMPILER} left no readable {report.name}: {error}") from error
