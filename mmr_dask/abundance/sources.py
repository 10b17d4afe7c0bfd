"""The sources of fragments, each of which has a rate. A source's key has its kind above its number."""

import numpy as np

from mmr_conversion.compiled.arrays import Array

KIND_SHIFT = 42
NUMBER = (1 << KIND_SHIFT) - 1
# The kinds 0 to 2 are the background's windows, by the strand of the transcript. A transcription unit has two sources
# beside its transcripts: its unspliced RNA, and the isoforms that the annotation lacks.
TRANSCRIPT, NASCENT, OTHER_ISOFORMS, COPY = range(3, 7)
FIRST_FEATURE = TRANSCRIPT << KIND_SHIFT


def of_kind(keys: Array, kind: int) -> slice:
    """Return where the sources of one kind lie among sorted keys."""
    return slice(*np.searchsorted(keys, [kind << KIND_SHIFT, kind + 1 << KIND_SHIFT]).tolist())
