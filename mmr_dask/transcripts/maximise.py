"""Expectation maximisation over equivalence classes."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, take_slices
from mmr_conversion.compiled.jit import kernel
from mmr_dask.abundance.grouping import components
from mmr_dask.transcripts.classes import Classes

MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-6  # of a count plus 10
_NEGLIGIBLE = 1e-100  # far smaller numbers are slow to multiply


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
