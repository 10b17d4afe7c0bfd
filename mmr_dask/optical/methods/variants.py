"""What the jumps in a path of pairs say: where its alignments end, and which structural variants lie between."""

import itertools

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.methods.aligner import Candidate, Chain, Jump
from mmr_dask.optical.methods.reference import Errors

NEAR = 1_000_000  # bases by which a local variant may span more of the reference than of the molecule
# A smaller difference is no variant.
_LEAST_INDEL = 2000
_INDEL_SDS = 4


def candidate_of(confidence: float, path: Array, errors: Errors) -> Candidate:
    """Return a path of vertices as chains, which an indel does not break, and the jumps in and between them."""
    scale = float(np.median(path["scale"]))
    jumps = {}
    breaks = []
    for at in (np.flatnonzero(np.diff(path["partial"])) + 1).tolist():
        before = path[at - 1]
        after = path[at]
        ends = int(before["site"]), int(after["site"])
        advance = _advance(before, after)
        gained = round((after["offset"] - before["offset"]) / scale - advance)
        if not _is_near(before, after):
            jumps[at] = Jump("translocation", *ends, ".")
        elif before["reverse"] != after["reverse"]:
            jumps[at] = Jump("inversion", *ends, ".")
        elif advance <= 0:
            jumps[at] = Jump("duplication", *ends, gained)
        else:
            if abs(gained) >= max(_LEAST_INDEL, _INDEL_SDS * errors.sd(np.array(advance + min(gained, 0)))):
                jumps[at] = Jump("insertion" if gained > 0 else "deletion", *ends, abs(gained))
            continue
        breaks.append(at)
    bounds = [0, *breaks, len(path)]
    for start, at, end in zip(bounds, breaks, bounds[2:]):
        # A jump back shows a duplication only if the alignments on its two sides overlap on the reference.
        if jumps[at].kind == "duplication" and _advance(path[start], path[end - 1]) <= 0:
            jumps[at] = jumps[at]._replace(kind="translocation", size=".")
    far = [at for at, jump in jumps.items() if jump.kind == "translocation"]
    for start, end in itertools.pairwise(far):
        if _is_long_inversion(path, start, end):
            jumps[start] = jumps[start]._replace(kind="inversion")
            jumps[end] = jumps[end]._replace(kind="inversion")
    chains = [Chain(bool(part["reverse"][0]), part["label"], part["site"]) for part in np.split(path, breaks)]
    return Candidate(confidence, chains, list(jumps.values()))


def _advance(before: Array, after: Array) -> float:
    """Return the bases from one pair's site to another's, along the strand of the second."""
    return float(after["position"] - before["position"]) * (-1 if after["reverse"] else 1)


def _is_near(before: Array, after: Array) -> bool:
    return bool(abs(_advance(before, after)) <= after["offset"] - before["offset"] + NEAR)


def _is_long_inversion(path: Array, start: int, end: int) -> bool:
    """Return whether path[start:end] is the stretch of the reference between its two neighbours, reversed."""
    before, first, last, after = path[[start - 1, start, end - 1, end]]
    if not before["reverse"] == after["reverse"] != first["reverse"] == last["reverse"]:
        return False
    return bool(max(abs(last["position"] - before["position"]), abs(after["position"] - first["position"])) <= NEAR)
