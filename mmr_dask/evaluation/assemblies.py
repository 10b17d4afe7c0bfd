"""How well assembled transcripts agree with annotated ones. Strands are ignored."""

import bisect
from typing import Any, NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_dask.evaluation.error_profiles import ratio
from mmr_dask.features.annotation import Annotation

LEVELS = ("exons", "introns", "transcripts")
_OPEN = -1  # reads cannot tell where a transcript starts or ends, so those ends are not compared
Span = tuple[int, int]


class Features(NamedTuple):
    """The distinct features of spliced transcripts, in the order of LEVELS; and the unspliced transcripts, sorted."""

    spliced: tuple[set[Any], ...]
    unspliced: list[Span]


def features_of(genes: Annotation | None, contig_starts: Array) -> Features:
    """Return the distinct exons, introns and transcripts of an annotation, in genome positions."""
    exons: set[Span] = set()
    introns: set[Span] = set()
    chains: set[tuple[Span, ...]] = set()
    unspliced: set[Span] = set()
    if genes:
        starts, ends = (positions.tolist() for positions in genes.exons.along(contig_starts))
        for first, last in zip(genes.exons.offsets[:-1].tolist(), genes.exons.offsets[1:].tolist()):
            chain = tuple((ends[i], starts[i + 1]) for i in range(first, last - 1) if ends[i] < starts[i + 1])
            if chain:
                exons.update(zip((_OPEN, *(end for _, end in chain)), (*(start for start, _ in chain), _OPEN)))
                introns.update(chain)
                chains.add(chain)
            else:
                unspliced.add((starts[first], ends[last - 1]))
    return Features((exons, introns, chains), sorted(unspliced))


def compare(predicted: Features, annotated: Features) -> dict[str, Any]:
    """Return, for each of LEVELS, the numbers of features and the precision, recall and F-score of `predicted`."""
    scores = {}
    for level, ours, theirs in zip(LEVELS, predicted.spliced, annotated.spliced):
        correct = found = len(ours.intersection(theirs))
        ours_in_all = len(ours)
        theirs_in_all = len(theirs)
        if level != "introns":
            correct += _matched(predicted.unspliced, annotated.unspliced)
            found += _matched(annotated.unspliced, predicted.unspliced)
            ours_in_all += len(predicted.unspliced)
            theirs_in_all += len(annotated.unspliced)
        scores[level] = {
            "predicted": ours_in_all,
            "annotated": theirs_in_all,
            "precision": ratio(correct, ours_in_all),
            "recall": ratio(found, theirs_in_all),
            "f_score": ratio(2 * correct * found, correct * theirs_in_all + found * ours_in_all or theirs_in_all),
        }
    return scores


def _matched(spans: list[Span], others: list[Span]) -> int:
    """Return how many of `spans` share with one of `others` at least 80% of the longer."""
    matched = 0
    for start, end in spans:
        low = bisect.bisect_left(others, (start - (end - start) // 4,))
        high = bisect.bisect_left(others, (end,))
        matched += any(
            5 * (min(end, other_end) - max(start, other)) >= 4 * max(end - start, other_end - other)
            for other, other_end in others[low:high]
        )
    return matched
