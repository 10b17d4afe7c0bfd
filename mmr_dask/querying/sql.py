"""SQL over a table, with DuckDB."""

import contextlib
import glob
import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import pyarrow as pa

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.table.regions import UNPLACED, Excerpt, Region, plan_reading
from mmr_conversion.table.samples import MANIFEST
from mmr_conversion.table.schema import table_schema
from mmr_dask.options import parse_size
from mmr_dask.querying.sources import check_name, common_tags, is_utf8, remote_system
from mmr_dask.runtime.memory import LEAST_FOR_DATA, PROCESS_BYTES

_ROWS_AT_ONCE = 20_000
_SQL_TYPES = {"Z": "VARCHAR", "i": "BIGINT", "f": "FLOAT"}
_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def query(
    table: storage.PathLike,
    sql: str,
    *,
    sample: str | Sequence[str] | None = None,
    region: str | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
) -> Any:
    """Run `sql`, in which the table is the view `alignments`. Returns a pyarrow.Table, or None if it has no result."""
    with answering(table, sql, sample, region, threads, memory) as result:
        return None if result is None else result.to_arrow_table()


@contextlib.contextmanager
def answering(
    given: storage.PathLike,
    sql: str,
    samples: str | Sequence[str] | None,
    region: str | None,
    threads: int | None,
    memory: str | int | None = None,
) -> Iterator[Any]:
    """Run `sql` on a table, and yield the result as a DuckDB relation, which is computed as it is read."""
    try:
        import duckdb
    except ImportError:
        raise UsageError("query needs DuckDB: run pip install 'mmr-dask[query]'") from None
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be at least 1, not {threads}")
    if not sql.strip("; \t\r\n") or not is_utf8(sql):
        raise UsageError("SQL: the statement is empty or not UTF-8")
    check_name(given)
    excerpts, parsed = plan_reading(given, samples, region)
    with tempfile.TemporaryDirectory(prefix="mmr-dask-") as spill:
        settings: dict[str, Any] = {"temp_directory": spill, "autoinstall_known_extensions": False}
        if threads:
            settings["threads"] = threads
        if memory is not None:
            settings["memory_limit"] = f"{max(parse_size(memory, '--memory') - PROCESS_BYTES, LEAST_FOR_DATA)}B"
        with duckdb.connect(config=settings) as connection:
            try:
                if storage.is_url(excerpts[0].folder):
                    connection.register_filesystem(remote_system(excerpts[0].folder)[0])
                connection.execute("SET enable_external_file_cache = false")  # it fetches megabytes for any byte
                connection.execute("SET enable_progress_bar = false")
                connection.execute(f"CREATE VIEW alignments AS {_view(excerpts, parsed, str(given))}")
                yield connection.sql(sql)
            except duckdb.Error as error:
                cause = storage.redact(" ".join(str(error).partition("\nLINE ")[0].split()))
                if isinstance(error, duckdb.ParserException | duckdb.BinderException | duckdb.CatalogException):
                    raise UsageError(f"SQL: {cause}") from None
                if isinstance(error, duckdb.InterruptException) or cause.startswith("INTERRUPT"):
                    raise KeyboardInterrupt from None
                raise DataError(storage.redact(f"{given}: {cause}")) from None
            except RuntimeError as error:
                if str(error) == "Query interrupted":  # DuckDB's form of Ctrl-C while it computes the first rows
                    raise KeyboardInterrupt from None
                raise


def write_tsv(result: Any, out: IO[str]) -> None:
    """Write a DuckDB relation to `out` as TSV. Nothing is quoted, since qualities hold quotes; null is empty."""
    cells = [f"coalesce(#{number + 1}::VARCHAR, '')" for number in range(len(result.columns))]
    for letter, escape in _ESCAPES.items():
        cells = [f"replace({cell}, chr({letter}), '{escape}')" for cell in cells]
    # The heading waits for the first rows, so that a query that fails at once writes nothing.
    heading = "\t".join(name.translate(_ESCAPES) for name in result.columns) + "\n"
    for lines in _first_column(result.project(f"concat_ws(chr(9), {', '.join(cells)}) || chr(10)")):
        out.write(heading + "".join(lines))
        heading = ""
    out.write(heading)


def _first_column(result: Any) -> Iterator[list[str]]:
    import duckdb

    try:
        for batch in result.to_arrow_reader(_ROWS_AT_ONCE):
            yield batch.column(0).to_pylist()
    except (OSError, pa.ArrowException) as error:  # DuckDB's own, after passing through Arrow
        raise duckdb.Error(str(error)) from None


def _view(excerpts: Sequence[Excerpt], region: Region | None, label: str) -> str:
    tags = common_tags(excerpts)
    groups = defaultdict(list)
    for first, second in itertools.combinations(tags, 2):
        if first.lower() == second.lower():
            cause = f"SQL cannot tell the column {first} from another sample's {second}: choose samples with --sample"
            raise DataError(storage.redact(f"{label}: {cause}"))
    for excerpt in excerpts:
        for file in excerpt.files:
            groups[tuple(excerpt.manifest.tag_columns.items())].append(storage.join(excerpt.folder, file.path))
    no_rows = {(): [storage.join(excerpts[0].folder, MANIFEST)]}
    view = " UNION ALL ".join(_select(paths, dict(own), tags) for own, paths in (groups or no_rows).items())
    if region is None:
        return view
    within = "" if region.contig == UNPLACED else f" AND pos <= {region.end} AND end_pos >= {region.start}"
    return f"FROM ({view}) WHERE rname = {_literal(region.rname)}{within}"


def _select(paths: Sequence[str], own_tags: Mapping[str, str], tags: Mapping[str, str]) -> str:
    """Return the statement that reads files which have the same columns."""
    columns = [f'"{name}"' for name in table_schema({}).names]
    for tag, kind in tags.items():
        value = f'"{tag}"' if tag in own_tags else "NULL"
        columns.append(f'{value}::{_SQL_TYPES[kind]} AS "{tag}"')
    # DuckDB's own Hive partitioning would also heed a folder like `pos=3` above the table.
    columns.append("url_decode(regexp_extract(filename, '/sample=([^/]+)/[^/]+/[^/]+$', 1)) AS sample")
    columns.append("regexp_extract(filename, '/bin=([^/]+)/[^/]+$', 1)::BIGINT AS bin")
    files = ", ".join(_literal(_pattern(path)) for path in paths)
    return f"SELECT {', '.join(columns)} FROM read_parquet([{files}], filename = true, hive_partitioning = false)"


def _pattern(path: str) -> str:
    """DuckDB takes every name for a pattern, and in a pattern takes a backslash for a slash."""
    if glob.has_magic(path) and "\\" in path:
        cause = "DuckDB cannot read a path that has both a backslash and one of * ? [: make a link to the table"
        raise DataError(storage.redact(f"{path}: {cause}"))
    return glob.escape(path)


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
