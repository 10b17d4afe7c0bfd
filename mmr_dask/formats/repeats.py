"""The copies of repeats, as arrays that fit the alignments' contigs."""

import dataclasses

import numpy as np
import pyarrow as pa

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.formats.columns import lengths_of, read_rows
from mmr_dask.formats.contigs import ABSENT, contig_numbers, warn
from mmr_dask.formats.layouts import Format, is_heading, recognise
from mmr_dask.formats.read_once import ReadOnce
from mmr_dask.formats.repeat_copies import Copies, codes_of, distinct_ids, gather_copies
from mmr_dask.formats.repeat_pieces import pieces_of
from mmr_dask.formats.text import file_error, line_error, lines_of, shown

# No transposable element comes near this length, so pieces that lie further apart share a name by mistake.
_WIDEST_GAP = 1_000_000


@dataclasses.dataclass(frozen=True)
class Repeats:
    """Copy i has the pieces exon_offsets[i] to exon_offsets[i + 1]: at least one, sorted, not overlapping."""

    ids: pa.StringArray  # all different
    subfamilies: pa.StringArray
    families: pa.StringArray  # empty text where the file does not tell
    classes: pa.StringArray
    contigs: Array  # the header's numbers
    strands: Array  # 0 unknown, 1 plus, 2 minus
    exon_offsets: Array
    exon_starts: Array  # 0-based and half-open, on the contig
    exon_ends: Array
    absent: int  # the copies on contigs that the header lacks

    def exons_along(self, contig_starts: Array) -> tuple[Array, Array]:
        """Return the starts and the ends of the pieces, along contigs that begin at `contig_starts`."""
        offsets = np.repeat(contig_starts[self.contigs], np.diff(self.exon_offsets))
        return offsets + self.exon_starts, offsets + self.exon_ends


def read_repeats(path: str, header: Header) -> Repeats:
    """Return the copies in a file of repeats, fitted to the contigs of `header`. A cohort reads the file once."""
    return _read_repeats(path, header)


@ReadOnce
def _read_repeats(path: str, header: Header) -> Repeats:
    copies = _read_copies(path)
    pa.default_memory_pool().release_unused()
    return _fitted(path, copies, header)


def _read_copies(path: str) -> Copies:
    layout, texts = recognise(path)
    if layout is None:
        for number, line in lines_of(texts):
            if not is_heading(line):
                formats = "RepeatMasker's .out, UCSC's rmsk table, GTF, GFF or BED"
                advice = "start the line with # if it is a comment"
                raise line_error(path, number, f"expected a line of {formats} but found {shown(line)}; {advice}")
        raise file_error(path, "no repeats: it has only comments and headings")
    copies = gather_copies(path, filter(None, map(pieces_of, read_rows(path, layout, texts))))
    # BED's fourth column may name the subfamily or the copy.
    names = copies.subfamilies
    if layout.format is Format.BED and lengths_of(names).all() and codes_of(names).max() + 1 == len(names):
        copies.ids = names
    else:
        copies.ids = distinct_ids(path, copies)
    _warn_of_wide_gaps(path, copies)
    return copies


def _warn_of_wide_gaps(path: str, copies: Copies) -> None:
    is_wide = copies.starts[1:] - copies.ends[:-1] > _WIDEST_GAP
    is_wide[copies.offsets[1:-1] - 1] = False
    if is_wide.any():
        wide = np.unique(np.searchsorted(copies.offsets, np.flatnonzero(is_wide), "right") - 1)
        warn(
            path,
            f"copies with pieces over {_WIDEST_GAP:,} bases apart: {len(wide):,} (the first is "
            f"{shown(copies.ids[wide[0]].as_py())}); does each copy have a transcript_id or ID of its own?",
        )


def _fitted(path: str, copies: Copies, header: Header) -> Repeats:
    """Return the copies on the header's contigs, clipped to their lengths."""
    names = copies.contig_names.to_pylist()
    numbers = contig_numbers(path, dict(zip(names, np.bincount(copies.contigs).tolist())), header, "copies")
    contigs = np.array([numbers[name] for name in names], np.int64)[copies.contigs]
    is_absent = contigs == ABSENT
    lengths = np.where(is_absent, 0, np.array(header.lengths, np.int64)[contigs])
    is_beyond = ~is_absent & (copies.ends[copies.offsets[1:] - 1] > lengths)
    lengths = np.repeat(lengths, np.diff(copies.offsets))
    is_inside = copies.starts < lengths
    if not is_inside.any():
        raise file_error(path, "every copy lies past the end of its contig; is it for another assembly?")
    if is_beyond.any():
        warn(
            path,
            f"copies that run past the end of their contig, and are clipped or left out: {is_beyond.sum():,} (the "
            f"first is {shown(copies.ids[is_beyond.argmax()].as_py())}); is the file for another assembly?",
        )
    counts = np.add.reduceat(is_inside, copies.offsets[:-1], dtype=np.int32)
    is_kept = counts > 0
    if not is_kept.all():
        for column in ("ids", "subfamilies", "families", "classes"):
            setattr(copies, column, getattr(copies, column).filter(is_kept))
            pa.default_memory_pool().release_unused()
    return Repeats(
        ids=copies.ids,
        subfamilies=copies.subfamilies,
        families=copies.families,
        classes=copies.classes,
        contigs=contigs[is_kept],
        strands=copies.strands[is_kept],
        exon_offsets=offsets_of(counts[is_kept]),
        exon_starts=copies.starts[is_inside],
        exon_ends=np.minimum(copies.ends, lengths, out=lengths)[is_inside],
        absent=int(is_absent.sum()),
    )
