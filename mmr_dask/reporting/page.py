"""What a report is made of. Templates escape every value, so names stay text."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from mmr_conversion.storage import redact
from mmr_dask.reporting.charts import Chart
from mmr_dask.version import __version__

Stats = dict[str, Any]  # a sample's statistics, or a part of them

UNKNOWN = "unknown"
NOT_APPLICABLE = "\N{EN DASH}"
_MOST_DIGITS = 6


class Cell(NamedTuple):
    """A cell of a table whose background shows its value."""

    text: str
    shade: float = 0  # from 0 to 1


class Bar(NamedTuple):
    """Parts of a whole: a name, a colour and a share for each."""

    parts: Sequence[tuple[str, str, float]]


class Table(NamedTuple):
    """A table in a report, with a heading for each column or for none."""

    title: str
    heading: Sequence[str]
    rows: Sequence[Sequence[str | Cell | Bar]]
    texts: int = 1  # the first so many columns hold no numbers
    key: Sequence[tuple[str, str]] = ()  # names and colours
    is_full_width: bool = False  # with even columns, so that it lines up with the next table


class Section(NamedTuple):
    """A part of a report: paragraphs, then tables, then charts."""

    title: str
    notes: Sequence[str]
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()


def count(value: int | None) -> str:
    """Return a whole number with commas between its thousands, or "unknown" for None."""
    return UNKNOWN if value is None else f"{value:,}"


def percent(value: float | None, otherwise: str = NOT_APPLICABLE, digits: int = 1) -> str:
    """Return a share as a percentage, or `otherwise` for None. A tiny share gets more digits, so as not to seem 0."""
    if value is None:
        return otherwise
    digits = next((more for more in range(digits, _MOST_DIGITS + 1) if round(100 * value, more)), digits)
    return f"{value:z,.{digits}%}"


def some_of(names: Sequence[str], most: int = 4) -> str:
    """Return the first few names, and how many more there are."""
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """Return a whole page of HTML with these sections."""
    page = _templates().get_template("report.html")
    text = page.render(title=title, subtitle=subtitle, sections=sections, version=__version__)
    return text.encode(errors="backslashreplace").decode()  # names may hold bytes that are no UTF-8


def draw(chart: Chart) -> str:
    """Return one chart as the text of an SVG file."""
    return _templates().get_template("chart.svg").render(chart=chart)


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=_without_secrets
    )


def _without_secrets(value: Any) -> Any:
    """Every text passes here, so that neither a name nor what an earlier version stored can leak a URL's secrets."""
    return redact(value) if type(value) is str else value  # markup is a subclass, and has passed here already
