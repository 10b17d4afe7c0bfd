"""The table of transcripts, which `count` and `quantify` both write."""

from typing import Any

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.abundances import Abundances
from mmr_dask.features.annotation import listed_transcripts
from mmr_dask.features.fitting import Features


def transcript_table(features: Features, abundances: Abundances) -> dict[str, Any]:
    """Return the columns by name. Transcripts on contigs that the alignments lack come last, with no length."""
    transcripts = features.index.transcripts
    order, ids, present = listed_transcripts(features)
    sizes = np.diff(features.index.exonic_before[transcripts.exons.offsets])[order]
    effective = abundances.model.lengths.effective(sizes)
    counts = abundances.of_transcripts(features)[order]
    fpkm, tpm = normalised(counts, effective)
    unknown = np.where(np.arange(len(order)) < present, 0, np.nan)
    return {
        "transcript_id": ids,
        "gene_id": transcripts.gene_ids.take(transcripts.genes[order]),
        "length": sizes + unknown,
        "effective_length": effective + unknown,
        "count": counts,
        "fpkm": fpkm,
        "tpm": tpm,
    }


def normalised(counts: Array, effective_lengths: Array) -> tuple[Array, Array]:
    """Return the FPKM and the TPM for these counts. The million is of compatible fragments."""
    rates = counts / effective_lengths
    return rates * 1e9 / (counts.sum() or 1), rates * 1e6 / (rates.sum() or 1)
