"""Maximum-likelihood abundances, by expectation maximisation."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, offsets_of, take_slices
from mmr_conversion.compiled.jit import kernel
from mmr_dask.transcripts.compatibility import Classes, classify
from mmr_dask.transcripts.fragments import Fragments
from mmr_dask.transcripts.grouping import components
from mmr_dask.transcripts.lengths import Lengths
from mmr_dask.transcripts.models import Models

MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-6  # of a count plus 10
_OVERHANG_CHANCE = 0.1
_NEGLIGIBLE = 1e-100  # far smaller numbers are slow to multiply


def estimate_counts(fragments: Fragments, models: Models, lengths: Lengths, iterations: int = MAX_ITERATIONS) -> Array:
    """Return the expected number of the fragments that come from each transcript."""
    classes = classify(fragments, models)
    return maximise(classes, _chances(classes, models, lengths), models.total, iterations)


class Competition:
    """Transcripts that share fragments, with counts that are estimated again whenever some are removed."""

    def __init__(self, fragments: Fragments, models: Models, lengths: Lengths, is_in: Array) -> None:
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


def maximise(classes: Classes, chances: Array, total: int, iterations: int = MAX_ITERATIONS) -> Array:
    """Share out the classes' weights among `total` sources, given each entry's chance of making such a fragment."""
    leaders = classes.transcripts[classes.offsets[:-1]]
    sizes = np.diff(classes.offsets)
    # Transcripts that share fragments converge on their own, whatever else the task holds.
    roots = components(total, np.repeat(leaders, sizes), classes.transcripts)
    members, groups, member_offsets = group_by(roots)
    order = group_by(roots[leaders])[0]
    class_offsets = np.searchsorted(roots[leaders[order]], np.append(groups, total))
    chances = take_slices(chances, classes.offsets[order], sizes[order])
    classes = classes.take(order)
    counts = np.ones(total)
    unpacked = classes._replace(entries=classes.transcripts)  # the kernel needs only each entry's transcript
    _maximise(unpacked, chances, class_offsets, members, member_offsets, iterations, counts, np.empty(total))
    return counts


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


@kernel
def _maximise(
    classes: Classes,
    chances: Array,
    class_offsets: Array,
    members: Array,
    member_offsets: Array,
    iterations: int,
    counts: Array,
    expected: Array,
) -> None:
    transcripts = classes.entries
    for group in range(len(member_offsets) - 1):
        for _ in range(iterations):
            for at in range(member_offsets[group], member_offsets[group + 1]):
                expected[members[at]] = 0
            for i in range(class_offsets[group], class_offsets[group + 1]):
                total = 0.0
                for at in range(classes.offsets[i], classes.offsets[i + 1]):
                    total += counts[transcripts[at]] * chances[at]
                scale = classes.weights[i] / total
                for at in range(classes.offsets[i], classes.offsets[i + 1]):
                    expected[transcripts[at]] += counts[transcripts[at]] * chances[at] * scale
            has_converged = True
            for at in range(member_offsets[group], member_offsets[group + 1]):
                member = members[at]
                has_converged &= abs(expected[member] - counts[member]) <= _TOLERANCE * (counts[member] + 10)
                counts[member] = expected[member] if expected[member] > _NEGLIGIBLE else 0
            if has_converged:
                break


def normalised(counts: Array, effective_lengths: Array) -> tuple[Array, Array]:
    """Return the FPKM and the TPM for these counts. The million is of compatible fragments."""
    rates = counts / effective_lengths
    return rates * 1e9 / (counts.sum() or 1), rates * 1e6 / (rates.sum() or 1)
