"""The `links` of a cluster file: delay, jitter, loss and bandwidth on a testbed's cables."""

import logging
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Final

from harmonia.cluster import Cluster
from harmonia.cluster_file.table import Table, show, suggest
from harmonia.cluster_file.units import RATE, SHARE, TIME

MAX_RULES: Final = 1024

_SETTINGS: Final = {
    "delay": (0, 1, TIME),
    "jitter": (0, 1, TIME),
    "loss": (0, 1, SHARE),
    "bandwidth": (1e5, 1e11, RATE),
}
BARE_ONE: Final = 'a bare 1 drops every frame; write "1%" for one in a hundred'
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shape:
    """What a cable does to the frames in each direction."""

    delay: float = 0.0
    jitter: float = 0.0
    """Each frame's delay is drawn evenly from within so many seconds of `delay`."""
    loss: float = 0.0
    bandwidth: float | None = None
    """Bits a second."""


@dataclass(frozen=True)
class Rule:
    between: tuple[str, ...]
    """No node for every cable, one for all of its cables, or both ends of one."""
    settings: tuple[tuple[str, float], ...]


def shape_of(rules: Iterable[Rule], ends: Collection[str]) -> Shape:
    """Each setting comes from the rule that names most ends, and of those from the last."""
    matching = (rule for rule in rules if set(rule.between) <= set(ends))
    ordered = sorted(matching, key=lambda rule: len(rule.between))
    return Shape(**{key: value for rule in ordered for key, value in rule.settings})


def read_rules(top: Table, cluster: Cluster) -> tuple[Rule, ...]:
    keys = ("between", *_SETTINGS)
    if isinstance(top.data.get("links"), Mapping):
        tables = [top.table("links", keys)]
    else:
        tables = top.tables("links", keys, 0, MAX_RULES)
    hosts = (*cluster.replicas, *cluster.clients)
    cables = {(host.name, link.switch) for host in hosts for link in host.links}
    cables |= {(switch.name, trunk.peer) for switch in cluster.switches for trunk in switch.trunks}
    rules = tuple(_rule(table, sorted(cables)) for table in tables)
    for ends in sorted(cables):
        if (shape := shape_of(rules, ends)).jitter > shape.delay:
            top.fail("links", f"the jitter between {' and '.join(ends)} exceeds its delay")
    return rules


def dump_rules(rules: Iterable[Rule]) -> list[dict[str, object]]:
    tables = [{"between": list(rule.between), **dict(rule.settings)} for rule in rules]
    return [table | {"loss": "100%"} if table.get("loss") == 1 else table for table in tables]


def _rule(table: Table, cables: list[tuple[str, str]]) -> Rule:
    between = tuple(name.lower() for name in table.texts("between", "node names", 0, 2))
    nodes = sorted({name for cable in cables for name in cable})
    for name in between:
        if name not in nodes:
            table.fail("between", f"there is no node {show(name)}; {suggest(name, nodes)}")
    if len(between) == 2 and between not in cables and between[::-1] not in cables:
        table.fail("between", f"no cable joins {between[0]} and {between[1]}")
    settings = {key: table.number(key, None, *_SETTINGS[key]) for key in _SETTINGS if key in table}
    if table.data.get("loss") == 1:
        _log.warning('%s: %sloss: %s, or "100%%"', table.origin, table.place, BARE_ONE)
    return Rule(between, tuple(settings.items()))
