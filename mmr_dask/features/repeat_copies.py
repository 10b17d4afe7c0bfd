"""Gathering the pieces in a file of repeats into copies."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.free_memory import return_free_memory
from mmr_dask.features.exons import Exons, narrowed
from mmr_dask.features.parsing.columns import flags, lengths_of
from mmr_dask.features.parsing.repeat_pieces import Pieces
from mmr_dask.formats.text import file_error, shown

_BATCH = 1 << 16
_DEEPEST_PART = 8  # levels of Parent; the limit ends a cycle
_LABELS = ("contigs", "subfamilies", "families", "classes")


class Copies(NamedTuple):
    """The copies in the order of their first lines, on the file's own contigs."""

    contig_names: pa.StringArray
    exons: Exons
    given_ids: pa.StringArray  # empty where the id is made from the place
    subfamilies: pa.DictionaryArray
    families: pa.DictionaryArray  # empty text where the file does not tell
    classes: pa.DictionaryArray

    @classmethod
    def none(cls) -> "Copies":
        """Return the copies of a run without a file of repeats."""
        texts = pa.array([], pa.string())
        labels = texts.dictionary_encode()
        return cls(texts, Exons.none(), texts, labels, labels, labels)

    def ids(self, numbers: Array) -> pa.StringArray:
        """Return the ids of these copies: the file's, or else ids such as AluY:chr1:101-400."""
        given = self.given_ids.take(numbers)
        is_given = lengths_of(given) > 0
        if is_given.all():
            return given
        exons = self.exons.take(numbers)
        bounds = [pa.array(positions).cast(pa.string()) for positions in (exons.firsts + 1, exons.lasts)]
        subfamilies = self.subfamilies.take(numbers).dictionary_decode()
        made = pc.binary_join_element_wise(
            pc.if_else(lengths_of(subfamilies) > 0, subfamilies, "repeat"),
            self.contig_names.take(exons.contigs),
            pc.binary_join_element_wise(*bounds, "-"),
            ":",
        )
        return pc.if_else(is_given, given, made) if is_given.any() else made

    def with_ids(self, numbers: Array, ids: pa.StringArray) -> "Copies":
        """Return the copies with these ids for those with these sorted numbers."""
        is_changed = np.zeros(self.exons.total, bool)
        is_changed[numbers] = True
        return self._replace(given_ids=pc.replace_with_mask(self.given_ids, pa.array(is_changed), ids))


def batches_below(count: int) -> Iterator[Array]:
    """Yield the numbers below `count` in batches, so that millions of copies never need much memory."""
    return (np.arange(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH))


def gather_copies(path: str, batches: Iterable[Pieces]) -> Copies:
    """Return the copies that the pieces make up. Pieces of one copy that overlap or touch become one."""
    # Each column is kept small, and let go as soon as it has been used.
    columns: dict[str, list[Any]] = {name: [] for name in Pieces._fields}
    for pieces in batches:
        starts, ends = narrowed(pieces.starts, pieces.ends)
        for name, column in pieces._replace(starts=starts, ends=ends)._asdict().items():
            columns[name].append(column.dictionary_encode() if name in _LABELS else column)
    if not columns["starts"]:
        raise file_error(path, "no repeats: it has only comments, headings, or genes without exon lines")

    def whole(name: str) -> Any:
        parts = columns.pop(name)
        joined = np.concatenate(parts) if isinstance(parts[0], np.ndarray) else pa.concat_arrays(parts)
        parts.clear()
        return_free_memory()
        return joined

    coded = whole("contigs")
    contigs = coded.indices.to_numpy()
    names = _topmost(path, whole("names"), whole("part_ids"))
    strands = whole("strands")
    is_alone = whole("is_alone")
    is_family = whole("may_be_family")
    if is_family.any() and _recur_apart(names.filter(is_family), contigs[is_family], strands[is_family]):
        subfamilies = pc.if_else(is_family, names, whole("subfamilies").dictionary_decode())
        columns["subfamilies"] = [subfamilies.dictionary_encode()]
        names = pc.if_else(is_family, "", names)
        is_alone |= is_family
    owners = _owners(names, contigs, is_alone, whole("continues"))
    starts = whole("starts")
    ends = whole("ends")
    if owners[-1] == len(owners) - 1:  # each piece is a copy
        exons = Exons(contigs, strands, np.arange(len(owners) + 1, dtype=np.int32), starts, ends)
        return Copies(coded.dictionary, exons, names, *map(whole, _LABELS[1:]))
    mains = _main_pieces(owners, starts, ends, whole("is_core"))
    exons = Exons(contigs[mains], strands[mains], *_united(owners, starts, ends))
    return Copies(coded.dictionary, exons, names.take(mains), *(whole(name).take(mains) for name in _LABELS[1:]))


