"""What all commands share: messages, and the one place where errors become exit codes."""

import gc
import io
import logging
import os
import signal
import sys
import traceback
from typing import Annotated, NoReturn

import typer

from mmr_conversion.errors import MmrError, UsageError
from mmr_conversion.storage import redact
from mmr_dask.runtime.process_settings import tune_process
from mmr_dask.runtime.progress import Bars, Progress, current_progress
from mmr_dask.version import __version__

EXIT_DATA = 1
EXIT_USAGE = 2
EXIT_INTERRUPT = 130
log = logging.getLogger("mmr_dask")

_LOGGERS = ("mmr_dask", "mmr_conversion")
_settings = {"debug": False}


def new_app(help: str | None = None) -> typer.Typer:
    """Return an empty group of commands that has this help text."""
    # Plain help: Rich's would double the time that `--help` takes.
    return typer.Typer(
        help=help,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )


def set_quiet(quiet: bool) -> None:
    """Show only warnings and errors if `quiet`, and otherwise the progress too, as bars on a terminal."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING if quiet else logging.INFO)
    shows_bars = not quiet and sys.stderr.isatty()
    current_progress.set(Bars() if shows_bars else Progress())


def set_debug(debug: bool) -> None:
    """Set whether a failure shows its traceback."""
    _settings["debug"] = debug


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mmr-dask {__version__}")
        raise typer.Exit


Version = Annotated[
    bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
]


class _Lines(logging.Handler):
    """Prints each log message as one line on standard error.

    It looks up the stream each time, since progress bars stand in for it while they show.
    """

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + _one_line(record.getMessage()), file=sys.stderr, flush=True)


def _one_line(message: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in redact(message))


def _fail(program: str, message: str, status: int) -> NoReturn:
    print(f"{program}: error: {_one_line(message)}", file=sys.stderr)
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:  # Python would try again at exit, and change the status
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def run_app(app: typer.Typer, program: str) -> NoReturn:
    """Run `app` with this process's arguments and exit, turning any error into one line and an exit code."""
    for name in _LOGGERS:
        logging.getLogger(name).addHandler(_Lines())
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # the same bytes as in a file, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a pod that is stopped clears up too
    try:
        status = app(sys.argv[1:] or ["--help"], prog_name=program, standalone_mode=False)
        if sys.stdout is not None:  # it may have been closed
            sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        status = EXIT_INTERRUPT
    except Exception as error:
        if _settings["debug"]:
            print(redact(traceback.format_exc()), end="", file=sys.stderr)
        if hasattr(error, "format_message"):  # the parser's own
            _fail(program, f"{error.format_message()} (see --help)", EXIT_USAGE)
        if isinstance(error, MmrError):
            _fail(program, str(error), EXIT_USAGE if isinstance(error, UsageError) else EXIT_DATA)
        if isinstance(error, MemoryError):
            _fail(program, "out of memory: lower --memory or --threads", EXIT_DATA)
        _fail(program, f"{type(error).__name__}: {error} (--debug shows where)", EXIT_DATA)
    if status == EXIT_INTERRUPT:
        _fail(program, "interrupted", EXIT_INTERRUPT)
    gc.freeze()  # collecting Numba's objects at exit takes a tenth of a second
    if not status and not sys.argv[1:]:  # the help was shown for want of a command
        sys.exit(EXIT_USAGE)
    sys.exit(status or 0)
