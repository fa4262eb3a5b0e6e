"""`harmonia table` and `harmonia registers`: the state of any P4 program, by name."""

import argparse
import time
from typing import TYPE_CHECKING

from harmonia.cli import options
from harmonia.cli.shell import chosen_switch
from harmonia.errors import HarmoniaError, InputError

if TYPE_CHECKING:
    from harmonia.cluster import Cluster
    from harmonia.controlplane.application import Entry

_WRITE_SECONDS = 10.0


def register(commands: options.Commands) -> None:
    table = options.command(commands, "table", "list a switch's entries, or keep your own")
    verbs = table.add_subparsers(title="verbs", metavar="VERB", required=True)
    listing = options.command(verbs, "list", "list the tables, or one table's entries")
    listing.add_argument("table", nargs="?", metavar="TABLE")
    add = options.command(verbs, "add", "keep an entry on every switch")
    delete = options.command(verbs, "delete", "remove a kept entry from every switch")
    for parser in add, delete:
        parser.add_argument("table", metavar="TABLE")
        forms = "such as 7, 0x1f, 10.0.0.0/8, 0x10&&&0xf0 or 1..5"
        parser.add_argument("match", nargs="*", metavar="FIELD=VALUE", help=forms)
        parser.add_argument("--priority", type=int, default=0, metavar="N", help="the highest wins")
        parser.set_defaults(run=_change, action=None)
    add.add_argument("--action", nargs="+", required=True, metavar=("NAME", "PARAMETER=VALUE"))

    registers = options.command(commands, "registers", "list the registers, or read one")
    registers.add_argument("name", nargs="?", metavar="NAME", help="show its cells that are not 0")
    registers.add_argument("index", nargs="?", type=int, metavar="INDEX", help="show this cell")
    for parser, run in (listing, _list), (registers, _registers):
        parser.add_argument("--switch", metavar="NAME", help="default: the one serving group 0")
        parser.set_defaults(run=run)
    for parser in listing, add, delete, registers:
        options.add_cluster(parser)
        options.add_json(parser)


def _list(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane.switches.catalog import kind_of
    from harmonia.controlplane.switches.reader import Reader

    cluster = options.cluster(arguments)
    switch = chosen_switch(cluster, arguments.switch)
    with Reader(switch, cluster.tls) as reader:
        catalog = reader.catalog
        if arguments.table is not None:
            entries = sorted(reader.entries(arguments.table), key=catalog.as_text)
            text = "\n".join(map(catalog.as_text, entries)) or "no entries"
            options.report(arguments, [entry._asdict() for entry in entries], text)
            return 0
    tables, lines = [], []
    for table in catalog.p4info.tables:
        fields = {field.name: kind_of(field) for field in table.match_fields}
        actions = {a.preamble.alias: [p.name for p in a.params] for a in catalog.actions(table)}
        name = table.preamble.name
        tables.append({"table": name, "size": table.size, "match": fields, "actions": actions})
        lines += [
            f"{name}, for {table.size:,} entries",
            f"  match    {', '.join(f'{field} ({kind})' for field, kind in fields.items())}",
            f"  actions  {', '.join(_signature(*each) for each in actions.items())}",
        ]
    options.report(arguments, tables, "\n".join(lines))
    return 0


def _signature(action: str, parameters: list[str]) -> str:
    return f"{action}({', '.join(parameters)})"


def _change(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane import admin
    from harmonia.controlplane.switches.reader import Reader

    cluster = options.cluster(arguments)
    up = [each["name"] for each in admin.overview(cluster)["switches"] if each["up"]]
    if not up:
        raise HarmoniaError("no switch is up")
    action, *parameters = arguments.action or [None]
    with Reader(cluster.switch(up[0]), cluster.tls) as reader:
        catalog = reader.catalog
        entry = catalog.entry(
            arguments.table, _named(arguments.match), action, _named(parameters), arguments.priority
        )
        if action is None and reader.kept(entry) is None:
            raise HarmoniaError(f"the controller keeps no such entry in {entry.table}")
    admin.keep_entry(cluster, catalog.encode(entry).SerializeToString(), action is not None)
    for name in up:
        _await(cluster, name, entry)
    text = f"{'added to' if action else 'deleted from'} {entry.table} on {', '.join(up)}"
    options.report(arguments, entry._asdict() | {"switches": up}, text)
    return 0


def _named(words: list[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals or name in values:
            raise InputError(f"write each value once, as NAME=VALUE, and not {word!r}")
        values[name] = value
    return values


def _await(cluster: "Cluster", switch: str, entry: "Entry") -> None:
    from harmonia.controlplane.switches.reader import Reader

    deadline = time.monotonic() + _WRITE_SECONDS
    with Reader(cluster.switch(switch), cluster.tls) as reader:
        while reader.kept(entry) != (entry if entry.action else None):
            if time.monotonic() > deadline:
                raise HarmoniaError(
                    f"{switch} does not show the change after {_WRITE_SECONDS:g} s. An application "
                    "may have undone it, or else the controller's log says why"
                )
            time.sleep(0.05)


def _registers(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane.switches.catalog import named
    from harmonia.controlplane.switches.reader import Reader
    from harmonia.topologies import testbed

    cluster = options.cluster(arguments)
    switch = chosen_switch(cluster, arguments.switch)
    with Reader(switch, cluster.tls) as reader:
        registers = reader.catalog.p4info.registers
        if arguments.name is None:
            sizes = {each.preamble.name: each.size for each in registers}
            lines = [f"{name}, of {size:,} cells" for name, size in sizes.items()]
            listed = [{"register": name, "size": size} for name, size in sizes.items()]
            options.report(arguments, listed, "\n".join(lines))
            return 0
        info = named("register", registers, arguments.name)
        namespace = testbed.attach().netns(switch.name) if testbed.runs(cluster) else None
        cells = reader.register(info, arguments.index, namespace)
    name = info.preamble.name
    lines = [f"{name}[{index}] = {value} ({value:#x})" for index, value in cells.items()]
    if arguments.index is None:
        lines.append(f"{len(cells):,} of its {info.size:,} cells on {switch.name} are not 0")
    found = {"register": name, "switch": switch.name, "size": info.size, "cells": cells}
    options.report(arguments, found, "\n".join(lines))
    return 0
