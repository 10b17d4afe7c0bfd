"""The counts of a cohort as matrices, with a row for each feature and a column for each sample."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mmr_conversion import storage
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.errors import DataError
from mmr_dask.outputs.tsv import Column, tsv_lines, unmarked

_CELLS_AT_ONCE = 1 << 20


class _SparseColumn(NamedTuple):
    rows: Array  # sorted
    counts: Array


def matrix_lines(tables: Mapping[str, str], keeps_empty_rows: bool) -> Iterator[str]:
    """Take the path of each sample's table, and return the text of the matrix of their rounded counts.

    Tests for differential expression want whole numbers. A sample's contigs may lack some features, which count 0.
    """
    ids = pa.array([], pa.binary())
    columns = {}
    for sample, path in tables.items():
        own_ids, counts = _read_counts(path, keeps_empty_rows)
        ids = pa.concat_arrays([ids, own_ids.filter(pc.invert(pc.is_in(own_ids, ids)))])
        rows = pc.index_in(own_ids, ids).to_numpy()[counts > 0]
        order = np.argsort(rows)
        columns[sample] = _SparseColumn(rows[order], counts[counts > 0][order])
    heading = next(name for name in ("id" + "_" * extra for extra in itertools.count()) if name not in columns)
    step = max(_CELLS_AT_ONCE // max(len(columns), 1), 1)

    def part(first: int) -> dict[str, Column]:
        own_ids = ids[first : first + step]
        return {heading: own_ids} | {sample: _dense(column, first, len(own_ids)) for sample, column in columns.items()}

    return tsv_lines(map(part, range(0, max(len(ids), 1), step)))


def _read_counts(path: str, keeps_empty_rows: bool) -> tuple[pa.Array, Array]:
    types = {"id": pa.binary(), "count": pa.float64()}
    reading = csv.ReadOptions(use_threads=False)
    parsing = csv.ParseOptions(delimiter="\t", newlines_in_values=True)
    converting = csv.ConvertOptions(column_types=types, include_columns=list(types))
    try:
        with storage.reporting(path, "read"), storage.open_file(path) as file:
            reader = csv.open_csv(file, reading, parsing, converting)
            kept = (batch if keeps_empty_rows else batch.filter(pc.greater(batch["count"], 0.5)) for batch in reader)
            table = pa.Table.from_batches(kept, reader.schema)
    except pa.ArrowException as error:
        raise DataError(storage.redact(f"{path}: this is no table of counts: {error}")) from None
    return unmarked(table["id"].combine_chunks()), np.rint(table["count"].to_numpy()).astype(np.int64)


def _dense(column: _SparseColumn, first: int, count: int) -> Array:
    start, end = np.searchsorted(column.rows, [first, first + count])
    counts = np.zeros(count, np.int64)
    counts[column.rows[start:end] - first] = column.counts[start:end]
    return counts
