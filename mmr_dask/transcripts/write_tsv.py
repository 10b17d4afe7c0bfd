"""Abundances as tab-separated tables."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.outputs.tsv import names_of, tsv_lines

Key = tuple[str, ...]


class Table(NamedTuple):
    """Columns of numbers, with a key of one or more names for each row."""

    key_names: Key
    keys: list[Key]
    columns: dict[str, Array]

    @classmethod
    def of_transcripts(cls, columns: dict[str, Any]) -> "Table":
        """Take the columns of abundance.tables.transcript_table."""
        names = ("transcript_id", "gene_id")
        keys = list(zip(*(columns[name].to_pylist() for name in names)))
        return cls(names, keys, {name: column for name, column in columns.items() if name not in names})


def gene_table(transcripts: Table) -> Table:
    """Return the table of genes that sums a table of transcripts.

    A gene's lengths are its transcripts' mean by TPM, or their unweighted mean if it has no reads.
    """
    numbers: dict[Key, int] = {}
    genes = np.array([numbers.setdefault(key[1:], len(numbers)) for key in transcripts.keys])
    sums = {name: sums_by(genes, transcripts.columns[name], len(numbers)) for name in ("count", "fpkm", "tpm")}
    weights = np.where(sums["tpm"][genes] > 0, transcripts.columns["tpm"], np.isfinite(transcripts.columns["length"]))
    totals = sums_by(genes, weights, len(numbers))
    means = {
        name: sums_by(genes, np.nan_to_num(transcripts.columns[name]) * weights, len(numbers))
        / np.where(totals > 0, totals, np.nan)
        for name in ("length", "effective_length")
    }
    return Table(("gene_id",), list(numbers), means | sums)


def table_lines(table: Table) -> Iterator[str]:
    """Return the text of a table as TSV."""
    return _lines(table.key_names, table.keys, table.columns)


class Matrix:
    """One value of each sample's table. Samples with other contigs list their rows in another order."""

    def __init__(self) -> None:
        self._key_names: Key = ()
        self._rows: dict[Key, int] = {}
        self._columns: dict[str, Array] = {}

    def add(self, sample: str, table: Table, value: str) -> None:
        """Add the column `value` of a sample's table."""
        rows = np.array([self._rows.setdefault(key, len(self._rows)) for key in table.keys])
        self._key_names = table.key_names
        self._columns[sample] = sums_by(rows, table.columns[value], len(self._rows))

    def lines(self) -> Iterator[str]:
        """Return the text of the matrix as TSV, with a column for each sample."""
        columns = {name: np.pad(column, (0, len(self._rows) - len(column))) for name, column in self._columns.items()}
        return _lines(self._key_names, self._rows, columns)


def _lines(key_names: Key, keys: Iterable[Key], columns: dict[str, Array]) -> Iterator[str]:
    # A sample may be named like a key, so the heading is a list of its own.
    heading = [*key_names, *columns]
    return tsv_lines([dict(enumerate([*map(names_of, zip(*keys)), *columns.values()]))], 4, heading)
