"""The repeat copies of a file in any of its formats."""

from collections import Counter

import numpy as np

from mmr_dask.features.parsing.columns import lengths_of, read_rows
from mmr_dask.features.parsing.layouts import Format, is_heading, recognise
from mmr_dask.features.parsing.repeat_ids import with_distinct_ids
from mmr_dask.features.parsing.repeat_pieces import SIGNS_OF_GENES, pieces_of
from mmr_dask.features.repeat_copies import Copies, gather_copies
from mmr_dask.formats.text import file_error, line_error, lines_of, shown, warn

# No transposable element comes near this length, so pieces that lie further apart share a name by mistake.
_WIDEST_GAP = 1_000_000


def read_copies(path: str, ignored: Counter[str]) -> Copies:
    """Return the copies in a file of repeats. `ignored` gains the unused lines by their type."""
    layout, texts = recognise(path)
    if layout is None:
        for number, line in lines_of(texts):
            if not is_heading(line):
                formats = "RepeatMasker's .out, UCSC's rmsk table, GTF, GFF, BED or SAF"
                advice = "start the line with # if it is a comment"
                raise line_error(path, number, f"expected a line of {formats} but found {shown(line)}; {advice}")
        raise file_error(path, "no repeats: it has only comments and headings")
    copies = gather_copies(path, filter(None, (pieces_of(rows, ignored) for rows in read_rows(path, layout, texts))))
    if any(kind.lower() in SIGNS_OF_GENES for kind in ignored):
        warn(path, f"it has genes too, whose lines are no repeats and are left out: {ignored.total():,}")
    # BED's fourth column may name the subfamily or the copy.
    names = copies.subfamilies.dictionary
    if layout.format in (Format.BED, Format.SAF) and len(names) == copies.exons.total and lengths_of(names).all():
        copies = copies._replace(given_ids=copies.subfamilies.dictionary_decode())
    else:
        copies = with_distinct_ids(path, copies)
    _warn_of_wide_gaps(path, copies)
    return copies


def _warn_of_wide_gaps(path: str, copies: Copies) -> None:
    exons = copies.exons
    is_wide = exons.starts[1:] > exons.ends[:-1] + _WIDEST_GAP
    is_wide[exons.offsets[1:-1] - 1] = False
    if is_wide.any():
        wide = np.unique(np.searchsorted(exons.offsets, np.flatnonzero(is_wide), "right") - 1)
        warn(
            path,
            f"copies with pieces over {_WIDEST_GAP:,} bases apart: {len(wide):,} (the first is "
            f"{shown(copies.ids(wide[:1])[0].as_py())}); does each copy have a transcript_id or ID of its own?",
        )
