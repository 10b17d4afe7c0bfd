"""The columns of the tables of counts, and the account of all fragments."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.abundances import Abundances
from mmr_dask.abundance.sums import Sums
from mmr_dask.features.fitting import Features
from mmr_dask.features.index import NO_HOST
from mmr_dask.features.overlaps import BOTH_STRANDS, FLANK
from mmr_dask.features.repeat_copies import batches_below
from mmr_dask.outputs.tsv import Column, names_of
from mmr_dask.tallies.counting.ranges import NO_GROUP, Estimates

Table = dict[str, Column]


def gene_table(features: Features, estimates: Estimates, abundances: Abundances) -> Table:
    """Return a row for each gene. Those that none of the sample's contigs has come last, without a place."""
    numbers, exons = features.transcripts()
    genes = features.index.transcripts.genes[numbers]
    present, leaders = np.unique(genes, return_index=True)
    # A gene on several contigs shows where it lies on that of its first transcript.
    contigs = np.full(features.genes, len(features.header.names))
    contigs[present] = exons.contigs[leaders]
    shown = exons.contigs == contigs[genes]
    firsts, lasts = np.full((2, features.genes), np.nan)
    strands = np.zeros(features.genes, np.int8)
    np.fmin.at(firsts, genes[shown], exons.firsts[shown] + 1)
    np.fmax.at(lasts, genes[shown], exons.lasts[shown])
    np.bitwise_or.at(strands, genes[shown], np.where(exons.strands == 0, BOTH_STRANDS, exons.strands)[shown])

    every = np.arange(features.genes)
    rows = np.append(present[np.argsort(leaders)], np.delete(every, present))
    place = _place(_contig_names(features), contigs[rows], firsts[rows], lasts[rows], strands[rows])
    counts = _counts(estimates, rows, _group_ids(features, estimates))
    counts["mature"], counts["nascent"] = (column[rows] for column in abundances.of_genes(features))
    return {"id": features.ids(every).take(rows)} | place | {"length": features.lengths(every)[rows]} | counts


def copy_table(features: Features, estimates: Estimates, depths: Sums) -> Iterator[Table]:
    """Yield the rows of the repeat copies on the sample's contigs, some at a time."""
    copies = features.index.copies
    contig_names = _contig_names(features)
    group_ids = _group_ids(features, estimates)
    for numbers, exons in map(features.copies, batches_below(copies.exons.total)):
        lengths = exons.lengths
        inside = depths.at(numbers, "inside") / lengths
        flanks = depths.at(numbers, "flanks") / (2 * FLANK)
        hosts = features.index.hosts[numbers]
        yield {
            "id": copies.ids(numbers),
            "subfamily": copies.subfamilies.take(numbers),
            "family": copies.families.take(numbers),
            "class": copies.classes.take(numbers),
            **_place(contig_names, exons.contigs, exons.firsts + 1, exons.lasts, exons.strands),
            "length": lengths,
            **_counts(estimates, features.genes + numbers, group_ids),
            "host_gene": features.index.transcripts.gene_ids.take(pa.array(hosts, mask=hosts == NO_HOST)),
            "depth": inside,
            "flank_ratio": np.divide(flanks, inside, out=np.full(len(lengths), np.nan), where=inside > 0),
        }


def subfamily_table(features: Features, estimates: Estimates) -> Table:
    """Return a row for each subfamily, from estimates in which those follow the genes."""
    copies = features.index.copies
    names = copies.subfamilies.dictionary
    codes = copies.subfamilies.indices.to_numpy()
    sizes = np.zeros(len(names), np.int64)
    firsts = np.full(len(names), copies.exons.total)
    for numbers in map(features.present_copies, batches_below(copies.exons.total)):
        np.add.at(sizes, codes[numbers], 1)
        np.minimum.at(firsts, codes[numbers], numbers)
    rows = np.argsort(firsts)[: np.count_nonzero(sizes)]
    ids = pa.concat_arrays([features.index.transcripts.gene_ids, names])
    kinds = {"family": copies.families.take(firsts[rows]), "class": copies.classes.take(firsts[rows])}
    counts = _counts(estimates, features.genes + rows, ids.take(_group_roots(estimates)))
    return {"id": names.take(rows)} | kinds | {"copies": sizes[rows]} | counts


def summary_of(features: Features, sums: Sums, unmapped: int) -> dict[str, float]:
    """Return what became of the fragments. The five kinds after `assigned` add up to `fragments`."""
    counts = sums.fragments("count")
    is_gene = sums.keys < features.genes
    is_outside = sums.keys == features.total
    kinds = {
        "genes": counts[is_gene].sum(),
        "repeats": counts[~is_gene & ~is_outside].sum(),
        "piled_up": 0,  # readers of earlier releases' summaries expect the row
        "no_feature": counts[is_outside].sum(),
        "unmapped": unmapped,
    }
    # The shares are rounded, but the fragments come in halves.
    totals = {"fragments": round(2 * sum(kinds.values())) / 2, "assigned": kinds["genes"] + kinds["repeats"]}
    return {name: round(float(value), 3) for name, value in (totals | kinds).items()}


def summary_table(summary: dict[str, float]) -> Table:
    """Return a row for each line of the summary."""
    return {"id": names_of(summary), "count": np.array(list(summary.values()))}


def _contig_names(features: Features) -> pa.Array:
    return names_of([*features.header.names, ""])


def _place(contig_names: pa.Array, contigs: Array, firsts: Array, lasts: Array, strands: Array) -> Table:
    return {
        "contig": pa.DictionaryArray.from_arrays(contigs.astype(np.int32), contig_names),
        "start": firsts,
        "end": lasts,
        "strand": pa.DictionaryArray.from_arrays(strands, names_of(".+-.")),
    }


def _group_roots(estimates: Estimates) -> pa.Array:
    return pa.array(estimates.groups, mask=estimates.groups == NO_GROUP)


def _group_ids(features: Features, estimates: Estimates) -> pa.Array:
    """Return for each row of the estimates the id of its group, or null."""
    roots, places = np.unique(np.maximum(estimates.groups, 0), return_inverse=True)
    return features.ids(roots).take(pa.array(places, mask=estimates.groups == NO_GROUP))


def _counts(estimates: Estimates, rows: Array, group_ids: pa.Array) -> Table:
    places = np.searchsorted(estimates.rows, rows)
    has_hits = np.searchsorted(estimates.rows, rows, "right") > places

    def at_rows(values: Array) -> Array:
        column = np.zeros(len(rows))
        column[has_hits] = values[places[has_hits]]
        return column

    return {
        "unique": at_rows(estimates.unique),
        "count": at_rows(estimates.counts),
        "low": at_rows(estimates.low),
        "high": at_rows(estimates.high),
        "group": group_ids.take(pa.array(places, mask=~has_hits)),
    }
