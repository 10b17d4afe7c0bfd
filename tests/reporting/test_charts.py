import itertools
import re

import pytest

from mmr_dask.reporting.axes import value_label
from mmr_dask.reporting.charts import line_chart
from mmr_dask.reporting.page import percent
from mmr_dask.reporting.series import Series, styled

# DejaVu Sans, which is wider than the other usual fonts, in thousandths of the font's size.
ADVANCES = {",": 318, ".": 318, "-": 361, "%": 950, "k": 579, "M": 863, "G": 775, "T": 611}
END_OF_TITLE = 17


def width(label):
    return 12 * sum(ADVANCES.get(letter, 636) for letter in label) / 1000


def test_a_line_is_drawn_to_scale_and_breaks_where_it_is_unknown():
    chart = line_chart("", "", "", [Series("s", [0, 1, 2, 3, 4], [0, 0.01, None, 0.02, 0.02])], percent=True)
    assert chart.marks[0].path == "M76,226 168.5,119M353.5,12 446,12"
    assert chart.y_ticks[::2] == [(226, "0%"), (119, "1%"), (12, "2%")]
    falling = line_chart("", "", "", [Series("s", [0, 1, 2], [0, -2000, -4000])])
    assert (falling.marks[0].path, falling.y_ticks[0]) == ("M76,12 261,119 446,226", (226, "-4k"))


@pytest.mark.parametrize(
    "xs", [(0, 1), (1, 1000), (1, 99_999), (123_456_001, 123_458_000), (2_100_000_001, 2_100_000_004)]
)
@pytest.mark.parametrize("y", [0, -1.3e-9, -0.00023, 0.7, 1_234_567, -9e13])
@pytest.mark.parametrize("is_share", [False, True])
def test_labels_touch_neither_each_other_nor_the_title_nor_the_edge(xs, y, is_share):
    chart = line_chart("", "", "", [Series("s", xs, [-0.0, y])], is_share)
    labels = [label for _, label in chart.y_ticks]
    assert chart.frame[0] - 7 - max(map(width, labels)) > END_OF_TITLE
    assert len(set(labels)) == len(labels)
    assert not [label for label in labels if re.fullmatch(r"-[0.]+%?|.*e.*", label)]
    spans = [(x - width(label) / 2, x + width(label) / 2) for x, label in chart.x_ticks]
    assert spans
    assert all(left[1] + 4 < right[0] for left, right in itertools.pairwise(spans))
    assert 0 <= spans[0][0] < spans[-1][1] <= chart.size[0]


@pytest.mark.parametrize(
    ("share", "text"), [(-0.0, "0.0%"), (-1e-12, "0.0%"), (-0.0003, "-0.03%"), (0.00004, "0.004%"), (-0.231, "-23.1%")]
)
def test_a_small_share_is_no_negative_zero(share, text):
    assert percent(share) == text


def test_values_are_labelled_without_exponents():
    assert [value_label(value, True) for value in (-0.0, -1.5e-7, 0.30000000000000004)] == ["0%", "-0.000015%", "30%"]
    assert value_label(-30.0, True) == "-3,000%"
    assert [value_label(value, False) for value in (1500, 2e6, 7)] == ["1.5k", "2M", "7"]


def test_many_lines_become_their_spread_and_those_that_stand_out():
    lines = [Series(f"s{y}", [1, 2], [y, None]) for y in (*range(10, 19), 0, 50, 90)]
    whole, half, median, *outliers = styled(lines)
    assert (whole.name, whole.xs, whole.floor, whole.ys) == ("Range of all 12", [1], (0,), (90,))
    assert (half.floor, median.ys, half.ys) == ((11,), (14,), (17,))
    assert [line.name for line in outliers] == ["s90", "s50", "s0"]
