"""The lines of a GTF or GFF3 file, gathered into transcripts. Each line's attributes tell which format it is in."""

import functools
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import unquote

from mmr_dask.formats.fields import MAX_POSITION, BadLine, is_remark, parse_position, parse_strand, split_fields
from mmr_dask.formats.text import line_error, shown

_EXONS = {"exon", "pseudogenic_exon", "noncoding_exon", "so:0000147"}
# These stand in for the exons of a transcript that has none, as in bacteria.
_PARTS = {"cds", "start_codon", "stop_codon", "utr", "5utr", "3utr", "five_prime_utr", "three_prime_utr"}
_UNSPLICED = {"trna", "rrna", "tmrna", "ncrna", "misc_rna"}
_PROTEINS = {"protein", "polypeptide"}  # TAIR gives each CDS one as a second parent

_USUAL_GTF = re.compile(r'gene_id "([^"\s]+)"; (?:gene_version "\d+"; )?transcript_id "([^"\s]+)"')
_GTF_ATTRIBUTE = re.compile(r"""([^\s;"]+)\s+(?:"([^"]*)"|([^\s;]+))""")
_GTF_GENE = re.compile(r'\bgene_id\s+"?([^";]+)')
_IS_GFF3 = re.compile(r'[\s;]*[^\s=;"]+\s*=')
_GFF3_ATTRIBUTE = re.compile(r";\s*(id|parent|gene_?id|transcript_id|gbkey)\s*=([^;]*)", re.IGNORECASE)
_USUAL_GFF3 = re.compile(r"(?:ID=[^;]*;)?Parent=([^;,%\s]+)(?:;|$)")
# Where a gene's name stands, the best first: GENCODE and Ensembl, FlyBase, NCBI, StringTie.
_NAME_KEYS = ("gene_name", "gene_symbol", "gene", "ref_gene_name")
_NAME_ATTRIBUTE = re.compile(rf';\s*({"|".join(_NAME_KEYS)}|name)(?:\s*=\s*|\s+)(?:"([^"]*)"|([^;]*))', re.IGNORECASE)

# A transcript's id, its gene's (None in GFF3, where only the parents' lines tell), its contig and its strand.
_Key = tuple[str, str | None, str, int]


class Transcript(NamedTuple):
    """One transcript as a GTF or GFF3 file gives it."""

    name: str
    gene: str
    contig: str
    strand: int
    ranges: "array[int]"  # start, end, start, ...: 0-based and half-open, in the file's order
    has_exons: bool  # otherwise the ranges are its CDS, codons and UTRs
    gene_name: str = ""


class _Node(NamedTuple):
    name: str
    parent: str
    gene: str
    is_protein: bool
    gene_name: str = ""


def gather_transcripts(path: str, lines: Iterable[tuple[int, str]]) -> list[Transcript]:
    """Return the transcripts in the numbered lines of a GTF or GFF3 file, in order of first appearance.

    One id on several contigs or strands gives several transcripts.
    """
    gathered = _Gathered()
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
            gathered.add(fields)
        except BadLine as error:
            raise line_error(path, number, str(error)) from None
    return list(gathered.transcripts())


def gff_fields(line: str) -> list[str]:
    """Return the nine fields of a line that is not plainly separated by tabs."""
    fields = split_fields(line, 9)
    if len(fields) == 9 and (line.count("\t") == 8 or fields[3].lower() == "start"):
        return fields
    # The attributes may hold the separator, or be missing.
    for attempt in (fields, line.split("\t", 8), line.split(None, 8), [*line.split(), "."]):
        if len(attempt) == 9 and attempt[3][:1].isdigit() and attempt[4][:1].isdigit() and not attempt[2].isdigit():
            return attempt
    raise BadLine(
        f"expected the 9 tab-separated columns of GTF or GFF3 but found {shown(line)}; "
        "start the line with # if it is a comment"
    )


