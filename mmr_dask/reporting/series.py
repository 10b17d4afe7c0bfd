"""The lines of a chart: one for each of a few samples, or a summary of many."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
GREY = "#b4bac2"
SPREAD_NOTE = "Each chart shows the spread of all the lines, and names up to three that lie furthest from the median."
_LIGHT_GREY = "#e1e4e8"
_DASHES = ("none", "7 3", "2 3", "10 3 2 3")  # lines often coincide, and would hide each other
_OUTLIERS = 3


class Series(NamedTuple):
    """The points of one line or area, and its style."""

    name: str
    xs: Sequence[float]
    ys: Sequence[float | None]  # None leaves a gap
    colour: str = COLOURS[0]
    dashes: str = "none"
    is_area: bool = False
    floor: Sequence[float] | None = None  # an area's lower edge, if that is not zero


def are_many(series: Sequence[object]) -> bool:
    """Return whether there are more series than colours."""
    return len(series) > len(COLOURS)


def styled(series: Sequence[Series]) -> list[Series]:
    """Return the series, each in a style of its own. Many give their spread and the few that stand out instead."""
    if are_many(series):
        return _summary(series)
    styles = zip(COLOURS, itertools.cycle(_DASHES))
    return [each._replace(colour=colour, dashes=dashes) for each, (colour, dashes) in zip(series, styles)]


def _summary(series: Sequence[Series]) -> list[Series]:
    values = defaultdict(list)
    for each in series:
        for x, y in _known_points(each):
            values[x].append(y)
    if not values:
        return []
    xs = sorted(values)
    # These quantiles are values that occur, so counts stay whole.
    quantiles = [np.quantile(values[x], [0, 0.25, 0.5, 0.75, 1], method="inverted_cdf").tolist() for x in xs]
    least, lower, medians, upper, most = zip(*quantiles)
    median_at = dict(zip(xs, medians))

    def distance(each: Series) -> float:
        return sum(abs(y - median_at[x]) for x, y in _known_points(each))

    furthest = sorted(filter(distance, series), key=distance, reverse=True)[:_OUTLIERS]
    return [
        Series(f"Range of all {len(series):,}", xs, most, _LIGHT_GREY, is_area=True, floor=least),
        Series("Middle half", xs, upper, GREY, is_area=True, floor=lower),
        Series("Median", xs, medians),
        *(
            each._replace(colour=colour, dashes=dashes)
            for each, colour, dashes in zip(furthest, COLOURS[1:], _DASHES[1:])
        ),
    ]


def _known_points(series: Series) -> list[tuple[float, float]]:
    return [(x, y) for x, y in zip(series.xs, series.ys) if y is not None]
