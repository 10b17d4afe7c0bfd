"""Keeping the warnings of a run for its statistics and its report. Whatever is logged as a warning is kept."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from mmr_conversion.storage import redact

log = logging.getLogger("mmr_dask")

_WITH_SUBJECT = "%s: "  # how a message starts whose first argument is the file that it is about


class RunWarning(NamedTuple):
    """A warning. The file is kept apart from the text, so that a report can group the warnings of many samples."""

    about: str  # may be empty
    text: str

    def repeat(self) -> None:
        """Log this warning again."""
        if self.about:
            log.warning("%s: %s", self.about, self.text)
        else:
            log.warning("%s", self.text)


class RunWarnings:
    """The distinct warnings of a run or of a part of one, in the order in which they came."""

    def __init__(self, outer: "RunWarnings | None" = None, inherited: Iterable[RunWarning] = ()) -> None:
        """`outer` is of the whole that this is a part of, and gets each warning too."""
        self._outer = outer
        self._warnings = dict.fromkeys(inherited)

    def __iter__(self) -> Iterator[RunWarning]:
        return iter(list(self._warnings))  # other threads may be adding to it

    def add(self, warning: RunWarning) -> bool:
        """Keep a warning, and return whether it is new to the whole run."""
        is_new = warning not in self._warnings
        self._warnings[warning] = None
        return is_new if self._outer is None else self._outer.add(warning)

    def as_json(self) -> list[dict[str, str]] | None:
        """Return the warnings, or None if the caller has switched their logging off, so that they are unknown."""
        return [warning._asdict() for warning in self] if log.isEnabledFor(logging.WARNING) else None


_current: ContextVar[RunWarnings | None] = ContextVar("run_warnings", default=None)


@contextlib.contextmanager
def kept_warnings(into: RunWarnings | None = None) -> Iterator[RunWarnings]:
    """Keep the warnings that this thread logs during the block. They also reach any enclosing block."""
    warnings = into or RunWarnings(_current.get())
    token = _current.set(warnings)
    try:
        yield warnings
    finally:
        _current.reset(token)


def _keep(record: logging.LogRecord) -> bool:
    """Keep a warning, and let it through to the user only the first time that the run gives it."""
    warnings = _current.get()
    if warnings is None or record.levelno != logging.WARNING:
        return True
    text = record.getMessage()
    about = ""
    if str(record.msg).startswith(_WITH_SUBJECT) and isinstance(record.args, tuple):
        about = str(record.args[0])
        text = text.removeprefix(_WITH_SUBJECT % about)
    return warnings.add(RunWarning(redact(about), redact(text)))


# A handler would stop Python from printing the warnings for callers who have set up no logging.
log.addFilter(_keep)
logging.getLogger("mmr_conversion").addFilter(_keep)
