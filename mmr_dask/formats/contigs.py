"""Matching the contigs that a text file names with those of the alignments."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.formats.text import file_error, shown, warn

ABSENT = -1
_STRAY = 0.05  # of the features and of the genome, on the contigs that match


def match_contigs(path: str, names: Sequence[str], header: Header, things: str) -> Array:
    """Return the header's number for each of the contigs' names, or ABSENT.

    `things` is what messages call the items that lie on them, such as "transcripts".
    """
    numbers = contig_numbers(path, Counter(names), header, things)
    return np.array([numbers[name] for name in names], np.int64)


def contig_numbers(path: str, counts: Mapping[str, int], header: Header, things: str) -> dict[str, int]:
    """Return the header's number, or ABSENT, for each contig of `counts`, which tells how many `things` lie on it."""
    numbers = {name: header.contig_ids.get(name, ABSENT) for name in counts}
    # Letter case is ignored only where that leaves no doubt on either side.
    ours = Counter(map(str.lower, counts))
    theirs = Counter(map(str.lower, header.names))
    by_lower = {name.lower(): number for number, name in enumerate(header.names)}
    numbers |= {name: by_lower[name.lower()] for name in counts if ours[name.lower()] == theirs[name.lower()] == 1}
    absent = [name for name in counts if numbers[name] == ABSENT]
    matched = set(numbers.values()) - {ABSENT}
    twins = _twins(absent, (name for number, name in enumerate(header.names) if number not in matched))
    if not matched:
        raise file_error(path, f"none of its contigs is in the alignments: {_contrast(absent, twins, header.names)}")
    # GENCODE and Ensembl give scaffolds the same names, but not chromosomes.
    misnamed_bases = sum(header.lengths[header.contig_ids[twin]] for twin in twins.values())
    matched_bases = sum(header.lengths[number] for number in matched)
    lost = sum(counts[name] for name in absent)
    total = sum(counts.values())
    # RefSeq's names and Ensembl's have nothing in common, but may share an organelle's or a scaffold's.
    is_stray = matched_bases < _STRAY * sum(header.lengths) and lost > (1 - _STRAY) * total
    if is_stray or (twins and misnamed_bases >= matched_bases):
        raise file_error(path, f"its main contigs are not in the alignments: {_contrast(absent, twins, header.names)}")
    if absent:
        examples = ", ".join(map(shown, absent[:3]))
        if len(absent) > 3:
            examples += ", ..."
        warn(
            path,
            f"contigs that are not in the alignments: {len(absent):,} of {len(counts):,} "
            f"({examples}); {things} left out: {lost:,} of {total:,}",
        )
    return numbers


def _twins(absent: Sequence[str], unmatched: Iterable[str]) -> dict[str, str]:
    """Return the alignments' name for each absent contig whose name differs from it only by chr."""
    by_bare_name = {name.lower().removeprefix("chr"): name for name in unmatched}
    twins = {name: by_bare_name.get(name.lower().removeprefix("chr")) for name in absent}
    return {name: twin for name, twin in twins.items() if twin}


def _contrast(absent: Sequence[str], twins: dict[str, str], theirs: Sequence[str]) -> str:
    if not theirs:
        return f"it has {shown(absent[0])}, and they have no contigs"
    our, their = next(iter(twins.items()), (absent[0], theirs[0]))
    return f"it has {shown(our)} where they have {shown(their)}; rename them, or use the file made for that reference"
