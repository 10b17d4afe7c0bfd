"""For a report: the names of the genes and the repeats in a region."""

from typing import TYPE_CHECKING

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.features.exons import Exons

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features


def names_within(features: "Features | None", contig: int, start: int, end: int) -> dict[str, list[str]]:
    """Return the distinct names of the `genes` and the `repeats` there, the one that covers most first.

    A gene counts with its introns, but only its exons cover anything.
    """
    names = {}
    if features and features.genes:
        transcripts = features.index.transcripts
        numbers, _ = _overlapping(transcripts.exons, features.gene_contigs == contig, start, end)
        names["genes"] = transcripts.gene_names.take(numbers).to_pylist()
    if features and features.total > features.genes:
        copies = features.index.copies
        numbers, bases = _overlapping(copies.exons, features.copy_contigs == contig, start, end)
        labels = (copies.subfamilies.take(numbers[bases > 0]), copies.ids(numbers[bases > 0]))
        names["repeats"] = [subfamily.as_py() or own.as_py() for subfamily, own in zip(*labels)]
    return {kind: list(dict.fromkeys(found)) for kind, found in names.items()}


def _overlapping(exons: Exons, is_the_contig: Array, start: int, end: int) -> tuple[Array, Array]:
    """Return the features whose span meets the range, and the bases that their exons have in it, the most first."""
    numbers = np.flatnonzero(np.isin(exons.contigs, np.flatnonzero(is_the_contig), kind="sort"))
    numbers = numbers[exons.starts[exons.offsets[numbers]] < end]
    numbers = numbers[exons.ends[exons.offsets[numbers + 1] - 1] > start]
    own = exons.take(numbers)
    bases = np.diff(offsets_of(own.ends.clip(start, end) - own.starts.clip(start, end))[own.offsets])
    order = np.argsort(-bases, kind="stable")
    return numbers[order], bases[order]