def _recur_apart(names: pa.StringArray, contigs: Array, strands: Array) -> bool:
    """Return whether most of the names that recur do so on other contigs or strands, as no copy's pieces would."""
    codes = codes_of(names).astype(np.int64)
    places = np.bincount(np.unique(codes << 32 | contigs.astype(np.int64) << 2 | strands) >> 32)
    return bool(2 * np.count_nonzero(places > 1) > np.count_nonzero(np.bincount(codes) > 1))


def codes_of(texts: pa.StringArray) -> Array:
    """Return a number for each text that only equal texts share. The numbers count from 0 without gaps."""
    # Arrow's hash table for millions of texts is several times their size, so it gets them in groups.
    offsets = np.frombuffer(texts.buffers()[1], np.int32)[texts.offset : texts.offset + len(texts) + 1]
    groups = np.zeros(len(texts), np.uint8)
    if offsets[-1] > offsets[0]:
        letters = np.frombuffer(texts.buffers()[2], np.uint8)
        for back in (1, 2):
            groups += letters[np.maximum(offsets[1:] - back, 0)] * (np.diff(offsets) >= back)
    groups %= 8
    codes = np.empty(len(texts), np.int32)
    count = 0
    for group in range(8):
        is_member = groups == group
        coded = texts.filter(is_member).dictionary_encode()
        codes[is_member] = count + coded.indices.to_numpy()
        count += len(coded.dictionary)
    return codes


def _topmost(path: str, names: pa.StringArray, part_ids: pa.StringArray) -> pa.StringArray:
    """Return the names, with that of the whole copy for each part of a part."""
    is_part = (lengths_of(part_ids) > 0) & flags(pc.not_equal(part_ids, names))
    if not is_part.any():
        return names
    parts = part_ids.filter(is_part)
    parents = names.filter(is_part)
    for _ in range(_DEEPEST_PART):
        found = pc.index_in(names, parts)
        if found.null_count == len(found):
            return names
        names = pc.coalesce(parents.take(found), names)
    raise file_error(path, f"the Parent attributes form a cycle at {shown(parts.take(found.drop_null())[0].as_py())}")


def _owners(names: pa.StringArray, contigs: Array, is_alone: Array, continues: Array) -> Array:
    """Return each piece's copy, numbered in order of first appearance."""
    lines = np.cumsum(~continues, dtype=np.int32)
    if is_alone.all():
        return lines - 1
    codes = codes_of(names)
    if codes.max() + 1 == len(codes):
        return np.arange(len(codes), dtype=np.int32)
    keys = np.where(is_alone, -lines, codes.astype(np.int64) * (int(contigs.max()) + 1) + contigs)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    opens = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    is_first = np.zeros(len(keys), bool)
    is_first[order[opens]] = True
    keys[order] = np.repeat(np.cumsum(is_first)[order[opens]] - 1, np.diff(opens, append=len(keys)))
    return keys


def _main_pieces(owners: Array, starts: Array, ends: Array, is_core: Array) -> Array:
    """Return for each copy the piece that describes it: the longest, of the core if it has one, then the leftmost."""
    mains = np.empty(owners.max() + 1, np.int64)
    mains[owners] = np.arange(len(owners))
    rivals = np.flatnonzero(np.bincount(owners)[owners] > 1)
    merits = ends[rivals] - starts[rivals] + is_core[rivals] * (1 << 32)
    rivals = rivals[np.lexsort((starts[rivals], -merits, owners[rivals]))]
    winners = rivals[np.diff(owners[rivals], prepend=-1) > 0]
    mains[owners[winners]] = winners
    return mains


def _united(owners: Array, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Return the offsets of each copy's pieces, and their starts and ends, once those that meet are joined."""
    # Sorted apart, starts and ends still give the same union.
    starts = starts[np.lexsort((starts, owners))]
    ends = ends[np.lexsort((ends, owners))]
    firsts = offsets_of(np.bincount(owners))
    is_edge = np.ones(len(starts) + 1, bool)
    is_edge[1:-1] = starts[1:] > ends[:-1]
    is_edge[firsts] = True
    return np.cumsum(is_edge)[firsts] - 1, starts[is_edge[:-1]], ends[is_edge[1:]]
