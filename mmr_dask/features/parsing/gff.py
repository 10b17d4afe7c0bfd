"""The lines of a GTF or GFF3 file, gathered into transcripts. Each line's attributes tell which format it is in."""

import re
import unicodedata
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import unquote

from mmr_dask.features.parsing.gff_lines import IS_GFF3, contig_and_strand, gff_fields, kind_of, range_of, values_of
from mmr_dask.formats.fields import BadLine, is_remark
from mmr_dask.formats.text import line_error, shown, warn
from mmr_dask.options.naming import Naming

_EXONS = {"exon", "pseudogenic_exon", "noncoding_exon", "so:0000147"}
# These stand in for the exons of a transcript that has none, as in bacteria.
_PARTS = {"cds", "start_codon", "stop_codon", "utr", "5utr", "3utr", "five_prime_utr", "three_prime_utr"}
_WHOLES = ("gene", "rna", "transcript")  # how the types end that are one exon if nothing lies below them
_PRECURSORS = {"mirna_primary_transcript", "pre_mirna"}
_PROTEINS = {"protein", "polypeptide"}  # TAIR gives each CDS one as a second parent
_GROUPS_OF_GENES = {"operon", "gene_group", "gene_cluster", "region", "chromosome", "contig"}
_PLACEHOLDER = "unknown_transcript"  # which RefSeq gives to unrelated lines

_USUAL_GTF = re.compile(r'gene_id "([^"\s]+)"; (?:gene_version "\d+"; )?transcript_id "([^"\s]+)"')
_USUAL_GFF3 = re.compile(r"(?:ID=[^;]*;)?Parent=([^;,%\s]+)(?:;|$)")
# Where a gene's name stands, the best first: GENCODE and Ensembl, FlyBase, NCBI, StringTie.
_NAME_KEYS = ("gene_name", "gene_symbol", "gene", "ref_gene_name")

# A transcript's id, its gene's (None in GFF3, where the parents' lines tell), its contig and its strand.
_Key = tuple[str, str | None, str, int]


class Transcript(NamedTuple):
    """One transcript as a file gives it."""

    name: str
    gene: str
    contig: str
    strand: int
    ranges: "array[int]"  # start, end, start, ...: 0-based and half-open, in the file's order
    has_exons: bool  # otherwise the ranges are parts, such as its CDS, codons and UTRs, which may well overlap
    gene_name: str = ""


class _Labels(NamedTuple):
    """What a line says of its gene, and its values of --gene-attribute and --transcript-attribute."""

    gene: str = ""
    gene_name: str = ""
    chosen_gene: str = ""
    chosen_name: str = ""


class _Node(NamedTuple):
    name: str
    parent: str = ""
    kind: str = ""
    labels: _Labels = _Labels()


class _Whole(NamedTuple):
    """The line of a gene or a transcript."""

    key: _Key
    kind: str
    line: str  # without its attributes
    number: int


def gather_transcripts(
    path: str, lines: Iterable[tuple[int, str]], naming: Naming, ignored: Counter[str]
) -> list[Transcript]:
    """Return the transcripts in the numbered lines of a GTF or GFF3 file, in order of first appearance.

    One id on several contigs or strands gives several transcripts. `ignored` gains the unused lines by their type.
    """
    gathered = _Gathered(path, naming, ignored)
    in_fasta = False
    for number, line in lines:
        line = unicodedata.normalize("NFC", line)  # an accent has two spellings
        fields = line.split("\t")
        try:
            if len(fields) != 9 or not fields[3].isdigit() or fields[8][:1] == '"' or "#" in fields[0]:
                # Reading goes on after the sequences, since another file may have been appended.
                in_fasta = in_fasta or line.startswith(("##FASTA", ">"))
                if (in_fasta and len(fields) < 9) or is_remark(line):
                    continue
                fields = gff_fields(line)
            gathered.add(fields, number)
        except BadLine as error:
            raise line_error(path, number, str(error)) from None
    return list(gathered.transcripts())


