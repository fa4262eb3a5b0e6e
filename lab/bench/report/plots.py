"""Draws a result's panels as one figure."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, Final

from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harmonia.lab.bench.results import Plot, Point, Result, number, select

_COLORS: Final = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_GREY: Final = "#777777"
_MARKERS: Final = "osD^vPX"
_MOST_UPRIGHT_BARS: Final = 6
_MOST_INSET_ENTRIES: Final = 4
"""A longer legend would hide lines, so it goes below its panel."""
_BY_KIND: Final = {
    "measured": {"linestyle": ""},
    "model": {"linestyle": "-", "marker": ""},
    "limit": {"linestyle": ":", "marker": ""},
}
"""For series that a column named `kind` tells apart."""
_STYLE: Final[dict[Any, Any]] = {
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "legend.fontsize": 8.5,
}

Series = dict[tuple[Any, ...], list[Point]]


def draw(result: Result) -> bytes:
    """A PNG image."""
    count = len(result.plots)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    with rc_context(_STYLE):
        size = (8.0, 4.4) if count == 1 else (4.9 * across, 3.8 * down)
        figure = Figure(figsize=size, dpi=130, layout="constrained")
        for place, plot in enumerate(result.plots, 1):
            _panel(figure.add_subplot(down, across, place), plot, result.points)
        image = io.BytesIO()
        figure.savefig(image, format="png")
    return image.getvalue()


def _panel(axes: Axes, plot: Plot, points: list[Point]) -> None:
    series: Series = {}
    for point in select(points, **plot.where):
        if point.get(plot.x) is not None and point.get(plot.y) is not None:
            series.setdefault(tuple(point[column] for column in plot.series), []).append(point)
    axes.set_title(plot.title, fontweight="bold", fontsize=11)
    (_bars if plot.kind == "bar" else _lines)(axes, plot, series)
    if plot.series and series:
        _legend(axes, len(series))


def _legend(axes: Axes, entries: int) -> None:
    if entries <= _MOST_INSET_ENTRIES:
        axes.legend(handlelength=3)
    else:
        axes.legend(handlelength=3, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))


def _label(plot: Plot, key: tuple[Any, ...]) -> str:
    words = {True: "Harmonia on", False: "Harmonia off"}
    pairs = zip(plot.series, key, strict=True)
    return ", ".join(words[value] if name == "harmonia" else str(value) for name, value in pairs)


def _look(plot: Plot, key: tuple[Any, ...], keys: Sequence[tuple[Any, ...]]) -> dict[str, Any]:
    """The first column picks the colour, and any other the dashes. A baseline is dashed."""
    if plot.series == ("harmonia",):
        place, dashed = 0, not key[0]
        color = _GREY if dashed else _COLORS[0]
    else:
        place = list(dict.fromkeys(each[:1] for each in keys)).index(key[:1]) % len(_COLORS)
        dashed = key[1:] == (False,) or key[1:] not in (keys[0][1:], (True,))
        color = _COLORS[place]
    look = {"color": color, "marker": _MARKERS[place], "linestyle": "--" if dashed else "-"}
    return look | _BY_KIND[key[-1]] if plot.series[-1:] == ("kind",) else look


def _errors(plot: Plot, points: list[Point]) -> list[list[float]]:
    return [
        [abs((point.get(f"{plot.y}_{end}") or point[plot.y]) - point[plot.y]) for point in points]
        for end in ("min", "max")
    ]


def _lines(axes: Axes, plot: Plot, series: Series) -> None:
    for key, points in series.items():
        look, errors = _look(plot, key, list(series)), _errors(plot, points)
        if plot.kind == "curve":
            look["marker"] = ""
        xs, ys = ([point[column] for point in points] for column in (plot.x, plot.y))
        axes.plot(
            xs, ys, clip_on=False, label=_label(plot, key), markersize=4.5, linewidth=1.6, **look
        )
        if any(map(any, errors)):
            axes.errorbar(xs, ys, errors, fmt="none", ecolor=look["color"], capsize=2.5, lw=1)
    for words, place in plot.marks.items():
        axes.axvline(place, color=_GREY, linestyle=":")
        where = axes.get_xaxis_transform()
        axes.text(place, 0.5, f"{words} ", transform=where, rotation=90, ha="right", va="center")
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
    axes.grid(True)
    xs = [point[plot.x] for points in series.values() for point in points]
    if "x" in plot.log:
        axes.set_xscale("log")
        if xs and max(xs) < 100 * min(xs):  # Powers of ten alone would leave one label, or none.
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    elif all(isinstance(x, int) for x in xs):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    elif min(xs) >= 0:
        axes.set_xlim(left=0)
    if "y" in plot.log:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    else:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.08)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_short)
        axis.set_minor_formatter(ticker.NullFormatter())


def _bars(axes: Axes, plot: Plot, series: Series) -> None:
    names = list(dict.fromkeys(point[plot.x] for points in series.values() for point in points))
    upright = len(names) <= _MOST_UPRIGHT_BARS
    width = 0.8 / max(len(series), 1)
    for offset, (key, points) in enumerate(series.items()):
        places = [names.index(point[plot.x]) - 0.4 + width * (offset + 0.5) for point in points]
        values = [point[plot.y] for point in points]
        style = {
            "color": _look(plot, key, list(series))["color"],
            "label": _label(plot, key),
            "yerr" if upright else "xerr": _errors(plot, points),
        }
        bars = (axes.bar if upright else axes.barh)(places, values, width, capsize=2.5, **style)
        axes.bar_label(bars, [_short(value) for value in values], padding=2, fontsize=8)
    named, scaled = (axes.xaxis, axes.yaxis) if upright else (axes.yaxis, axes.xaxis)
    labels = [textwrap.fill(str(name), 22) if upright else str(name) for name in names]
    named.set_ticks(range(len(names)), labels)
    named.set_label_text(plot.x_label)
    scaled.set_label_text(plot.y_label)
    scaled.set_major_formatter(_short)
    scaled.grid(True)
    if upright:
        axes.margins(y=0.3 if plot.series else 0.1)
    else:
        axes.margins(x=0.1, y=0.02)
        axes.invert_yaxis()


def _short(value: float, place: float = 0) -> str:
    for scale, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= scale:
            return number(value / scale) + suffix
    return number(round(value, 9))
