"""How likely each candidate is before coverage is looked at."""

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.constants import UNALIGNED_BASE
from mmr_dask.abundance.introns import Introns, shapes_of
from mmr_dask.alignments.fragment_lengths import STEPS_AN_OCTAVE, FragmentLengths
from mmr_dask.objectives.base import Multimappers

# Only where the library has too few pairs to learn from.
FRAGMENT_ALLOWANCE = 400
FRAGMENT_SCALE = 30
STEP = 0.125  # of the logarithm, so that more reads are alike and can be treated as one


def log_priors(
    multimappers: Multimappers, edit_rate: float, fragments: FragmentLengths | None, introns: Introns
) -> Array:
    """Return each candidate's log prior, relative to the likeliest of its choice set."""
    # An edit is one of three wrong bases.
    log_edit = np.log(edit_rate / 3 / (1 - edit_rate))
    candidates = multimappers.candidates
    priors = candidates["edits"] * log_edit + candidates["unaligned"] * np.log(UNALIGNED_BASE)
    excess = np.maximum(2 ** (np.arange(32 * STEPS_AN_OCTAVE) / STEPS_AN_OCTAVE) - FRAGMENT_ALLOWANCE, 0)
    densities = np.exp(fragments.log_density) if fragments else 1 / (1 + excess / FRAGMENT_SCALE)
    own = np.zeros(len(candidates))
    priors += np.log(shapes_of(multimappers.blocks, multimappers.block_offsets, introns, densities, own)[0] + 1e-300)
    best = np.maximum.reduceat(priors, multimappers.candidate_offsets[:-1])
    return np.rint((priors - np.repeat(best, multimappers.choice_sets["count"])) / STEP) * STEP
