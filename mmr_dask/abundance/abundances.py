"""The expected fragments of the annotation's sources, and what the statistics say of the model."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.abundance import sources
from mmr_dask.abundance.constants import IMAGINED_READS, INTRON_READS, WINDOW
from mmr_dask.abundance.model import Model
from mmr_dask.abundance.sums import UNIT, Sums

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

# Programs may read these keys of the statistics.
_UNUSED_WINDOWS = (
    *("same_strand_64", "opposite_strand_64", "facing_64", "facing_256"),
    *("both_strands_1024", "both_strands_8192", "stack"),
)


class Abundances(NamedTuple):
    """The `amount` of each source that is a feature and has any, under a model."""

    sums: Sums
    model: Model
    fragments: float  # all that are aligned
    background: float  # its fragments for each base

    def of_kind(self, kind: int) -> tuple[Array, Array]:
        """Return the numbers and the fragments of the sources of one kind."""
        own = sources.of_kind(self.sums.keys, kind)
        return self.sums.keys[own] & sources.NUMBER, self.sums.columns["amount"][own] / UNIT

    def of_transcripts(self, features: "Features") -> Array:
        """Return the fragments of each transcript of the index."""
        return sums_by(*self.of_kind(sources.TRANSCRIPT), features.index.transcripts.exons.total)

    def of_genes(self, features: "Features") -> tuple[Array, Array]:
        """Return each gene's fragments of mature RNA, whether the isoform is annotated or not; and of nascent RNA."""
        index = features.index

        def of_units(kind: int) -> Array:
            units, fragments = self.of_kind(kind)
            return sums_by(index.units.genes[units], fragments, features.genes)

        annotated = sums_by(index.transcripts.genes, self.of_transcripts(features), features.genes)
        return annotated + of_units(sources.OTHER_ISOFORMS), of_units(sources.NASCENT)

    def exonic_rates(self, features: "Features", numbers: Array) -> Array:
        """Return the fragments for each base of these sorted features' exons."""
        mature, _ = self.of_genes(features)
        units, nascent = self.of_kind(sources.NASCENT)
        spans = features.index.units.ends[units] - features.index.units.starts[units]
        of_genes = mature + sums_by(
            features.index.units.genes[units], nascent * features.index.units.exonic[units] / spans, features.genes
        )
        genes, copies = np.split(numbers, [np.searchsorted(numbers, features.genes)])
        of_copies = self.sums.at(sources.COPY << sources.KIND_SHIFT | copies - features.genes, "amount")
        return np.append(of_genes[genes], of_copies) / np.maximum(features.lengths(numbers), 1)


def background_rate(crowds: Array, genome: int) -> float:
    """Return the fragments that a base far from all others deserves, given how many windows have each number of them.

    By Good and Turing, the empty windows together deserve as many fragments as are alone in theirs.
    """
    return (int(crowds[1]) + 1) / (max(genome - WINDOW * int(crowds.sum()), 0) + WINDOW)


def crowded_share(crowds: Array) -> float:
    """Return the share of the fragments that are not alone in their window."""
    fragments = crowds * np.arange(len(crowds))
    return float(fragments[2:].sum() / max(fragments.sum(), 1))


def describe(abundances: Abundances, crowds: Array, features: "Features | None") -> dict[str, Any]:
    """Return the entry `learnt` of --stats."""
    model = abundances.model
    fragments = crowds * np.arange(len(crowds))
    neighbours = max(int(np.searchsorted(np.cumsum(fragments), fragments.sum() / 2)) - 1, 0)
    alone = round(1 - crowded_share(crowds), 4)
    near = (1 - alone) / 2
    return {
        "unique_reads": model.reads,
        "spliced": model.is_spliced,
        "edit_rate": round(model.edit_rate, 6),
        "typical_coverage": round(neighbours * model.read_bases / WINDOW, 3),
        "unevenness": round(model.unevenness, 4),
        "window_weights": dict.fromkeys(_UNUSED_WINDOWS, 0.0)
        | {"same_strand_256": near, "opposite_strand_256": near, "genome": alone},
        "annotation": None if features is None else _describe_fit(abundances, features),
    }


def _describe_fit(abundances: Abundances, features: "Features") -> dict[str, float]:
    introns = abundances.model.shapes.introns
    recurring = introns.is_annotated[introns.reads >= INTRON_READS]
    mature, _ = abundances.of_genes(features)
    _, of_copies = abundances.of_kind(sources.COPY)
    inside = min((mature.sum() + of_copies.sum() + 1) / (abundances.fragments + 1), 1)
    active = np.count_nonzero(mature >= 2) + np.count_nonzero(of_copies >= 2)
    return {
        "pooling": 1.0,
        "unannotated": round(float(1 - (recurring.mean() if len(recurring) >= IMAGINED_READS else inside)), 4),
        "silent": round(1 - int(active) / max(features.total, 1), 4),
    }