class _Gathered:
    """The ranges and the parents that the lines so far have given."""

    def __init__(self) -> None:
        # A transcript's exons, and its other parts.
        self._ranges: dict[_Key, tuple[array[int], array[int]]] = defaultdict(lambda: (array("q"), array("q")))
        self._nodes: dict[str, _Node] = {}
        self._gene_names: dict[str, str] = {}  # by the gene's id, from the lines that give that id

    def add(self, fields: list[str]) -> None:
        """Take in the nine fields of one line."""
        kind = _kind(fields[2])
        attributes = fields[8]
        if kind in _EXONS or kind in _PARTS:
            self._add_range(fields, _owners(attributes, kind), kind in _EXONS)
        elif _IS_GFF3.match(attributes):
            values = _gff3_values(attributes)
            identity = unquote(values.get("id", ""))
            if identity:
                parent = unquote(values.get("parent", "").split(",")[0].strip())
                gene = unquote(values.get("geneid", ""))
                name = _name(identity, "gbkey" in values)
                gene_name = _gene_name(attributes, is_gene=not parent)
                self._nodes[identity] = _Node(name, parent, gene, kind in _PROTEINS, gene_name)
                if kind in _UNSPLICED:
                    self._add_range(fields, [(identity, None)], False)
        elif kind in ("gene", "transcript") and (found := _GTF_GENE.search(attributes)):
            self._note_gene_name(found[1], attributes, is_gene=kind == "gene")

    def _note_gene_name(self, gene: str, attributes: str, is_gene: bool) -> None:
        if not self._gene_names.get(gene):
            self._gene_names[gene] = _gene_name(attributes, is_gene)

    def _add_range(self, fields: list[str], owners: list[tuple[str, str | None]], is_exon: bool) -> None:
        first = fields[3]
        last = fields[4]
        if first.isdecimal() and last.isdecimal() and len(first) + len(last) < 24:
            start = int(first)
            end = int(last)
        else:
            start = parse_position(first, "the start")
            end = parse_position(last, "the end")
        if not 1 <= start <= end <= MAX_POSITION:
            raise BadLine(f"the range is {start} to {end}; positions count from 1, and the smaller comes first")
        contig, strand = _contig_and_strand(fields[0], fields[6])
        for name, gene in owners:
            ranges = self._ranges[name, gene, contig, strand][not is_exon]
            if gene and not ranges:
                self._note_gene_name(gene, fields[8], is_gene=False)
            ranges.append(start - 1)
            ranges.append(end)

    def transcripts(self) -> Iterator[Transcript]:
        """Yield the transcripts, once all lines have been added."""
        self._join_geneless()
        with_exons = {key[:3] for key, (exons, _) in self._ranges.items() if exons}
        # A CDS may hang on the gene, beside the transcript that has the exons.
        with_exons |= {(self._node(name).parent, None, contig) for name, gene, contig in with_exons if gene is None}
        for (name, gene, contig, strand), (exons, parts) in self._ranges.items():
            if not exons and ((name, gene, contig) in with_exons or self._node(name).is_protein):
                continue
            if gene is None:
                gene, gene_name = self._gene_of(name)
                name = self._node(name).name
            else:
                gene_name = self._gene_names.get(gene, "")
            yield Transcript(name, gene or name, contig, strand, exons or parts, bool(exons), gene_name)

    def _join_geneless(self) -> None:
        """Lines with no gene_id belong with the other lines of their transcript."""
        for (name, gene, contig, strand), (exons, parts) in list(self._ranges.items()):
            if not gene:
                continue
            geneless = self._ranges.pop((name, "", contig, strand), None)
            if geneless:
                exons.extend(geneless[0])
                parts.extend(geneless[1])

    def _node(self, identity: str) -> _Node:
        return self._nodes.get(identity) or _Node(_name(identity, False), "", "", False)

    def _gene_of(self, identity: str) -> tuple[str, str]:
        """Return the id and the name of a transcript's gene."""
        node = self._node(identity)
        seen = {identity}
        while node.parent and node.parent not in seen:
            seen.add(node.parent)
            node = self._node(node.parent)
        gene = node.gene if node.gene and len(seen) == 1 else node.name
        return gene, node.gene_name or self._node(identity).gene_name


@functools.lru_cache(1024)
def _kind(column: str) -> str:
    return unicodedata.normalize("NFKC", column).strip().strip("\"'.,;").lower()


@functools.lru_cache(1024)
def _contig_and_strand(contig: str, strand: str) -> tuple[str, int]:
    name = contig.strip().strip('"')
    if not name:
        raise BadLine("the contig is missing")
    return name, parse_strand(strand.strip('"'))


def _owners(attributes: str, kind: str) -> list[tuple[str, str | None]]:
    """Return the transcripts that an exon or a part belongs to, with their genes where the line tells them."""
    if usual := _USUAL_GTF.match(attributes):
        return [(usual[2], usual[1])]
    if usual := _USUAL_GFF3.match(attributes):
        return [(usual[1], None)]
    if _IS_GFF3.match(attributes):
        values = _gff3_values(attributes)
        parents = [unquote(parent.strip()) for parent in values.get("parent", "").split(",") if parent.strip()]
        if parents:
            return [(parent, None) for parent in dict.fromkeys(parents)]
        gene = unquote(values.get("geneid", ""))
        name = unquote(values.get("transcriptid") or values.get("id", ""))
    else:
        pairs = _GTF_ATTRIBUTE.findall(attributes)
        if any(bare.startswith('"') for _, _, bare in pairs):
            raise BadLine(f"a quote is not closed in {shown(attributes)}; is the file cut short?")
        values = {key.lower(): quoted.strip() or bare.strip("'“”") for key, quoted, bare in reversed(pairs)}
        name = values.get("transcript_id", "")
        gene = values.get("gene_id", "")
    if not name and not gene:
        raise BadLine(f"this {kind} has no transcript_id, gene_id or Parent in {shown(attributes)}; add one")
    return [(name or gene, gene)]


def _gff3_values(attributes: str) -> dict[str, str]:
    pairs = _GFF3_ATTRIBUTE.findall(";" + attributes)
    return {key.lower().replace("_", ""): value.strip().strip('"') for key, value in pairs}


def _gene_name(attributes: str, is_gene: bool) -> str:
    """Return the gene's name, or "". A plain Name is the gene's only on the gene's own line."""
    values = {key.lower(): quoted or unquote(bare) for key, quoted, bare in _NAME_ATTRIBUTE.findall(";" + attributes)}
    keys = (*_NAME_KEYS, "name") if is_gene else _NAME_KEYS
    return next((values[key].strip() for key in keys if values.get(key)), "")


def _name(identity: str, is_from_ncbi: bool) -> str:
    """Return the id that the same provider's GTF uses."""
    prefixes = ("rna-", "gene-") if is_from_ncbi else ("transcript:", "gene:")
    return next((identity.removeprefix(each) for each in prefixes if identity.startswith(each)), identity)
