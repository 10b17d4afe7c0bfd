"""The lines of each format of repeats, as one kind of table: the pieces of copies."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array
from mmr_dask.features.parsing import bed
from mmr_dask.features.parsing.attributes import read_attributes
from mmr_dask.features.parsing.columns import Rows, flags, lengths_of
from mmr_dask.features.parsing.layouts import Format

# In GTF these repeat what the exon lines say. In GFF3, region and chromosome stand for a whole contig.
_NO_PIECES = pa.array(["gene", "transcript", "cds", "start_codon", "stop_codon", "region", "chromosome"])
# A file with these has genes too, to which its exons and the other types below belong.
SIGNS_OF_GENES = ("mrna", "protein")
_OF_GENES = pa.array([*SIGNS_OF_GENES, "five_prime_utr", "three_prime_utr", "intron"])
_RNAS = r"rna$|gene$|transcript$|exon$"
_SQUIRE_NAME = r"^[^|]+\|\d+\|\d+\|([^:|]+):([^:|]+):([^:|]+)\|.*"
_KEYS = {
    "copy": ("transcript_id", "locus", "tegroup"),
    "alias": ("alias",),
    "in_consensus": ("tstart",),
    "id": ("id",),
    "parent": ("parent",),
    "subfamily": ("intmodel", "repname", "gene_id", "name"),
    "target": ("target",),
    "family": ("family_id", "repfamily"),
    "class": ("class_id", "repclass"),
    "classification": ("classification", "class"),
    "region": ("generegion",),
}


class Pieces(NamedTuple):
    """Columns with an entry for each piece of a copy. The texts are empty where the file does not tell."""

    contigs: pa.StringArray
    starts: Array  # 0-based and half-open
    ends: Array
    strands: Array
    names: pa.StringArray  # of the piece's copy
    is_alone: Array  # whether its line alone is the copy; otherwise the name gathers the pieces
    continues: Array  # whether it is from the same line as the piece before
    is_core: Array  # whether the piece, however short, tells the subfamily of its copy
    subfamilies: pa.StringArray
    families: pa.StringArray
    classes: pa.StringArray
    may_be_family: Array  # whether its name is a bare ID, which some programs give to all copies of a subfamily
    part_ids: pa.StringArray  # the own ID of a GFF3 line whose name is that of its Parent


def pieces_of(rows: Rows, ignored: Counter[str]) -> Pieces | None:
    """Return the pieces in some rows of any format, or None. `ignored` gains the other lines by their type."""
    if rows.layout.format is Format.GFF:
        rows = _without_genes(rows, ignored)
        return _of_gff(rows) if len(rows.numbers) else None
    if rows.layout.format in (Format.BED, Format.SAF):
        return _of_bed(rows)
    if rows.layout.format is Format.OUT:
        return _one_a_line(rows, rows.text("name"), *_family_and_class(rows.text("classification")))
    return _one_a_line(rows, rows.text("name"), rows.text("family"), rows.text("class"))


def _without_genes(rows: Rows, ignored: Counter[str]) -> Rows:
    types = rows.text("type")
    kinds = pc.ascii_lower(types)
    is_ignored = flags(pc.is_in(kinds, _NO_PIECES)) | flags(pc.is_in(kinds, _OF_GENES))
    if any(kind.lower() in SIGNS_OF_GENES for kind in (*ignored, *kinds.unique().to_pylist())):
        is_ignored |= flags(pc.match_substring_regex(kinds, _RNAS))
    ignored.update({own["values"]: own["counts"] for own in types.filter(is_ignored).value_counts().to_pylist()})
    return rows.where(~is_ignored)


def _one_a_line(rows: Rows, subfamilies: pa.StringArray, families: pa.StringArray, classes: pa.StringArray) -> Pieces:
    """Return a copy for each row, named by its subfamily and its place."""
    contigs = rows.contigs()
    starts, ends = rows.ranges()
    return Pieces(
        contigs=contigs,
        starts=starts,
        ends=ends,
        strands=rows.strands(),
        names=pa.repeat("", len(starts)),
        is_alone=np.ones(len(starts), bool),
        continues=np.zeros(len(starts), bool),
        is_core=np.zeros(len(starts), bool),
        subfamilies=subfamilies,
        families=families,
        classes=classes,
        may_be_family=np.zeros(len(starts), bool),
        part_ids=pa.repeat("", len(starts)),
    )


def _of_bed(rows: Rows) -> Pieces:
    names = bed.names_of(rows)
    if pc.match_substring(names, "|").true_count:
        names = pc.replace_substring_regex(names, _SQUIRE_NAME, r"\1#\3/\2")
    subfamilies, classifications = _cut(names, "#")
    pieces = _one_a_line(rows, subfamilies, *_family_and_class(classifications))
    owners, starts, ends = bed.blocks_of(rows)
    continues = np.diff(owners, prepend=-1) == 0
    return Pieces(*(column.take(owners) for column in pieces))._replace(starts=starts, ends=ends, continues=continues)


def _of_gff(rows: Rows) -> Pieces:
    attributes = read_attributes(rows, _KEYS)
    motifs = _motifs(attributes["target"])
    ids = attributes["id"]
    # TAIR's Name is the copy's own, and its Alias is the subfamily.
    labels = attributes["subfamily"]
    labels = pc.if_else(pc.equal(labels, ids), _either(attributes["alias"], labels), labels)
    labels, suffixes = _cut(_either(labels, motifs), "#")
    # Earl Grey and RepeatCraft have the class for the type, and unless there is a name, the subfamily for the ID.
    types = rows.text("type")
    is_crafted = lengths_of(attributes["in_consensus"]) > 0
    types = pc.if_else(is_crafted | flags(pc.match_substring(types, "/")), types, "")
    is_family = is_crafted & (lengths_of(labels) == 0)
    labels = pc.if_else(is_family, ids, labels)
    ids = pc.if_else(is_family, "", ids)
    families, classes = _family_and_class(_either(_either(attributes["classification"], suffixes), types))
    families = _either(attributes["family"], families)
    classes = _either(attributes["class"], classes)
    # RepeatMasker's ID is a serial number that starts anew in each run, or the word "empty".
    is_serial = flags(pc.or_(pc.ascii_is_decimal(ids), pc.equal(ids, "empty"))) & (lengths_of(motifs) > 0)
    ids = pc.if_else(is_serial, "", ids)
    parents = attributes["parent"]
    names = _either(parents, _either(attributes["copy"], ids))
    has_bare_id = (lengths_of(ids) > 0) & (lengths_of(labels) == 0) & flags(pc.equal(names, ids))
    return _one_a_line(rows, labels, families, classes)._replace(
        names=names,
        is_alone=lengths_of(names) == 0,
        is_core=flags(pc.equal(attributes["region"], "internal")),
        may_be_family=has_bare_id & ((lengths_of(types) > 0) | flags(pc.equal(rows.text("source"), "EDTA"))),
        part_ids=pc.if_else(lengths_of(parents) > 0, ids, ""),
    )


def _motifs(targets: pa.StringArray) -> pa.StringArray:
    """Return the names in values such as `Motif:AluY` and `AluY 1 311`."""
    if not lengths_of(targets).any():
        return targets
    names = _cut(targets, " ")[0]
    return pc.if_else(pc.starts_with(names, "Motif:"), pc.utf8_slice_codeunits(names, len("Motif:")), names)


def _family_and_class(classifications: pa.StringArray) -> tuple[pa.StringArray, pa.StringArray]:
    """Split texts such as LINE/L1. A class with no family is its own, as in UCSC's table."""
    classes, families = _cut(classifications, "/")
    return _either(families, classes), classes


def _cut(texts: pa.StringArray, separator: str) -> tuple[pa.StringArray, pa.StringArray]:
    """Return what comes before the first separator, and what comes after it."""
    if not lengths_of(texts).any():
        return texts, texts
    lists = pc.split_pattern(texts, separator, max_splits=1)
    offsets = lists.offsets.to_numpy()
    seconds = pa.array(offsets[1:] - 1, mask=np.diff(offsets) == 1)
    return lists.values.take(offsets[:-1]), lists.values.take(seconds).fill_null("")


def _either(texts: pa.StringArray, others: pa.StringArray) -> pa.StringArray:
    """Return the texts, with the others in place of empty ones."""
    is_given = lengths_of(texts) > 0
    if is_given.all():
        return texts
    return pc.if_else(is_given, texts, others) if is_given.any() else others
