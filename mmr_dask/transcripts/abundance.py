"""Maximum-likelihood abundances, by expectation maximisation."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.abundance.grouping import components
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.classes import Classes
from mmr_dask.transcripts.compatibility import classify
from mmr_dask.transcripts.maximise import MAX_ITERATIONS, maximise
from mmr_dask.transcripts.models import Models

_OVERHANG_CHANCE = 0.1


def estimate_counts(fragments: Chains, models: Models, lengths: Lengths, iterations: int = MAX_ITERATIONS) -> Array:
    """Return the expected number of the fragments that come from each transcript."""
    classes = classify(fragments, models)
    return maximise(classes, _chances(classes, models, lengths), models.total, iterations)


class Competition:
    """Transcripts that share fragments, with counts that are estimated again whenever some are removed."""

    def __init__(self, fragments: Chains, models: Models, lengths: Lengths, is_in: Array) -> None:
        self.is_in = is_in.copy()
        self.counts = np.zeros(models.total)
        self._classes = classify(fragments, models)
        self._chances = _chances(self._classes, models, lengths)
        self._transcripts = self._classes.transcripts
        self._owners = np.repeat(np.arange(len(self._classes.weights)), np.diff(self._classes.offsets))
        leaders = self._transcripts[self._classes.offsets[:-1]]
        self._groups = components(models.total, leaders[self._owners], self._transcripts)
        self._estimate(self.is_in)

    def remove(self, transcripts: Array) -> None:
        """Take these transcripts out, and share their fragments among the rest."""
        self.is_in[transcripts] = False
        self.counts[transcripts] = 0
        self._estimate(self.is_in & np.isin(self._groups, self._groups[transcripts]))

    def _estimate(self, wanted: Array) -> None:
        entries = np.flatnonzero(wanted[self._transcripts])
        owners, sizes = np.unique(self._owners[entries], return_counts=True)
        classes = Classes(self._classes.entries[entries], offsets_of(sizes), self._classes.weights[owners])
        self.counts[wanted] = maximise(classes, self._chances[entries], len(wanted))[wanted]


def _chances(classes: Classes, models: Models, lengths: Lengths) -> Array:
    """Return each entry's chance of its fragment given its transcript, up to a factor for each class."""
    sizes = models.lengths
    transcripts = classes.transcripts
    of_pairs = lengths.probabilities[classes.lengths] / lengths.fitting(sizes)[transcripts]
    return (
        np.where(classes.lengths > 0, of_pairs, 1)
        * _OVERHANG_CHANCE**classes.overhangs
        / lengths.effective(sizes)[transcripts]
    )
