"""A partition's reads as they wait in the scratch store, with what was chosen for them."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, group_by, offsets_of, take
from mmr_dask.alignments.placements import Placements, fixed_placements
from mmr_dask.alignments.rows import CHUNK_SHIFT, IN_CHUNK, Alignments, alignments_of
from mmr_dask.alignments.simple_reads import SimpleReads
from mmr_dask.candidates.finding import (
    Candidates,
)
from mmr_dask.candidates.placing import complex_placements
from mmr_dask.candidates.weights import ComplexWeights
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

_COPIES_OF_READS = 3


class Iteration(NamedTuple):
    """How many reads an iteration moved, and the objective after it."""

    moves: int
    objective: float


class ComplexReads(NamedTuple):
    """The rows and candidates of the reads that have more than one primary record a mate."""

    alignments: Alignments
    found: Candidates

    def store(self, scratch: Scratch) -> ArrayHandle:
        """Keep them in the scratch store until the choices are made."""
        flat = self.found._replace(pairs=self.found.pairs.reshape(-1))
        return scratch.put({"rows": self.alignments.rows, "cigars": self.alignments.cigars, **flat._asdict()})

    @classmethod
    def load(cls, handle: ArrayHandle) -> "ComplexReads":
        """Return what `store` kept."""
        arrays = handle.load()
        flat = Candidates(*(arrays[name] for name in Candidates._fields))
        return cls(alignments_of(arrays["rows"], arrays["cigars"]), flat._replace(pairs=flat.pairs.reshape(-1, 2)))


class DecidedPartition(NamedTuple):
    """The reads of one range of name hashes, and what the sweep tasks chose for them."""

    complex_reads: ArrayHandle
    simple_reads: ArrayHandle  # with any `weights`
    weights: ArrayHandle | None  # the ComplexWeights, if a tag of molecules was named
    received: ShuffleInput | None = None  # without it, each read stays at its first choice

    @property
    def memory(self) -> int:
        """The bytes that a task needs to patch or tally them."""
        return _COPIES_OF_READS * self.complex_reads.size

    def choices(self, found: Candidates) -> Array:
        """Return the final choice of each choice set; one that was not left to the objective keeps its first."""
        choices = found.choice_sets["choice"].copy()
        if self.received:
            choices[self.received.read("origins") & IN_CHUNK] = self.received.read("choices")
        return choices

    def posteriors(self, found: Candidates) -> Array | None:
        """Return the posterior of each candidate, if the objective gave any."""
        if not self.received or "posteriors" not in self.received.slices:
            return None
        decided = take(found.choice_sets, self.received.read("origins") & IN_CHUNK)
        posteriors = np.zeros(len(found.pairs), np.float32)
        posteriors[found.choice_sets["first"] + found.choice_sets["choice"]] = 1
        posteriors[expand_ranges(decided["first"], decided["count"])] = self.received.read("posteriors")
        return posteriors

    def placements(self, contig_starts: Array) -> Placements:
        """Return all the fragments, with the share of each of their candidates."""
        weights = None if self.weights is None else ComplexWeights(**self.weights.load())
        of_simple = 1 if weights is None else self.simple_reads.load("weights")["weights"]
        alignments, found = ComplexReads.load(self.complex_reads)
        fixed = fixed_placements(*SimpleReads.load([self.simple_reads]), contig_starts, of_simple)
        others = complex_placements(
            alignments, found, self.choices(found), self.posteriors(found), contig_starts, weights
        )
        return Placements.join([fixed, others])


def send_choices(
    scratch: Scratch, origins: Array, choices: Array, counts: Array, posteriors: Array | None
) -> ShuffleOutput:
    """Send choices, and any posteriors of their `counts` candidates, to the partitions that the reads came from."""
    order, partitions, offsets = group_by(origins >> CHUNK_SHIFT)
    arrays = {"origins": (origins[order], offsets), "choices": (choices[order], offsets)}
    if posteriors is not None:
        members = expand_ranges(offsets_of(counts)[order], counts[order])
        arrays["posteriors"] = (posteriors[members], offsets_of(counts[order])[offsets])
    return send(scratch, partitions, **arrays)