class _Gathered:
    """The ranges and the parents that the lines so far have given."""

    def __init__(self, path: str, naming: Naming, ignored: Counter[str]) -> None:
        self._path = path
        self._naming = naming
        self._ignored = ignored
        self._types = {kind_of(kind) for kind in (naming.feature_type or "").split(",")} - {""}
        # A transcript's exons, and its other parts.
        self._ranges: dict[_Key, tuple[array[int], array[int]]] = defaultdict(lambda: (array("q"), array("q")))
        self._labels: dict[_Key, _Labels] = {}  # of each transcript's first range
        self._nodes: dict[str, _Node] = {}  # of GFF3, by ID
        self._of_transcripts: dict[str, _Labels] = {}  # of GTF's other lines, by their ids
        self._of_genes: dict[str, _Labels] = {}
        self._has_attributes = bool(naming.gene_attribute or naming.transcript_attribute)
        self._shared_labels: dict[str, _Labels] = {}  # by gene, which saves parsing most lines' attributes
        self._wholes: list[_Whole] = []
        self._circles: dict[str, int] = {}  # the lengths of circular contigs
        self._owners_renamed: set[_Key] = set()  # as they would be without --gene-attribute
        self._nameless: list[str] = []

    def add(self, fields: list[str], number: int) -> None:
        """Take in the nine fields of one line."""
        kind = kind_of(fields[2])
        if kind in self._types if self._types else kind in _EXONS or kind in _PARTS:
            self._add_range(fields, self._owners(fields, kind), kind in _EXONS)
            return
        is_gff3 = IS_GFF3.match(fields[8]) is not None
        is_whole = kind.endswith(_WHOLES)
        if not is_whole or self._types:
            self._ignored[fields[2].strip()] += 1
        if not (is_gff3 or is_whole):
            return
        usual = _USUAL_GTF.match(fields[8])
        if usual and usual[1] in self._shared_labels and not kind.endswith("gene"):
            owner: tuple[str, str | None] = (usual[2], usual[1])
            self._of_transcripts.setdefault(usual[2], self._shared_labels[usual[1]])
        elif is_gff3:
            values = values_of(fields[8])
            identity = unquote(values.get("id", "")) or f"line {number}"
            parent = unquote(values.get("parent", "").split(",")[0].strip())
            labels = self._labels_in(values, True, is_gene=not parent or kind.endswith("gene"))
            name = _name(identity, "gbkey" in values) if values.get("id") else _place(fields)
            self._nodes[identity] = _Node(name, parent, kind, labels)
            if values.get("is_circular", "").lower() == "true":
                self._circles[contig_and_strand(fields[0], ".")[0]] = range_of(fields)[1]
            owner = (identity, None)
        else:
            values = values_of(fields[8])
            labels = self._labels_in(values, False, is_gene=kind.endswith("gene"))
            name = "" if kind.endswith("gene") else values.get("transcript_id", "")
            (self._of_transcripts if name else self._of_genes).setdefault(name or labels.gene, labels)
            owner = (name or labels.gene or _place(fields), labels.gene)
        if is_whole and not self._types:
            self._wholes.append(_Whole((*owner, fields[0], 0), kind, "\t".join(fields[:8]), number))

    def _labels_in(self, values: dict[str, str], is_gff3: bool, is_gene: bool = False) -> _Labels:
        """A plain Name is the gene's only on the gene's own line."""
        names = (values[key] for key in (*_NAME_KEYS, "name" * is_gene) if values.get(key))
        chosen = (
            values.get((key or " ").lower(), "")
            for key in (self._naming.gene_attribute, self._naming.transcript_attribute)
        )
        labels = (values.get("gene_id") or values.get("geneid", ""), next(names, ""), *chosen)
        found = _Labels(*map(unquote, labels)) if is_gff3 else _Labels(*labels)
        if found.gene and found.gene_name and not self._has_attributes:
            self._shared_labels.setdefault(found.gene, found)
        return found

    def _owners(self, fields: list[str], kind: str) -> list[tuple[str, str | None]]:
        """Return the transcripts that an exon or a part belongs to, with their genes where the line tells them."""
        attributes = fields[8]
        if usual := _USUAL_GTF.match(attributes):
            return [(usual[2], usual[1])]
        if usual := _USUAL_GFF3.match(attributes):
            return [(usual[1], None)]
        values = values_of(attributes)
        is_gff3 = IS_GFF3.match(attributes) is not None
        if parents := [unquote(parent.strip()) for parent in values.get("parent", "").split(",") if parent.strip()]:
            return [(parent, None) for parent in dict.fromkeys(parents)]
        labels = self._labels_in(values, is_gff3)
        name = values.get("transcript_id", "")
        if is_gff3:
            name = _name(unquote(name or values.get("transcriptid") or values.get("id", "")), "gbkey" in values)
        name = name or labels.gene or labels.chosen_name or labels.chosen_gene
        if not name:
            cause = f"this {kind} has no transcript_id, gene_id or Parent in {shown(attributes)}"
            raise BadLine(f"{cause}; add one, or name another attribute with --gene-attribute")
        if name.startswith(_PLACEHOLDER) and not labels.gene:
            name = _place(fields)
            self._nameless.append(name)
        return [(name, labels.gene)]

    def _add_range(self, fields: list[str], owners: list[tuple[str, str | None]], is_exon: bool) -> None:
        bounds = range_of(fields)
        contig, strand = contig_and_strand(fields[0], fields[6])
        if self._naming.gene_attribute:  # lines with one id may still differ in it
            values = values_of(fields[8])
            if chosen := self._labels_in(values, IS_GFF3.match(fields[8]) is not None).chosen_gene:
                self._owners_renamed.update((name, gene, contig, strand) for name, gene in owners)
                owners = [(_name(name, "gbkey" in values), chosen) for name, _ in owners]
        for name, gene in owners:
            key = (name, gene, contig, strand)
            if key not in self._ranges:
                self._labels[key] = self._shared_labels.get(gene or "") or self._labels_in(
                    values_of(fields[8]), IS_GFF3.match(fields[8]) is not None
                )
            self._ranges[key][not is_exon].extend(bounds)

    def transcripts(self) -> Iterator[Transcript]:
        """Yield the transcripts, once all lines have been added."""
        self._join_geneless()
        self._add_wholes()
        with_exons = {key[:3] for key, (exons, _) in self._ranges.items() if exons}
        # A CDS may hang on the gene, beside the transcript that has the exons.
        with_exons |= {(self._node(name).parent, None, contig) for name, gene, contig in with_exons if gene is None}
        lacking: Counter[str] = Counter()
        for key, (exons, parts) in self._ranges.items():
            name, gene, contig, strand = key
            if not exons and (key[:3] in with_exons or self._node(name).kind in _PROTEINS):
                continue
            name, labels = self._named(key)
            lacking["gene"] += self._naming.gene_attribute is not None and not labels.chosen_gene
            lacking["transcript"] += self._naming.transcript_attribute is not None and not labels.chosen_name
            ranges = _wrapped(exons or parts, self._circles.get(contig))
            gene = labels.chosen_gene or labels.gene or name
            yield Transcript(labels.chosen_name or name, gene, contig, strand, ranges, bool(exons), labels.gene_name)
        for what, count in (+lacking).items():
            warn(self._path, f"transcripts without the --{what}-attribute, which keep their usual id: {count:,}")
        if self._nameless:
            cause = (
                f"lines with neither a gene nor a transcript, which are named by their place: {len(self._nameless):,}"
            )
            warn(self._path, f"{cause} (the first is {shown(self._nameless[0])})")

    def _join_geneless(self) -> None:
        """Lines with no gene_id belong with the other lines of their transcript."""
        for (name, gene, contig, strand), (exons, parts) in list(self._ranges.items()):
            geneless = self._ranges.pop((name, "", contig, strand), None) if gene else None
            if geneless:
                exons.extend(geneless[0])
                parts.extend(geneless[1])

    def _add_wholes(self) -> None:
        """Make one exon of each gene or transcript that nothing lies below, transcripts first."""
        has_mature = any(whole.kind == "mirna" for whole in self._wholes)
        taken: set[str] = set()
        for key in (*self._ranges, *self._owners_renamed):
            taken.update(self._above(key))
        taken.update(self._node(whole.key[0]).parent for whole in self._wholes if whole.key[1] is None)
        for whole in sorted(self._wholes, key=lambda whole: whole.kind.endswith("gene")):
            if whole.key[0] in taken:
                continue
            fields = [*whole.line.split("\t"), ""]
            if whole.kind in _PRECURSORS and has_mature:
                self._ignored[fields[2].strip()] += 1
                continue
            try:
                self._add_range(fields, [whole.key[:2]], False)
            except BadLine as error:
                raise line_error(self._path, whole.number, str(error)) from None
            taken.update(self._above(whole.key)[1:])

    def _above(self, key: _Key) -> list[str]:
        """Return the ids of a transcript and of all that it belongs to, up to its gene."""
        ids = [key[0]]
        if key[1] is not None:
            return [*ids, key[1] or self._of_transcripts.get(key[0], _Labels()).gene]
        while (parent := self._node(ids[-1]).parent) and parent not in ids:
            if self._node(parent).kind in _GROUPS_OF_GENES:
                break
            ids.append(parent)
        return ids

    def _node(self, identity: str) -> _Node:
        return self._nodes.get(identity) or _Node(_name(identity, False))

    def _named(self, key: _Key) -> tuple[str, _Labels]:
        """Return a transcript's id, and for each label the first that its own lines or those above it give."""
        ids = self._above(key)
        own = self._labels[key]
        if key[1] is not None:
            of_gene = self._of_genes.get(ids[1], _Labels())
            sources = [_Labels(ids[1], of_gene.gene_name), own, self._of_transcripts.get(ids[0], _Labels()), of_gene]
            return ids[0], _first_given(sources)
        nodes = [self._node(identity) for identity in ids]
        gene = nodes[-1].name if len(ids) > 1 else nodes[0].labels.gene or own.gene
        sources = [
            _Labels(gene, nodes[-1].labels.gene_name),
            own._replace(gene=""),
            *(node.labels._replace(gene="") for node in nodes),
        ]
        return nodes[0].name, _first_given(sources)


def _first_given(sources: list[_Labels]) -> _Labels:
    return _Labels(*(next(filter(None, values), "") for values in zip(*sources)))


def _place(fields: list[str]) -> str:
    return f"{contig_and_strand(fields[0], '.')[0]}:{fields[3]}-{fields[4]}"


def _wrapped(ranges: "array[int]", length: int | None) -> "array[int]":
    """GFF3 writes a feature over the origin of a circular contig with positions past its end."""
    if length is None or max(ranges) <= length:
        return ranges
    wrapped = array("q")
    for start, end in zip(ranges[::2], ranges[1::2]):
        if start < length:
            wrapped.extend((start, min(end, length)))
        if end > length:
            wrapped.extend((max(start - length, 0), end - length))
    return wrapped


def _name(identity: str, is_from_ncbi: bool) -> str:
    """Return the id that the same provider's GTF uses."""
    prefixes = ("rna-", "gene-") if is_from_ncbi else ("transcript:", "gene:")
    return next((identity.removeprefix(each) for each in prefixes if identity.startswith(each)), identity)
