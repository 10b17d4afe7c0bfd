"""The geometry of a chart. templates/chart.svg draws it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from mmr_dask.reporting.axes import Axis, text_width, value_label, value_ticks, whole_ticks
from mmr_dask.reporting.series import COLOURS, GREY, Series

__all__ = ["COLOURS", "GREY", "HEIGHT", "WIDTH", "Chart", "Mark", "Series", "line_chart"]

WIDTH = 480
HEIGHT = 270
_LEFT = 76  # the frame moves inwards from here if the labels need more room
_RIGHT = 446
_TOP = 12
_BOTTOM = 226
_BESIDE_LABELS = 30  # for the title of the y axis, and the gaps on either side of the labels
_FEW_POINTS = 25


class Mark(NamedTuple):
    """A series as it is drawn: its SVG path, and the position and the label of each dot."""

    series: Series
    path: str
    dots: list[tuple[float, float, str]]


class Chart(NamedTuple):
    """All that the template needs to draw a chart, in the coordinates of the image."""

    title: str
    x_label: str
    y_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    marks: list[Mark]
    instead: str  # what to say if there are no marks
    frame: tuple[int, int, int, int] = (_LEFT, _RIGHT, _TOP, _BOTTOM)
    size: tuple[int, int] = (WIDTH, HEIGHT)


def line_chart(
    title: str, x_label: str, y_label: str, series: Sequence[Series], percent: bool = False, instead: str = "No data."
) -> Chart:
    """Return a chart of these series, whose x values are whole numbers. The y axis includes zero."""
    xs = [x for each in series for x, y in zip(each.xs, each.ys) if y is not None]
    ys = [y for each in series for y in (*each.ys, *(each.floor or ())) if y is not None]
    if not xs:
        return Chart(title, x_label, y_label, [], [], [], instead)
    first = min(xs)
    last = max(xs)
    if first == last:
        first = max(first - 1, 0)
        last += 1
    lowest = min(0, *ys)
    highest = max(0, *ys)
    if highest == lowest:  # every value is zero
        highest = 0.01 if percent else 1
    ticks = value_ticks(lowest, highest, all(isinstance(y, int) for y in ys))
    labels = [value_label(tick, percent) for tick in ticks]

    overhang = math.ceil(text_width(f"{last:,.0f}") / 2)
    left = max(_LEFT, _BESIDE_LABELS + math.ceil(max(map(text_width, labels))), overhang)
    right = min(_RIGHT, WIDTH - overhang)
    across = Axis(first, last, left, right)
    up = Axis(ticks[0], ticks[-1], _BOTTOM, _TOP)
    y_ticks = list(zip(map(up.place, ticks), labels))
    marks = [_mark(each, across, up, percent) for each in series]
    return Chart(title, x_label, y_label, whole_ticks(across), y_ticks, marks, instead, (left, right, _TOP, _BOTTOM))


def _mark(series: Series, across: Axis, up: Axis, percent: bool) -> Mark:
    groups = itertools.groupby(zip(series.xs, series.ys), lambda point: point[1] is not None)
    lines = [[(x, y or 0) for x, y in line] for is_known, line in groups if is_known]
    if series.floor is not None:
        lines = [[*lines[0], *reversed(list(zip(series.xs, series.floor)))]]
    elif series.is_area:
        lines = [[(line[0][0], 0), *line, (line[-1][0], 0)] for line in lines]
    has_dots = len(series.xs) <= _FEW_POINTS and not series.is_area
    dotted = (point for line in lines if has_dots or len(line) == 1 for point in line)
    dots = [(across.place(x), up.place(y), f"{x:,}: {value_label(y, percent)}") for x, y in dotted]
    path = "".join("M" + " ".join(f"{across.place(x):g},{up.place(y):g}" for x, y in line) for line in lines)
    return Mark(series, path, dots)
