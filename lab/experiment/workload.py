"""What an experiment sends, and the points of a sweep."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Final

from harmonia.errors import InputError

MAX_POINTS: Final = 1000


@dataclass(frozen=True)
class Workload:
    """GETs and SETs in a closed loop, unless `rate` or `speed` makes it an open one."""

    write_ratio: float = 0.05
    zipf: float = 0.0
    """The exponent of the keys' popularity. 0 is uniform."""
    keys: int = 10_000
    value_size: int = 128
    window: int | None = None
    """The most requests outstanding. By default, enough to keep the replicas busy."""
    rate: float | None = None
    """Requests a second, in Poisson arrivals."""
    seconds: float | None = None
    """Of each run, after its warm-up. By default 2, or as long as the trace takes."""
    trace: str | Path | None = None
    """A file whose requests replace those that the first four fields describe."""
    speed: float | None = None
    """Send the trace by its timestamps, so many times as fast."""
    seed: int = 1

    def check(self) -> None:
        """The generator checks the ranges, which depend on the cluster."""
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if name == "trace" or (value is None and field.default is None):
                continue
            whole = name in ("keys", "value_size", "window", "seed")
            if isinstance(value, bool) or not isinstance(value, int if whole else int | float):
                raise InputError(f"{name} must be a {'whole ' * whole}number, not {value!r}")
            if field.default is None and not 0 < value < math.inf:
                raise InputError(f"{name} must be above 0, not {value}")
        if self.speed and (self.rate or not self.trace):
            raise InputError("speed is for a trace, and takes the place of rate")
        for name in ("write_ratio", "zipf", "keys", "value_size") if self.trace else ():
            if getattr(self, name) != getattr(Workload, name):
                raise InputError(f"{name} has no effect on a trace, which has its own requests")


FIELDS: Final = tuple(field.name for field in fields(Workload))


@dataclass(frozen=True)
class Case:
    """One point of a sweep."""

    swept: dict[str, Any]
    workload: Workload
    settings: dict[str, Any]
    """Keys of the cluster file, other than `harmonia`."""
    harmonia: bool | None
    """If it is swept. It changes on a running testbed."""

    @property
    def label(self) -> str:
        return label(self.swept) or "the load"


def label(swept: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={word(value)}" for name, value in swept.items())


def word(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def cases(
    workload: Workload, settings: Mapping[str, object], sweep: Mapping[str, Sequence[object]]
) -> Iterator[Case]:
    """Every combination of the swept values. A name that is no field is a key of the cluster."""
    for name, values in sweep.items():
        if isinstance(values, str) or not values:
            raise InputError(f"the sweep of {name} needs a list of values")
    if math.prod(map(len, sweep.values())) > MAX_POINTS:
        raise InputError(f"a sweep may have at most {MAX_POINTS:,} points")
    for values in itertools.product(*sweep.values()):
        swept: dict[str, Any] = dict(zip(sweep, values, strict=True))
        changed = replace(workload, **{k: v for k, v in swept.items() if k in FIELDS})
        changed.check()
        keys = {k: v for k, v in swept.items() if k not in FIELDS}
        harmonia = keys.pop("harmonia", None)
        if not isinstance(harmonia, bool | None):
            raise InputError(f"harmonia must be on or off, not {harmonia!r}")
        yield Case(swept, changed, _nested([*settings.items(), *keys.items()]), harmonia)


def _nested(settings: Sequence[tuple[str, object]]) -> dict[str, Any]:
    """`cpu.quota` is the key `quota` of the table `cpu`."""
    nested: dict[str, Any] = {}
    for name, value in settings:
        table, _, key = name.partition(".")
        known = nested.get(table)
        nested[table] = (
            {**(known if isinstance(known, Mapping) else {}), key: value} if key else value
        )
    return nested
