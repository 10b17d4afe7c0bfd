"""The chance that a read's true alignment is not among those that the aligner listed."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.constants import IMAGINED_READS, OVERHANG, UNLISTED
from mmr_dask.alignments.defects import UNKNOWN_EDITS
from mmr_dask.alignments.multimappers import Multimappers, UniqueReads

_RATE_STEPS = 512
_LONGEST_CLIP = 3 * OVERHANG  # longer ones count as this long
_SURE = slice(_LONGEST_CLIP // 2, _LONGEST_CLIP)  # aligners seldom miss a junction with so many bases beyond it


class Doubts(NamedTuple):
    """What the unique reads show of the aligner's misses."""

    edit_tail: Array  # for each rate of edits, the share of the reads that have it or a higher one
    shape_tail: Array  # for each step of a shape's chance, the share of the reads that have it or a lower one
    hidden_junctions: Array  # for each length of a clip, the chance that it hides a junction

    @classmethod
    def of(cls, reads: UniqueReads, shapes: Array) -> "Doubts":
        """Take the reads, and the chances of their shapes.

        Junctions fall evenly along reads, so those that are missing near a read's ends were clipped instead.
        """
        known = reads.defects["edits"] != UNKNOWN_EDITS
        edit_tail = _tail(_rate_steps(reads.defects["edits"][known], reads.bases[known]))
        spliced = reads.blocks["spliced"]
        overhangs = _histogram(reads.blocks["length"][spliced != np.append(spliced, 0)[1:]])
        clips = _histogram(reads.defects["clip"])
        chances = np.maximum(overhangs[_SURE].mean() - overhangs, 0) / (clips + 1)
        chances[0] = 0
        chances[_SURE.start :] = 0
        # A longer clip is no likelier to be harmless.
        return cls(
            edit_tail, _tail(_chance_steps(shapes)), np.minimum(np.maximum.accumulate(chances), 1 - 1 / IMAGINED_READS)
        )

    def unlisted_odds(self, reads: Multimappers, shapes: Array, company: Array) -> Array:
        """Return each read's odds of an unlisted place, given its shape's chance and its `company`.

        That is the number of other reads at its listed places, divided by the share of all reads that have any.
        """
        bases = reads.candidate_bases
        longest = np.maximum.reduceat(bases, reads.candidate_offsets[:-1])
        tail = self.edit_tail[_rate_steps(np.maximum(reads.choice_sets["edits"], 0), longest)]
        tail *= self.shape_tail[_chance_steps(shapes)]
        odds = UNLISTED * np.maximum(reads.choice_sets["count"] / 2, 1) * (1 + 1 / company) / tail
        return odds + reads.choice_sets["has_unlisted_tie"]

    def right_ends(self, reads: Multimappers) -> Array:
        """Return for each candidate the chance that no clip hides a junction, and with it the true position."""
        return 1 - self.hidden_junctions[np.minimum(reads.candidates["clip"], _LONGEST_CLIP)]


def _rate_steps(edits: Array, bases: Array) -> Array:
    return np.minimum(edits.astype(np.int64) * _RATE_STEPS // np.maximum(bases, 1), _RATE_STEPS - 1)


def _chance_steps(chances: Array) -> Array:
    return np.clip(-np.log(np.maximum(chances, 1e-30)), 0, _RATE_STEPS - 1).astype(np.int64)


def _tail(steps: Array) -> Array:
    counts = np.bincount(steps, minlength=_RATE_STEPS)
    return (np.cumsum(counts[::-1])[::-1] + IMAGINED_READS) / (len(steps) + IMAGINED_READS)


def _histogram(lengths: Array) -> Array:
    return np.bincount(np.minimum(lengths, _LONGEST_CLIP), minlength=_LONGEST_CLIP + 1)
