"""Options that several commands share."""

import argparse
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from harmonia.errors import InputError

if TYPE_CHECKING:
    from harmonia.cluster import Cluster

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def command(commands: Commands, name: str, summary: str) -> argparse.ArgumentParser:
    """Add a command, whose summary also heads its own help."""
    return commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )


def add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cluster", type=Path, metavar="FILE", help="a real cluster's file (default: the testbed)"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_engine(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--switch",
        type=str.lower,
        choices=("auto", "ebpf", "bmv2", "python"),
        default="auto",
        help="the engine that runs the P4 program (default: the fastest that can run here)",
    )


def add_io(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--io", type=str.lower, choices=("codec", "scapy"), help="how agents parse packets"
    )


def port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 65536:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 1 to 65535")
    return int(text)


def share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def seconds(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")
    return value


def make_folder(out: Path) -> Path:
    """The folder of `--out`, made and tried before any time is spent."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out} cannot be made a folder: {error.strerror}") from error
    if not os.access(out, os.W_OK):
        raise InputError(f"--out {out} cannot be written")
    return out


def cluster(arguments: argparse.Namespace) -> "Cluster":
    """The cluster that `--cluster` names, or else the testbed's."""
    from harmonia import cluster_file

    if arguments.cluster is not None:
        return cluster_file.load(arguments.cluster)
    from harmonia.topologies import testbed

    return testbed.attach().cluster


def report(arguments: argparse.Namespace, data: object, text: str) -> None:
    """Print the one form or the other, as `--json` asks."""
    print(json.dumps(data) if arguments.json else text, flush=True)


def describe_end(ended: dict[str, str]) -> str:
    """One of `Testbed.ended`, for people."""
    return "{part} {cause} (log: {log})".format_map(ended)


def check_group(group: int | None, count: int) -> None:
    if group is not None and not 0 <= group < count:
        raise InputError(f"there is no group {group}; they are numbered from 0 to {count - 1}")
