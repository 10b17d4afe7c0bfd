"""The transcripts on a sample's contigs, with their names, for the commands that report on each."""

import dataclasses

import numpy as np
import pyarrow as pa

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

    @classmethod
    def of(cls, features: Features) -> "Annotation":
        """Return the transcripts among the features."""
        transcripts = features.index.transcripts
        order, ids, present = listed_transcripts(features)
        genes = transcripts.gene_ids.take(transcripts.genes[order[:present]]).to_pylist()
        _, exons = features.transcripts()
        return cls(features.header.names, ids[:present].to_pylist(), genes, exons)


def listed_transcripts(features: Features) -> tuple[Array, pa.StringArray, int]:
    """Return the transcripts' numbers and distinct ids, and how many are on the header's contigs, which come first."""
    transcripts = features.index.transcripts
    is_absent = features.gene_contigs[transcripts.exons.contigs] == ABSENT
    order = np.argsort(is_absent, kind="stable")
    ids = transcripts.names.take(order)
    if len(ids.unique()) < len(ids):
        ids = pa.array(distinct_ids(ids.to_pylist()))
    return order, ids, int(np.count_nonzero(~is_absent))
