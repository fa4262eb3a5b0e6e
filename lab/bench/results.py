"""What an experiment finds, and its stored form: one JSON file and one CSV file each."""

import csv
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Final, Literal

from harmonia.errors import InputError
from harmonia.lab.bench.doubts import BenchWarning, Doubt
from harmonia.text import read_text

FORMAT: Final = 1
MAX_FILE: Final = 16 << 20

Point = dict[str, Any]
"""One row of a result: numbers, text, booleans and None, by column."""


@dataclass(frozen=True)
class Target:
    """A measured figure and the bound that it should keep. With no bound it is only reported."""

    what: str
    measured: float | None
    """None if it could not be measured, which misses any bound."""
    at_least: float | None = None
    at_most: float | None = None
    unit: str = "x"

    @property
    def verdict(self) -> Literal["met", "missed", "reported"]:
        if self.at_least is None and self.at_most is None:
            return "reported"
        if self.measured is None:
            return "missed"
        high_enough = self.at_least is None or self.measured >= self.at_least
        low_enough = self.at_most is None or self.measured <= self.at_most
        return "met" if high_enough and low_enough else "missed"

    @property
    def bound(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        given = {words: value for words, value in bounds.items() if value is not None}
        return " and ".join(f"{words} {self._quantity(value)}" for words, value in given.items())

    @property
    def figure(self) -> str:
        return "not measured" if self.measured is None else self._quantity(self.measured)

    def _quantity(self, value: float) -> str:
        return f"{number(value)}{'' if self.unit in ('x', '%', '') else ' '}{self.unit}"


@dataclass(frozen=True)
class Plot:
    """One panel, drawn from a result's points. Columns `y`_min and `y`_max become error bars."""

    title: str
    x: str
    y: str
    x_label: str
    y_label: str
    series: tuple[str, ...] = ("harmonia",)
    """The columns that tell one line from another."""
    where: Mapping[str, Any] = field(default_factory=dict)
    """Only points with these values are drawn."""
    kind: Literal["line", "curve", "bar"] = "line"
    """A curve is a line without markers."""
    log: Literal["", "x", "y", "xy"] = ""
    marks: Mapping[str, float] = field(default_factory=dict)
    """Labelled places on the x axis."""


@dataclass(frozen=True)
class Result:
    title: str
    claim: str
    """What the paper says."""
    method: str
    points: list[Point]
    targets: list[Target]
    plots: list[Plot]
    name: str = ""
    warnings: list[BenchWarning] = field(default_factory=list)
    conditions: dict[str, Any] = field(default_factory=dict)
    """The seed, the machine and the like. The runner fills in these last three fields."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for point in self.points for column in point))

    def to_json(self) -> dict[str, Any]:
        targets = [asdict(target) | {"verdict": target.verdict} for target in self.targets]
        warnings = [warning.text for warning in self.warnings]
        doubts = [
            {"kind": each.doubt and each.doubt.name.lower(), "engines": list(each.engines)}
            for each in self.warnings
        ]
        lists = {"targets": targets, "warnings": warnings, "doubts": doubts}
        return {"format": FORMAT} | asdict(self) | lists


def number(value: float) -> str:
    """Three significant digits, or all of them before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def select(points: list[Point], **wanted: Any) -> list[Point]:
    return [point for point in points if all(point.get(k) == v for k, v in wanted.items())]


def save(result: Result, folder: Path) -> None:
    partial = folder / f".{result.name}.json"
    partial.write_text(json.dumps(result.to_json(), indent=1), encoding="utf-8")
    partial.replace(folder / f"{result.name}.json")
    save_csv(result, folder / f"{result.name}.csv")


def save_csv(result: Result, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, result.columns)
        writer.writeheader()
        writer.writerows(result.points)


def load(path: Path) -> Result:
    try:
        data = json.loads(read_text(path, MAX_FILE))
        if (version := data.pop("format")) != FORMAT:
            raise InputError(f"{path}: has format {version}, and this version reads {FORMAT}")
        targets = [
            Target(**{key: value for key, value in target.items() if key != "verdict"})
            for target in data["targets"]
        ]
        plots = [Plot(**plot | {"series": tuple(plot["series"])}) for plot in data["plots"]]
        warnings = _warnings(data.get("warnings", []), data.pop("doubts", None))
        lists = {"targets": targets, "plots": plots, "warnings": warnings}
        return Result(**data | lists | {"name": path.stem})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not a benchmark's result ({error!r})") from error


def _warnings(texts: list[str], doubts: list[dict[str, Any]] | None) -> list[BenchWarning]:
    if doubts is None:
        # A file may have only the sentences, which name each run as "chain of 3 on ebpf, ...".
        return [
            BenchWarning(text, None, tuple(dict.fromkeys(re.findall(r"\d on (\w+),", text))))
            for text in texts
        ]
    return [
        BenchWarning(text, doubt["kind"] and Doubt[doubt["kind"].upper()], tuple(doubt["engines"]))
        for text, doubt in zip(texts, doubts, strict=True)
    ]
