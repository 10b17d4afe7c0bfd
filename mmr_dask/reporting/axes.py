"""The ticks of a chart's axes, and the room that their labels need."""

import math
from typing import NamedTuple

import numpy as np

# In units of the image, at its font size, for the widest of the usual system fonts.
_LETTER_WIDTHS = {",": 3.9, ".": 3.9, "-": 4.4, "%": 11.5, "M": 10.4, "G": 9.4}
_DIGIT_WIDTH = 7.7
_LEAST_GAP = 12  # between two labels
_UNITS = (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3))


class Axis(NamedTuple):
    """The values at an axis's two ends, and where those lie in the image."""

    first: float
    last: float
    start: float
    end: float

    def place(self, value: float) -> float:
        """Return where a value lies in the image."""
        return round(self.start + (value - self.first) / (self.last - self.first) * (self.end - self.start), 1)


def text_width(text: str) -> float:
    """Return the most room that a label takes."""
    return sum(_LETTER_WIDTHS.get(letter, _DIGIT_WIDTH) for letter in text)


def value_ticks(lowest: float, highest: float, are_whole: bool) -> list[float]:
    """Return about five round values, from at most `lowest` to at least `highest`."""
    step = _round_step((highest - lowest) / 5)
    if are_whole:
        step = max(step, 1)
    return [step * i for i in range(math.floor(lowest / step + 1e-9), math.ceil(highest / step - 1e-9) + 1)]


def whole_ticks(axis: Axis) -> list[tuple[float, str]]:
    """Return the place and the label of round whole numbers, so far apart that their labels do not touch."""
    room = text_width(f"{axis.last:,.0f}") + _LEAST_GAP
    most = min(6, (axis.end - axis.start) / room)
    step = max(_round_step((axis.last - axis.first) / most), 1)
    values = [step * i for i in range(math.ceil(axis.first / step), int(axis.last // step) + 1)]
    return [(axis.place(value), f"{value:,.0f}") for value in values]


def value_label(value: float, is_share: bool) -> str:
    """Return a value with at most four digits and no exponent, such as 1.5k or 0.002%."""
    if is_share:
        return f"{100 * value:,.0f}%" if abs(value) >= 10 else f"{value_label(100 * value, False)}%"
    unit, size = next(((unit, size) for unit, size in _UNITS if abs(value) >= size), ("", 1))
    return np.format_float_positional(value / size or 0.0, precision=4, fractional=False, trim="-") + unit


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-9))
