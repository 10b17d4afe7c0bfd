"""What the likelihood has learnt from a sample."""

from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.objectives.likelihood.levels import Profile
from mmr_dask.objectives.likelihood.tiles import FAR_REACHES, FAR_TILE, INNER_REACH, OUTER_REACH, TILE

# The windows among which learning divides the weight. A facing one is on the opposite strand, from the block onwards.
NEAR_WINDOWS = tuple(
    (kind, reach) for reach in (INNER_REACH, OUTER_REACH) for kind in ("same_strand", "opposite_strand", "facing")
)
WINDOW_NAMES = (
    *(f"{kind}_{reach * TILE}" for kind, reach in NEAR_WINDOWS),
    *(f"both_strands_{reach * FAR_TILE}" for reach in FAR_REACHES),
    "genome",
    "stack",
)
# An annotation that lacks this share of what is expressed has no say against the places that it lacks.
INCOMPLETE = 0.1
LEAST_OUTSIDE_FACTOR = 0.1


class AnnotationFit(NamedTuple):
    """How well an annotation describes the sample."""

    pooling: float = 0.0  # the power of a feature's coverage in a weight; the window's has the rest
    unannotated: float = 1.0  # the share of what is expressed that the annotation lacks
    silent: float = 0.0  # the share of features without unique reads

    @property
    def outside_factor(self) -> float:
        """The factor of a candidate outside the annotation, unless unique reads vouch for its place."""
        return min(max(self.unannotated / INCOMPLETE, LEAST_OUTSIDE_FACTOR), 1.0)


class Model(NamedTuple):
    """The parameters of the likelihood, and of the doubt that any candidate is right."""

    reads: int  # the unique reads that it was learnt from
    window_weights: Array  # one for each of WINDOW_NAMES
    profile: Profile
    genome_weight: float  # the part of the weight that the profile leaves to the genome's mean
    background: float  # the level that every place has
    typical_level: float
    edit_rate: float
    fragment_length: float  # that of a read, if there are no pairs
    read_mass: float
    is_spliced: bool
    annotation: AnnotationFit | None
    edit_rate_tail: Array  # for each rate of edits, the share of unique reads that have it or a higher one
    hidden_junctions: Array  # for each length of a leading clip, the chance that it hides a junction

    def describe(self) -> dict[str, Any]:
        """Return the entry of --stats."""
        annotation = None
        if self.annotation is not None:
            annotation = {name: round(value, 4) for name, value in self.annotation._asdict().items()}
        return {
            "unique_reads": self.reads,
            "spliced": self.is_spliced,
            "edit_rate": round(self.edit_rate, 6),
            "typical_coverage": round(self.typical_level, 3),
            "window_weights": dict(zip(WINDOW_NAMES, np.round(self.window_weights, 4).tolist())),
            "annotation": annotation,
        }
