"""The transcripts on a sample's contigs, with their names, for the commands that report on each."""

import dataclasses

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.features.exons import Exons
from mmr_dask.features.fitting import Features
from mmr_dask.features.transcripts import distinct_ids
from mmr_dask.formats.contigs import ABSENT


@dataclasses.dataclass(frozen=True)
class Annotation:
    """The transcripts that lie on the header's contigs, in the file's order."""

    contigs: tuple[str, ...]
    transcript_ids: list[str]  # all different
    gene_ids: list[str]
    exons: Exons
    absent_transcripts: list[tuple[str, str]]  # the transcript and gene ids of those left out

    @classmethod
    def of(cls, features: Features) -> "Annotation":
        """Return the transcripts among the features. Where ids recur, those that are left out are renamed first."""
        transcripts = features.index.transcripts
        order: Array = np.argsort(features.gene_contigs[transcripts.exons.contigs] == ABSENT, kind="stable")
        ids = distinct_ids(transcripts.names.take(order).to_pylist())
        genes = transcripts.gene_ids.take(transcripts.genes[order]).to_pylist()
        _, exons = features.transcripts()
        kept = exons.total
        return cls(features.header.names, ids[:kept], genes[:kept], exons, list(zip(ids[kept:], genes[kept:])))
