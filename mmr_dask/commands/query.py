"""`mmr-dask query`."""

import atexit
import gc
import sys
from typing import Annotated

from typer import Argument, Option

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_dask.commands.alignments import RegionText
from mmr_dask.commands.flags import output_flag, with_options
from mmr_dask.options.declare import EXECUTION

_SQL = "A statement in DuckDB's SQL, in which the table is the view `alignments`."
_SAMPLE = "Read only this sample. Repeat the flag to read several. The default is all samples."
_THREADS = "Use this many threads. The default is all cores."
_MEMORY = "Use about this much memory, and spill the rest to disk. The default is most of the machine's."


@with_options()
def query(
    table: Annotated[str, Argument(metavar="DIR", help="The table to query.")],
    sql: Annotated[str, Argument(metavar="SQL", help=_SQL)],
    sample: Annotated[list[str] | None, output_flag("--sample", metavar="NAME", help=_SAMPLE)] = None,
    region: RegionText = None,
    threads: Annotated[
        int | None, Option("-t", "--threads", metavar="N", help=_THREADS, rich_help_panel=EXECUTION)
    ] = None,
    memory: Annotated[str | None, Option("--memory", metavar="SIZE", help=_MEMORY, rich_help_panel=EXECUTION)] = None,
) -> None:
    """Query a table with SQL. The result is TSV when piped."""
    from mmr_dask.querying.sql import answering, write_tsv

    # Commands skip the last garbage collection. DuckDB 2.0.0 would then list its own objects as leaked.
    atexit.register(gc.unfreeze)
    with answering(table, sql, sample, region, threads, memory) as result:
        if result is None:
            return
        if sys.stdout is None:
            raise DataError("standard output: cannot write: it is closed")
        if sys.stdout.isatty():
            result.show()
        else:
            with storage.reporting("standard output", "write"):
                write_tsv(result, sys.stdout)
                sys.stdout.flush()
