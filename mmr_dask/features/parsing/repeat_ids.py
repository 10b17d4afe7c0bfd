"""Giving each repeat copy an id that no other has."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.hashing import hash_text
from mmr_dask.features.repeat_copies import Copies, batches_below, codes_of
from mmr_dask.formats.text import shown, warn

_WORD = 8  # bytes that `hash_text` may read before a text's end


def with_distinct_ids(path: str, copies: Copies) -> Copies:
    """Return the copies with _dup1 and so on after any id that recurs."""
    # Millions of ids would fill the memory, so their hashes stand in for them.
    hashes = np.empty(copies.exons.total, np.int64)
    for numbers in batches_below(len(hashes)):
        hashes[numbers] = _hashes_of(copies.ids(numbers))
    taken = np.sort(hashes)
    shared = np.flatnonzero(np.isin(hashes, taken[1:][taken[1:] == taken[:-1]]))
    codes = codes_of(copies.ids(shared)) if len(shared) else shared
    # Numbered by place, the ids are the same for any order of the lines.
    exons = copies.exons.take(shared)
    order = np.lexsort((exons.strands, exons.firsts, pc.rank(copies.contig_names).to_numpy()[exons.contigs], codes))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    later = shared[ranks > 0]
    if not len(later):
        return copies
    suffix = "_dup"
    while True:
        renamed = pc.binary_join_element_wise(copies.ids(later), pa.array(ranks[ranks > 0]).cast(pa.string()), suffix)
        new = _hashes_of(renamed)
        if np.array_equal(np.searchsorted(taken, new), np.searchsorted(taken, new, "right")):
            break
        suffix = "_" + suffix
    example = shown(renamed[0].as_py())
    warn(path, f"copies renamed because another has their id: {len(later):,} (the first to {example})")
    return copies.with_ids(later, renamed)


def _hashes_of(texts: pa.StringArray) -> Array:
    offsets = offsets_of(pc.binary_length(texts).to_numpy()) + _WORD
    letters = np.zeros(offsets[-1], np.uint8)
    first = np.frombuffer(texts.buffers()[1], np.int32)[texts.offset]
    letters[_WORD:] = np.frombuffer(texts.buffers()[2], np.uint8)[first : first + len(letters) - _WORD]
    hashes = np.empty(len(texts), np.int64)
    _hash_texts(letters, offsets, hashes)
    return hashes


@kernel
def _hash_texts(letters: Array, offsets: Array, hashes: Array) -> None:
    for i in range(len(hashes)):
        hashes[i] = hash_text(letters, offsets[i], offsets[i + 1], 0, 0)[0]
